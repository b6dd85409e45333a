"""Who is averaged over, with what weights, and whether the average can be estimated."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    coxfrail,
    datasets,
    jointfrail,
    lpsfrail,
)
from tests.laws import samples

TIMES = [0.5, 1.0]


@pytest.fixture(scope="module")
def cohort():
    rng = np.random.default_rng(1)
    x, a, b = rng.normal(size=400), rng.integers(0, 3, 400), rng.integers(0, 2, 400)
    event, censoring = rng.exponential(2 * np.exp(-0.8 * x - 0.4 * b)), rng.uniform(1, 4, 400)
    columns = {"time": np.minimum(event, censoring), "status": event <= censoring}
    return pd.DataFrame(columns | {"x": x, "a": a, "b": b, "w": np.where(x < 0, 4, 1)})


@pytest.mark.parametrize("option", ["weights", "sampling_weights"])
def test_newdata_is_weighted_by_the_fits_column(cohort, option):
    fit = lpsfrail("Surv(time, status) ~ x + b", cohort, **{option: "w"})
    other = cohort[:50].set_axis(range(1000, 1050))
    curves = fit.predict_array(other.assign(b=1), TIMES)
    found = fit.standardize("b", TIMES, levels=[1], newdata=other)
    np.testing.assert_allclose(found["estimate"], np.average(curves, 0, other["w"]), rtol=1e-9)
    repeated = other.loc[other.index.repeat(other["w"])].assign(w=1)
    assert fit.concordance(other) == pytest.approx(fit.concordance(repeated))
    pd.testing.assert_frame_equal(fit.validate(other, TIMES), fit.validate(repeated, TIMES))
    with pytest.warns(DataWarning, match="newdata has none.*Add the column 'w'"):
        unweighted = fit.standardize("b", TIMES, levels=[1], newdata=other.drop(columns="w"))
    np.testing.assert_allclose(unweighted["estimate"], curves.mean(axis=0), rtol=1e-9)
    with pytest.raises(DataError, match="finite and not negative"):
        fit.standardize("b", TIMES, newdata=other.assign(w=-1))


def test_weights_given_as_an_array_follow_the_fitted_rows(cohort):
    data = cohort.drop(columns="w")
    fit = lpsfrail("Surv(time, status) ~ x + b", data, sampling_weights=cohort["w"].to_numpy())
    found = fit.standardize("b", TIMES, newdata=data[::-1])
    pd.testing.assert_frame_equal(found, fit.standardize("b", TIMES))


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_an_average_over_an_empty_cell_is_nan(cohort, fitter):
    data = cohort.query("not (a == 2 and b == 1)")
    with pytest.warns(DataWarning, match="Left out"):
        fit = fitter("Surv(time, status) ~ factor(a) * b + x", data)
    with pytest.warns(DataWarning, match="average at b = 1 cannot be estimated"):
        table = fit.standardize("b", TIMES).set_index(["level", "time"])
    assert table.loc[1].isna().all(axis=None)
    expected = fit.predict_array(data.assign(b=0), TIMES).mean(axis=0)
    np.testing.assert_allclose(table.loc[0, "estimate"], expected)
    assert fit.standardize("b", TIMES, newdata=data.query("a < 2")).notna().all(axis=None)
    with pytest.warns(DataWarning, match="The score cannot be estimated"):
        assert np.isnan(fit.concordance(cohort))
    with pytest.warns(DataWarning, match="The score cannot be estimated"):
        scores = fit.validate(cohort, TIMES)
    assert scores.notna().any().to_dict() == {name: name == "observed" for name in scores}
    with pytest.warns(DataWarning, match="cannot be estimated"):
        fit.plot_survival("a", at={"b": 1})


def test_a_variable_that_is_constant_within_strata_has_no_standardised_effect(cohort):
    data = cohort.assign(b=(cohort["a"] == 0) * 1)
    with pytest.warns(DataWarning, match="Left out"):
        fit = lpsfrail("Surv(time, status) ~ b + x + strata(a)", data)
    for method in (fit.standardize, fit.marginal_hazard_ratio):
        with pytest.warns(DataWarning, match="constant within strata"):
            assert method("b", TIMES).iloc[:, 2:].isna().all(axis=None)


@pytest.fixture(scope="module")
def recurrences():
    data = samples.recurrent().sort_values(["id", "start"])
    return data.assign(k=np.minimum(data.groupby("id").cumcount() + 1, 3))


@pytest.mark.filterwarnings("ignore:.*Left out of the model")
def test_a_joint_average_needs_only_the_hazards_that_it_uses(recurrences):
    data = recurrences.assign(copy=recurrences["arm"])
    formula = "Surv(start, stop, status) ~ arm + copy + frailty(id)"
    fit = jointfrail(formula, data, terminal="death ~ arm", power=1)
    assert fit.standardize("arm", TIMES).notna().all(axis=None)
    with pytest.warns(DataWarning, match="cannot be estimated"):
        assert fit.standardize("arm", TIMES, kind="expected_events")["estimate"].isna().all()


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
@pytest.mark.parametrize("term", ["strata(k)", "factor(k)"])
def test_the_event_number_moves_on_or_is_refused(recurrences, fitter, term):
    formula = f"Surv(start, stop, status) ~ arm + {term} + frailty(id)"
    fit = fitter(formula, recurrences.sample(frac=1, random_state=1))
    history = recurrences.query("k == 1 and status == 1 and 0.4 < stop < 1")[:3]
    for ask in (
        lambda: fit.standardize("arm", TIMES, kind="expected_events"),
        lambda: fit.predict(history, TIMES, kind="expected_events"),
        lambda: fit.forecast(history, [1.5], kind="expected_events"),
        lambda: fit.plot_expected_events("arm"),
    ):
        with pytest.raises(FormulaError, match="'k' changes with each subject's events"):
            ask()
    # Once in the last stratum, a subject stays there.
    assert fit.predict(history.assign(k=3), [1.5], kind="expected_events").notna().all(axis=None)
    second = history.assign(start=history["stop"], stop=history["stop"] + 1e-5, status=0, k=2)
    expected = fit.forecast(pd.concat([history, second]), [1.5], kind="risk")
    pd.testing.assert_frame_equal(fit.forecast(history, [1.5], kind="risk"), expected, rtol=1e-3)


def test_the_event_number_moves_on_between_gap_times(recurrences):
    data = recurrences.assign(gap=recurrences["stop"] - recurrences["start"])
    fit = lpsfrail("Surv(gap, status) ~ arm + strata(k) + frailty(id)", data)
    history = data.query("k == 1 and status == 1")[:3]
    future = {"start": [0.0], "stop": [9.0], "k": [2]}
    expected = fit.forecast(history, TIMES, future=future)
    pd.testing.assert_frame_equal(fit.forecast(history, TIMES), expected)


def test_a_joint_fit_names_the_column_that_recurrences_change(recurrences):
    formula = "Surv(start, stop, status) ~ arm + k + frailty(id)"
    fit = jointfrail(formula, recurrences, terminal="death ~ arm + k", power=1)
    with pytest.raises(FormulaError, match="'k' changes"):
        fit.predict(recurrences[:1], TIMES, kind="expected_events")
    with pytest.warns(DataWarning, match="'k' changes when an event occurs"):
        fit.predict(recurrences[:1], TIMES)
    history = recurrences.query("k == 1 and status == 1 and death == 0 and stop < 1")[:3]
    future = {"start": [0.0], "stop": [9.0], "k": [2]}
    with pytest.warns(DataWarning, match="'k' changes when an event occurs"):
        found = fit.forecast(history, [1.5])
    pd.testing.assert_frame_equal(found, fit.forecast(history, [1.5], future=future))


@pytest.fixture(scope="module")
def split(cohort):
    """Rows split at time 1, when some subjects fall ill."""
    data = cohort.assign(id=cohort.index)
    early = data.assign(start=0.0, stop=data["time"].clip(upper=1), ill=0)
    late = data.query("time > 1").eval("start = 1.0\nstop = time\nill = id % 2")
    return pd.concat([early.eval("status = status & (time <= 1)"), late], ignore_index=True)


@pytest.mark.parametrize(("fitter", "subject"), [(lpsfrail, "id"), (coxfrail, None)])
@pytest.mark.filterwarnings("ignore:Could not tell which rows")
def test_an_average_warns_of_a_covariate_that_it_holds_fixed(split, fitter, subject):
    if subject is None:  # at times of their own, the rows show whose they are
        moved = {name: split[name] * (1 + split["id"] / 1e4) for name in ("start", "stop")}
        split = split.assign(**moved)
    fit = fitter("Surv(start, stop, status) ~ b + x + ill", split, subject=subject)
    for ask in (
        lambda: fit.standardize("b", TIMES),
        lambda: fit.standardize("b", TIMES, newdata=split[::-1]),
        lambda: fit.plot_survival("b"),
    ):
        with pytest.warns(DataWarning, match="^'ill' changed during follow-up"):
            ask()
    if subject:
        with pytest.warns(DataWarning, match="^'ill' changed during follow-up"):
            fit.marginal_hazard_ratio("b", TIMES, newdata=split[["id", "b", "x", "ill"]])
    # Any warning from these is an error.
    fit.standardize("ill", TIMES)
    fit.standardize("b", TIMES, newdata=split.query("start == 0"))
    fit.plot_survival("b", at={"ill": 0})


@pytest.mark.parametrize("term", ["at_entry", "I(age - start)"])
def test_round_off_and_a_constant_term_are_no_change(split, term):
    split = split.assign(age=63.3 + split["x"] + split["start"])
    split["at_entry"] = split["age"] - split["start"]
    assert split.groupby("id")["at_entry"].nunique().max() == 2
    fit = lpsfrail(f"Surv(start, stop, status) ~ b + {term} + I(2 * ill)", split, subject="id")
    for newdata in (None, split[::-1]):
        with pytest.warns(DataWarning, match="^'ill' changed during follow-up"):
            fit.standardize("b", TIMES, newdata=newdata)


def test_rows_of_two_people_that_meet_at_one_time_show_no_change():
    """Pairs from opposite arms have their first events on one day, so links are a guess."""
    rng = np.random.default_rng(4)
    first = pd.DataFrame({"start": 0.0, "stop": np.repeat(rng.uniform(1, 5, 40), 2), "k": 1})
    first = first.assign(status=True, arm=[0, 1] * 40)
    second = first.assign(start=first["stop"], k=2, status=rng.random(80) < 0.5)
    second["stop"] += rng.exponential(2, 80)
    fit = coxfrail("Surv(start, stop, status) ~ arm + k", pd.concat([first, second]))
    # 'arm' is checked first, and a warning about it would be an error.
    with pytest.raises(FormulaError, match="'k' changes"):
        fit.predict({"arm": [0], "k": [1]}, [3], kind="expected_events")


def test_two_eyes_without_censoring_are_not_events_in_turn():
    rng = np.random.default_rng(2)
    eyes = pd.DataFrame({"id": np.repeat(range(40), 2), "treated": [0, 1] * 40, "status": 1})
    eyes["time"] = rng.exponential(1 / rng.gamma(2, 0.5, 40)[eyes["id"]])
    fit = lpsfrail("Surv(time, status) ~ treated + frailty(id)", eyes)
    future = {"start": [0.0], "stop": [9.0], "treated": [0]}
    expected = fit.forecast(eyes[:1], TIMES, future=future)
    pd.testing.assert_frame_equal(fit.forecast(eyes[:1], TIMES), expected)


@pytest.mark.parametrize("share", [0.8, 1.0])
def test_censoring_at_the_horizon_hides_no_outcome(cohort, share):
    """Nobody is censored before time 1, so the scores are those of a binary outcome."""
    fit = lpsfrail("Surv(time, status) ~ x", cohort)
    case = (cohort["time"] <= 1).to_numpy()
    ended = ~case & (np.arange(len(cohort)) < share * len(cohort))
    time = np.where(ended, 1, np.ceil(cohort["time"] * 2) / 2)
    found = fit.validate(cohort.assign(time=time, status=cohort["status"] & ~ended), [1.0])
    risk = fit.predict_array(cohort, [1.0], kind="risk")[:, 0]
    assert found["auc"].item() == pytest.approx(np.mean(risk[case, None] > risk[~case]))
    assert found["brier"].item() == pytest.approx(np.mean((case - risk) ** 2))


def test_left_truncated_curves_say_whose_they_are():
    data = samples.late_entry()
    fit = lpsfrail("Surv(start, stop, status) ~ arm + frailty(id)", data, left_truncated=True)
    label = " ".join(fit.plot_survival().get_ylabel().split())
    assert label.endswith(f"in clusters wholly alive at {data['start'].min():.4g}")
    assert "wholly alive" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("terms", "variable", "phrase"),
    [
        ("1", "sex", "not fitted with it as a covariate. The model has no covariates."),
        ("age", "sex", "not fitted with it as a covariate. The terms use 'age'."),
        ("age", "Age", "Did you mean 'age'?"),
    ],
)
def test_standardizing_on_a_column_outside_the_model_names_the_cause(terms, variable, phrase):
    fit = coxfrail(f"Surv(time, status) ~ {terms}", datasets.load_lung())
    with pytest.raises(DataError) as caught:
        fit.standardize(variable, [100])
    assert str(caught.value).endswith(phrase)
