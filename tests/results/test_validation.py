"""Judging predictions, against scikit-survival and R."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    coxfrail,
    cross_validate,
    datasets,
    lpsfrail,
    simulate,
)
from tests.helpers import ROOT

FROM_SKSURV, FROM_R = (
    json.loads((ROOT / "tests" / "reference" / name).read_text())
    for name in ("metrics.json", "robust.json")
)
LUNG, FORMULA = "Surv(time, status) ~ age + sex", "Surv(time, status) ~ z1 + z2 + frailty(id)"


@pytest.fixture(scope="module")
def data():
    return simulate(60, 4, beta=[1, 0.5], censoring=0.3, n_centres=12, seed=1)


def test_the_scores_are_those_of_scikit_survival():
    lung, times = datasets.load_lung(), FROM_SKSURV["times"]
    fit, new = coxfrail(LUNG, lung[::2], ties="breslow"), lung[1::2]
    table = fit.validate(new, times)
    for name in ("brier", "auc"):
        np.testing.assert_allclose(table[name], FROM_SKSURV[name], rtol=1e-6)
    backward = fit.predict_array(new[:2], times[::-1])
    np.testing.assert_allclose(backward[:, ::-1], FROM_SKSURV["first_rows"], rtol=1e-6)
    assert fit.concordance(new) == pytest.approx(FROM_SKSURV["concordance"])
    found = coxfrail(LUNG, lung[:150]).concordance(lung[150:])
    assert found == pytest.approx(FROM_R["new_concordance"])


@pytest.mark.parametrize("terms", ["frailty(id)", "(1 | centre/id)", "cluster(id)"])
def test_without_censoring_the_scores_are_plain_means(data, terms):
    fit = lpsfrail(f"Surv(time, status) ~ z1 + z2 + {terms}", data)
    new = simulate(50, 2, beta=[1, 0.5], censoring=0, n_centres=12, seed=2)
    for frailty in ("marginal", "cluster"):
        risk, failed = (
            fit.predict(new, [60], kind="risk", frailty=frailty)["estimate"],
            new.time <= 60,
        )
        auc = np.greater.outer(risk[failed].to_numpy(), risk[~failed].to_numpy()).mean()
        expected = [np.mean((failed - risk) ** 2), auc, failed.mean(), risk.mean()]
        assert fit.validate(new, [60], frailty=frailty).iloc[0].tolist() == pytest.approx(expected)
    assert fit.concordance(data) == pytest.approx(fit.concordance())
    x, y = fit.plot_calibration(new, 60, groups=4).lines[-1].get_data()
    assert [x.mean(), y.mean()] == pytest.approx(fit.validate(new, 60).iloc[0, [3, 2]].tolist())


def test_weights_repeat_rows_and_missing_values_are_left_out(data):
    fit, counts = lpsfrail(FORMULA, data), 1 + data.index % 3
    repeated = fit.validate(data.loc[data.index.repeat(counts)], [50, 70])
    pd.testing.assert_frame_equal(fit.validate(data, [50, 70], weights=counts * 0.1), repeated)
    for column, frailty in (("z2", "marginal"), ("time", "marginal"), ("id", "cluster")):
        holed = data.assign(**{column: data[column].mask(data.index < 3)})
        with pytest.warns(DataWarning, match="3 rows"):
            found = fit.validate(holed, [50], frailty=frailty)
        pd.testing.assert_frame_equal(found, fit.validate(data[3:], [50], frailty=frailty))


def test_what_cannot_be_judged_is_refused(data, cgd):
    fit = lpsfrail(FORMULA, data)
    with pytest.raises(DataError, match="needs the response"):
        fit.validate(data.drop(columns="status"), [50])
    with pytest.raises(DataError, match="followed beyond"):
        fit.validate(data, [1000])
    with pytest.raises(FormulaError, match="one row for each subject"):
        coxfrail("Surv(start, stop, status) ~ treat", cgd).validate(cgd, [100])
    with pytest.raises(FormulaError, match="joint"):
        cross_validate(FORMULA, data, [50], seed=1, terminal="death ~ z1")
    with pytest.raises(DataError, match="groups="):
        cross_validate(FORMULA + " + (1 | z1)", data, [50], seed=1)


def test_each_fold_is_predicted_from_the_others(data):
    halves = data["id"] > 30
    found = cross_validate(FORMULA, data, [60], folds=2, seed=1, groups=halves)
    risks = [
        lpsfrail(FORMULA, data[halves != side]).predict_array(data[halves == side], 60, kind="risk")
        for side in (False, True)
    ]
    assert found["expected"].item() == pytest.approx(np.vstack(risks).mean())


def test_any_executor_gives_the_same_and_sees_the_caller_s_names(data):
    def half(x):
        return x / 2

    formula, options = FORMULA.replace("z2", "half(z2)"), {"folds": 3, "seed": 7}
    alone = cross_validate(formula, data.set_axis(data["id"]), [50, 70], **options)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            cross_validate(formula, data, [50, 70], executor=executor, **options), alone
        )
    assert (alone["brier"] > lpsfrail(formula, data).validate(None, [50, 70])["brier"]).all()


def test_a_model_without_covariates_has_no_discrimination(data):
    formula = "Surv(time, status) ~ frailty(centre)"
    found = cross_validate(formula, data, [60], seed=1, model="coxfrail")
    assert found["auc"].item() == pytest.approx(0.5)


def test_folds_keep_every_level_and_every_family_whole():
    data = simulate(20, 2, n_centres=10, relatedness=0.5, seed=1)
    related = pd.DataFrame(np.kron(np.eye(20), [[1, 0.5], [0.5, 1]]), data.person, data.person)
    for terms, correlation, whole in [
        ("(1 | centre/id)", None, "centre"),
        ("(1 | person)", {"person": related}, "id"),
    ]:
        formula = f"Surv(time, status) ~ z1 + {terms}"
        options = {"seed": 1, "correlation": correlation}
        found = cross_validate(formula, data, 60, folds=3, **options)
        expected = cross_validate(formula, data, 60, folds=3, groups=whole, **options)
        pd.testing.assert_frame_equal(found, expected)
        with pytest.raises(DataError, match=f"more than the {data[whole].nunique()} sets"):
            cross_validate(formula, data, 60, folds=30, **options)


@pytest.mark.parametrize("folds", [3, 12])
def test_the_auc_compares_rows_of_different_folds(folds):
    """With one strong predictor every fold's fit ranks the rows as the whole fit does."""
    rng, centre = np.random.default_rng(1), np.repeat(range(12), 30)
    x = rng.normal(size=12)[centre]
    data = pd.DataFrame({"x": x, "time": rng.exponential(np.exp(-x)), "status": 1})
    case, formula = data["time"] <= 1, "Surv(time, status) ~ x"
    expected = (1 + np.sign(np.subtract.outer(x[case], x[~case])).mean()) / 2
    found = cross_validate(formula, data, 1, folds=folds, seed=1, groups=centre, model="coxfrail")
    assert found["auc"].item() == pytest.approx(expected)


