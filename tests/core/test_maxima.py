"""Searches end at the maximum on awkward data, and say so when a further search fails."""

import numpy as np
import pytest

from lpsfrailty import (
    ConvergenceWarning,
    DataWarning,
    FormulaError,
    coxfrail,
    jointfrail,
    lpsfrail,
    simulate_joint,
)
from lpsfrailty._core.refit import Profiler
from lpsfrailty._cox.penalised import PenalisedCox
from tests import awkward
from tests.awkward import ARM_SLOPES, COHORT, ILLNESS, ILLNESS_OPTIONS

ignore_weak_power = pytest.mark.filterwarnings("ignore:The power is not identified by these data")
both_engines = pytest.mark.parametrize("engine", [lpsfrail, coxfrail])


@ignore_weak_power
def test_a_joint_search_leaves_a_variance_of_0_from_which_some_power_climbs():
    data = awkward.illness_and_death(3)
    fit, at_0, at_1 = (
        jointfrail(ILLNESS, data, power=power, **ILLNESS_OPTIONS) for power in (None, 0, 1)
    )
    assert at_0.frailty_variance == 0
    assert fit.converged
    assert fit.llf > at_1.llf - 0.01 > at_0.llf + 2


@ignore_weak_power
def test_a_joint_variance_is_covered_where_the_data_say_little_of_the_power():
    fit = jointfrail(ILLNESS, awkward.illness_and_death(5), **ILLNESS_OPTIONS)
    estimate, lower, upper = fit.frailty_summary().loc["variance"]
    assert lower < estimate < 1 < upper < np.inf


def test_a_singular_covariance_is_the_same_fit_for_every_reference_level():
    data = awkward.trial(0, n_centres=12, size=30)
    first, *others = (lpsfrail(ARM_SLOPES, awkward.with_reference(data, arm)) for arm in "abc")
    expected = first.contrast("arm", ["a", "b", "c"])
    for fit in others:
        assert fit.converged
        assert fit.llf == pytest.approx(first.llf, abs=1e-3)
        assert np.isfinite(fit.bse).all()
        found = fit.contrast("arm", ["a", "b", "c"])
        np.testing.assert_allclose(found["hazard_ratio"], expected["hazard_ratio"], rtol=1e-3)
        limits = ["lower", "upper", "pvalue"]
        np.testing.assert_allclose(found[limits], expected[limits], rtol=1e-3)
        of_all = [each.wald_test(np.eye(2)).pvalue for each in (fit, first)]
        assert of_all[0] == pytest.approx(of_all[1], rel=1e-2)
    assert first.llf > lpsfrail(ARM_SLOPES.replace("|", "||"), data).llf - 1e-3


@pytest.mark.parametrize(
    ("n_arms", "words"),
    [(10, r"55 variances.*limit is 50\. Write \|\|"), (52, r"limit is 50\. For a factor")],
)
def test_too_many_variances_are_refused_with_a_remedy(n_arms, words):
    data = awkward.trial(0, n_arms=n_arms)
    with pytest.raises(FormulaError, match=words):
        lpsfrail(ARM_SLOPES, data.assign(arm=data["arm"].map(ord).astype("category")))


def with_code(slope, status, code=99999):
    data = awkward.cohort(0, 200, slope)
    data.loc[7, ["x", "status"]] = code, status
    return data.set_axis(data.index + 100)


@both_engines
@pytest.mark.parametrize(("slope", "status"), [(0.5, 0), (0.5, 1), (-0.5, 1)])
def test_the_row_that_decides_a_coefficient_is_named(engine, slope, status):
    data = with_code(slope, status)
    with pytest.warns(DataWarning) as caught:
        fit = engine(COHORT, data)
    (warning,) = caught
    assert "x is decided by one extreme value: 99999 (row 107)" in str(warning.message)
    assert fit.converged
    without = engine(COHORT.replace("x + ", ""), data.drop(107))
    assert fit.params["x"] == pytest.approx(0, abs=1e-3)
    assert fit.params["z"] == pytest.approx(without.params["z"], abs=0.03)


@both_engines
def test_an_extreme_row_without_any_hazard_changes_nothing(engine):
    data = with_code(-0.5, 0)
    fit, without = engine(COHORT, data), engine(COHORT, data.drop(107))
    np.testing.assert_allclose(fit.params, without.params, atol=1e-3)
    np.testing.assert_allclose(fit.bse, without.bse, rtol=0.01)
    curves = [each.predict({"x": [1], "z": [0]}, times=[2, 5]) for each in (fit, without)]
    np.testing.assert_allclose(
        *(each[["estimate", "lower", "upper"]] for each in curves), atol=2e-3
    )


def test_a_long_tail_is_not_taken_for_extreme_values():
    data = awkward.cohort(0)
    fit = lpsfrail("Surv(time, status) ~ exp(1.5 * x) + z", data)  # a warning would be an error
    assert fit.converged


def _joint(*_):
    formula = "Surv(start, stop, event) ~ z1 + frailty(id)"
    return jointfrail(formula, simulate_joint(150, seed=1), terminal="death ~ z1")


def _crossed(formula, data):
    return lpsfrail(f"{formula} + (1 | ward)", data.assign(ward=data.index % 7))


@pytest.mark.parametrize("engine", [lpsfrail, coxfrail, _joint, _crossed])
def test_a_profile_that_fails_gives_no_limit(engine, monkeypatch):
    fit = engine(COHORT, awkward.cohort(0))

    def failing_above(profile):
        def evaluate(self, value):
            if value > 1.1 * fit.frailty_variance:
                raise FloatingPointError
            return profile(self, value)

        return evaluate

    monkeypatch.setattr(Profiler, "at", failing_above(Profiler.at))
    monkeypatch.setattr(PenalisedCox, "profile", failing_above(PenalisedCox.profile))
    with pytest.warns(ConvergenceWarning, match="is NaN: no maximum"):
        limits = fit.frailty_summary().loc["variance"]
    assert np.isnan(limits["upper"])
    assert 0 < limits["lower"] < fit.frailty_variance
