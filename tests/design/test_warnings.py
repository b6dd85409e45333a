"""Doubtful input is fitted, with a warning that names the cause and a line in the summary."""

import numpy as np
import pytest

from lpsfrailty import ConvergenceWarning, DataWarning, coxfrail, lpsfrail, simulate
from tests.helpers import assert_same_fit
from tests.scenarios import FORMULA

pytestmark = pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])


@pytest.fixture
def data():
    return simulate(40, 4, censoring=0.3, seed=1)


def warned(fitter, formula, data, *phrases):
    with pytest.warns((DataWarning, ConvergenceWarning)) as caught:
        fit = fitter(formula, data)
    assert {warning.filename for warning in caught} == {__file__}
    for text in (" ".join(str(w.message) for w in caught), " ".join(str(fit.summary()).split())):
        assert all(phrase in text for phrase in phrases), text
    return fit


def test_levels_that_differ_by_case_or_space(fitter, data):
    data["sex"] = np.resize(["Male", "male ", "Female"], len(data))
    assert len(warned(fitter, FORMULA + " + sex", data, "'sex'", "'Male', 'male '").params) == 4


def test_levels_that_differ_by_a_full_stop(fitter, data):
    data["arm"] = np.resize(["drug", "placebo", "placebo."], len(data))
    warned(fitter, FORMULA + " + arm", data, "'placebo', 'placebo.'")


def test_clusters_that_differ_by_case(fitter, data):
    data["id"] = ["P1" if k == 2 else f"p{k}" for k in data["id"]]
    assert warned(fitter, FORMULA, data, "'id'", "'p1', 'P1'").n_clusters == 40


def test_an_event_label_that_differs_by_case(fitter, data):
    data["status"] = np.where(data["status"], np.resize(["dead", "Dead"], len(data)), "alive")
    warned(fitter, FORMULA.replace("status", "status == 'dead'"), data, "'Dead'")


def test_labels_that_look_missing(fitter, data):
    data["id"] = [" " if k < 4 else f"p{k}" for k in data["id"]]
    warned(fitter, FORMULA, data, "look like missing values")


@pytest.mark.parametrize(
    ("term", "values", "phrase"),
    [
        ("x", lambda d: 2000.1, "x (constant)"),
        ("x", lambda d: 3 * d["z1"] - d["z2"] + 2000, "x (collinear"),
        ("x", lambda d: "only", "x (a factor with one level)"),
        ("x + strata(x)", lambda d: d["id"] % 2, "x (constant within strata)"),
    ],
)
def test_columns_that_add_nothing_are_left_out(fitter, data, term, values, phrase):
    data["x"] = values(data)
    fit = warned(fitter, f"{FORMULA} + {term}", data, phrase)
    assert_same_fit(fit, fitter(FORMULA + term.removeprefix("x"), data))
    np.testing.assert_allclose(fit.linear_predictor(data), fit.linear_predictor())


@pytest.mark.parametrize("level", ["a", "z"], ids=["the reference", "another"])
def test_a_level_without_events(fitter, data, level):
    empty = (data["status"] == 0) & (data["id"] < 12)
    data["g"] = np.where(empty, level, "m")
    fit = warned(fitter, FORMULA + " + g", data, f"no events: '{level}'", "g[T.", "infinity")
    np.testing.assert_allclose(fit.params[:2], fitter(FORMULA, data[~empty]).params, atol=2e-3)
    assert "z1" not in " ".join(str(fit.summary()).split("Warning:")[1:])


@pytest.mark.parametrize(
    "values", [lambda d: d["status"], lambda d: -d["time"]], ids=["status", "time"]
)
def test_a_covariate_that_gives_the_outcome_away(fitter, data, values):
    warned(fitter, "Surv(time, status) ~ leak", data.assign(leak=values(data)), "leak", "infinity")


def test_a_stratum_without_events(fitter, data):
    data["s"] = (data["status"] == 0) & (data["id"] < 12)
    fit = warned(fitter, FORMULA + " + strata(s)", data, "no events in True")
    # Smooth baselines share strength, so there the stratum's time at risk counts for a little.
    margin = 1e-4 if fitter is coxfrail else fit.bse / 10
    assert np.all(np.abs(fit.params - fitter(FORMULA, data[~data["s"]]).params) < margin)


def test_weak_identification(fitter, data):
    warned(fitter, FORMULA, data.assign(id=range(len(data))), "Every cluster has one row", "weakly")
    warned(fitter, FORMULA, data.assign(id=data["id"] % 3), "only 3 clusters", "weakly")
    warned(
        fitter, FORMULA, data.assign(status=data.index % 20 == 0), "8 for 2 coefficients", "weakly"
    )


def test_a_missing_value_in_new_data_keeps_its_row(fitter, data):
    fit, new = fitter(FORMULA, data), data[:3].assign(z2=[0.5, None, 1.0])
    with pytest.warns(DataWarning, match="missing values in 'z2', .* NaN for rows 1"):
        assert fit.linear_predictor(new).isna().tolist() == [False, True, False]
        if fitter is lpsfrail:
            for table in (fit.predict(new, 50), fit.rmst(new, 50), fit.predict_quantile(new)):
                assert table["row"].tolist() == [0, 1, 2]
                assert table["estimate"].isna().tolist() == [False, True, False]
            assert fit.predict(new[1:2], [10, 20])["estimate"].isna().tolist() == [True, True]