def test_a_time_between_those_that_can_be_recorded_is_warned_of():
    time = np.random.default_rng(0).exponential(8, 1000)
    data = pd.DataFrame({"time": np.ceil(np.minimum(time, 10)), "status": time < 10})
    fit = lpsfrail("Surv(time, status) ~ 1", data)
    assert fit.validate(None, 2)["observed"].item() == pytest.approx(np.mean(time <= 2))
    with pytest.warns(DataWarning, match="outcomes at 1.5 are therefore those at 1"):
        fit.validate(None, [1, 1.5])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("frailty(id)", {}),
        ("cluster(id)", {}),
        ("(1 | centre/id)", {}),
        ("z2", {"groups": "name"}),
        ("z2", {"subject": "name"}),
        ("z2", {}),
        ("z2", {"cov_type": "robust"}),
    ],
)
@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
def test_folds_do_not_depend_on_the_order_of_the_rows(terms, options):
    data = simulate(40, 3, n_centres=8, seed=3)
    data = data.assign(time=np.ceil(data["time"] / 2) * 2, name="p" + data["id"].astype(str))
    data.insert(0, "unsortable", [[k % 2] for k in range(len(data))])
    shuffled = data.sample(frac=1, random_state=0).reset_index(drop=True)
    found, expected = (
        cross_validate(f"Surv(time, status) ~ z1 + {terms}", rows, 60, folds=3, seed=1, **options)
        for rows in (shuffled, data)
    )
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)
