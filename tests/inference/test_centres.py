"""Each centre's own hazard ratio, its observed and expected events, and their plots."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from lpsfrailty import DataError, DataWarning, FormulaError, coxfrail, datasets, lpsfrail
from tests.benchmarks.centres import FORMULA, NESTED, trial

FROM_R = Path(__file__).parents[1] / "reference" / "centres.json"


@pytest.fixture(scope="module")
def data():
    return trial(12, 0.6, 0)[0]


@pytest.fixture(scope="module")
def slopes(data):
    return lpsfrail(FORMULA, data)


@pytest.fixture(scope="module")
def shared(data):
    return lpsfrail("Surv(time, status) ~ treat + frailty(centre)", data)


@pytest.mark.parametrize("term", ["frailty(inst)", "cluster(inst)"])
@pytest.mark.parametrize(("fitter", "tolerance"), [(coxfrail, 1e-6), (lpsfrail, 0.05)])
@pytest.mark.filterwarnings("ignore:There are only 18 clusters")
def test_ratios_are_those_of_coxph_without_the_frailty(fitter, tolerance, term):
    """A smooth baseline departs from Breslow's steps over a small institution's few rows."""
    lung = datasets.load_lung().dropna(subset="inst")
    found = fitter(f"Surv(time, status) ~ age + sex + {term}", lung).observed_expected()
    expected = pd.read_json(FROM_R).set_index("inst")
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found[expected.columns], expected, rtol=tolerance)


@pytest.mark.parametrize("model", ["shared", "slopes"])
def test_expected_events_are_cumulative_hazards_at_a_frailty_of_one(data, model, request):
    fit = request.getfixturevalue(model)
    plain = lpsfrail("Surv(time, status) ~ treat", data, smoothing=fit.smoothing)
    own = data.query("centre == 3").sort_values("time")
    for reference, source in (("fit", fit), ("cohort", plain)):
        hazards = source.predict_array(
            own, own["time"], kind="cumulative_hazard", frailty="conditional"
        )
        found = fit.observed_expected(reference=reference).loc[3]
        assert found["expected"] == pytest.approx(hazards.trace(), rel=1e-4)
        assert found["observed"] == own["status"].sum()


def test_the_cox_models_expected_events_leave_out_a_large_frailty(data):
    plain = coxfrail("Surv(time, status) ~ treat", data)
    expected = (data["status"] - plain.residuals()).groupby(data["centre"]).sum()
    found = coxfrail("Surv(time, status) ~ treat + frailty(centre)", data).observed_expected()
    np.testing.assert_allclose(found["expected"], expected, rtol=1e-6)


def test_a_funnel_has_poisson_and_negative_binomial_limits_and_names_its_outliers(shared):
    table, size = shared.observed_expected(reference="fit"), 1 / shared.frailty_variance
    names = {centre: f"${centre} hospital" for centre in table.index}
    ax = shared.plot_funnel(reference="fit", labels=names, ax=Figure().add_subplot())
    curves = [line.get_xydata() for line in ax.lines[1:5]]
    mean = curves[0][:, 0]
    counts = stats.poisson(mean), stats.nbinom(size, size / (size + mean))
    quantiles = [count.ppf(level) for count in counts for level in (0.025, 0.975)]
    for curve, quantile in zip(curves, quantiles, strict=True):
        np.testing.assert_allclose(curve[:, 1] * mean, quantile, atol=0.6)
    count = stats.poisson(table["expected"])
    mid_p = count.cdf(table["observed"]) - count.pmf(table["observed"]) / 2
    outliers = table.index[np.minimum(mid_p, 1 - mid_p) < 0.025]
    assert len(outliers) > 1
    assert {text.get_text() for text in ax.texts} == {rf"\{names[k]}" for k in outliers}


def test_a_centres_ratio_adds_its_own_slope(slopes):
    table = slopes.contrast("treat", by="centre")
    own = slopes.params["treat"] + slopes.random_effects("treat | centre")["estimate"]
    np.testing.assert_allclose(np.log(table["hazard_ratio"]), own)
    truth = trial(12, 0.6, 0)[1]
    assert np.sum((table["lower"] < truth) & (truth < table["upper"])) >= 10
    assert np.corrcoef(np.log(truth), own)[0, 1] > 0.7
    ax = slopes.plot_contrast("treat", by="centre", ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_xdata()[:-1], table["hazard_ratio"])
    assert ax.lines[1].get_xdata()[-1] == pytest.approx(np.exp(slopes.params["treat"]))
    labels = [label.get_text().strip() for label in ax.get_yticklabels()]
    assert labels[:2] == ["treat: 1 against 0", "centre 0"]
    assert labels[-1] == "Overall"
    with pytest.warns(DataWarning, match="no group"):
        assert np.isnan(slopes.contrast("treat", at={"centre": 99})["hazard_ratio"].item())


@pytest.mark.parametrize("formula", [NESTED, FORMULA])
@pytest.mark.filterwarnings("ignore:.*has only 4 groups")
def test_large_centres_get_the_ratio_and_limits_of_their_own_data(formula):
    """With 3,000 events a centre, neither shrinkage nor the few centres should matter."""
    rng = np.random.default_rng(3)
    cells = pd.DataFrame({"centre": np.repeat(range(4), 2), "treat": [0, 1] * 4, "status": 1})
    data = cells.assign(rate=np.exp(rng.normal(0, 0.5, 8))).loc[cells.index.repeat(150)]
    data["time"] = np.tile(stats.expon.ppf((np.arange(150) + 0.5) / 150), 8) / data["rate"]
    table, own = (
        lpsfrail(each, data.assign(w=10), weights="w").contrast("treat", by="centre")
        for each in (formula, "Surv(time, status) ~ treat * factor(centre)")
    )
    np.testing.assert_allclose(table["hazard_ratio"], own["hazard_ratio"], rtol=0.02)
    widths = [np.log(each["upper"] / each["lower"]) for each in (table, own)]
    np.testing.assert_allclose(*widths, rtol=0.03)


@pytest.mark.filterwarnings("ignore:.*has only 3 groups")
def test_a_second_level_of_slopes_leaves_limits_narrower_than_a_centres_own(data):
    formula = "Surv(time, status) ~ treat + (1 | centre) + (0 + treat | region/centre)"
    fit = lpsfrail(formula, data.assign(region=data["centre"] // 4))
    table = fit.contrast("treat", by="centre")
    events = data.groupby(["centre", "treat"])["status"].sum()
    own = 2 * 1.96 * np.sqrt((1 / events).groupby("centre").sum())
    assert np.log(table["upper"] / table["lower"]).mean() < own.mean()


@pytest.fixture(scope="module")
def admissions():
    """Patients who differ much, in 12 hospitals of which the first has four times the rate."""
    rng, rows = np.random.default_rng(1), []
    for patient in range(360):
        rate = rng.gamma(0.5, 2) * (4 if patient < 30 else 1)
        times = np.r_[0, np.sort(rng.uniform(0, 2, rng.poisson(2 * rate))), 2]
        rows += [(patient // 30, patient, a, b, b < 2) for a, b in pairwise(times)]
    return pd.DataFrame(rows, columns=["centre", "id", "start", "stop", "status"])


def test_patients_frailties_hide_no_outlying_hospital(admissions):
    fit = lpsfrail("Surv(start, stop, status) ~ (1 | centre/id)", admissions)
    events = admissions.groupby("centre")["status"].sum()
    np.testing.assert_allclose(
        fit.observed_expected("centre")["ratio"], events / events.mean(), 1e-4
    )
    typical = fit.observed_expected("centre", reference="fit")["ratio"]
    np.testing.assert_allclose(typical, events / events.mean(), 0.1)
    # The limits with the frailty are the quantiles of a new hospital's count, drawn as fitted.
    rng, (between, within) = np.random.default_rng(2), fit.variance_components()["estimate"]
    ax = fit.plot_funnel("centre", reference="fit", ax=Figure().add_subplot())
    expected = events[0] / typical[0]
    patients = rng.gamma(1 / within, within, (20_000, 30)).mean(axis=1)
    counts = rng.poisson(expected * patients * rng.lognormal(0, np.sqrt(between), 20_000))
    limits = [np.interp(expected, *line.get_data()) for line in ax.lines[3:5]]
    np.testing.assert_allclose(limits, np.quantile(counts, [0.025, 0.975]) / expected, rtol=0.04)


@pytest.mark.parametrize(
    "term", ["strata(centre) + cluster(centre)", "factor(centre) + (0 + treat | centre)"]
)
@pytest.mark.filterwarnings("ignore:.*[Rr]obust")
def test_centres_that_the_fixed_part_absorbs_are_refused(data, term):
    fit = lpsfrail(f"Surv(time, status) ~ treat + {term}", data)
    with pytest.raises(FormulaError, match="every ratio would be 1"):
        fit.observed_expected()


def test_a_centre_with_a_coefficient_of_its_own_is_named(data):
    fit = coxfrail("Surv(time, status) ~ treat + I(centre == 3) + frailty(centre)", data)
    with pytest.warns(DataWarning, match="ratios of 3 say nothing"):
        assert fit.observed_expected().loc[3, "ratio"] == pytest.approx(1)


def test_a_tiny_centre_does_not_stretch_the_funnel(data):
    tiny = pd.DataFrame({"time": [0.01], "status": True, "treat": 0, "centre": 77})
    fit = coxfrail("Surv(time, status) ~ treat + frailty(centre)", pd.concat([data, tiny]))
    ratios, ax = fit.observed_expected()["ratio"], fit.plot_funnel(ax=Figure().add_subplot())
    assert ratios.drop(77).max() < ax.get_ylim()[1] < 6 < 100 < ratios[77]
    assert f"77 ({ratios[77]:,.1f})" in ax.texts[0].get_text()


def test_without_a_slope_every_centre_gets_the_mean_ratio_and_a_warning(shared):
    with pytest.warns(DataWarning, match=r"\(1 \+ treat \| centre\)"):
        table = shared.contrast("treat", by="centre")
    np.testing.assert_allclose(table["hazard_ratio"], np.exp(shared.params["treat"]))


def test_a_centres_limits_do_not_depend_on_the_reference_among_three_arms():
    rng = np.random.default_rng(4)
    centre, arm = np.arange(600) % 10, rng.integers(0, 3, 600)
    effects = rng.normal(0, 0.4, (10, 1)) + rng.normal(0, 0.4, (10, 3))
    time = rng.exponential(size=600) / np.exp(effects[centre, arm])
    data = pd.DataFrame({"centre": centre, "time": np.minimum(time, 2), "status": time < 2})
    tables = []
    for levels in ("abc", "cab"):  # in the first, the comparison is a single slope
        data["arm"] = pd.Categorical(np.array(list("abc"))[arm], list(levels))
        fit = lpsfrail("Surv(time, status) ~ arm + (1 + arm | centre)", data)
        tables.append(fit.contrast("arm", ["a", "b"], by="centre")[["lower", "upper"]])
    np.testing.assert_allclose(*tables, rtol=5e-3)


def test_a_lone_frailty_of_centre_and_arm_asks_for_the_centres_own(data):
    fit = lpsfrail("Surv(time, status) ~ treat + (1 | centre:treat)", data)
    with pytest.warns(DataWarning, match=r"add \(1 \| centre\)"):
        fit.contrast("treat", by="centre")


def test_bad_requests_are_refused_by_name(data, shared):
    with pytest.raises(FormulaError, match="no term 'ward'"):
        shared.observed_expected("ward")
    with pytest.raises(ValueError, match="reference"):
        shared.plot_funnel(reference="mean")
    with pytest.raises(ValueError, match="alpha"):
        shared.observed_expected(alpha=95)
    with pytest.raises(FormulaError, match="needs clusters"):
        coxfrail("Surv(time, status) ~ treat", data).observed_expected()
    with pytest.raises(DataError, match="cannot show 400 rows"):
        shared.plot_contrast("treat", list(range(401)))
