"""The tables and tests of a frailty model's parameters."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from lpsfrailty._errors import FormulaError, check_choice
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter, LikelihoodRatioTest
from lpsfrailty._formula.messages import listed
from lpsfrailty._numerics import LIMITS, normal_quantile

Measure = tuple[str, float, float, float]
"""A name, with an estimate and its lower and upper limits."""


def frailty_band(fit: Fit, alpha: float, interval: str | None = None) -> tuple[float, float, float]:
    """Return the shared frailty's parameter with its limits, by default of the fit's own kind."""
    fit.require_frailty("frailty_summary()")
    interval = fit.intervals[0] if interval is None else interval
    if interval == "profile":
        fit.require_model_errors("interval='profile'", "The default is a robust Wald interval.")
    check_choice("interval", interval, sorted(fit.intervals))
    shared = fit.frailty.shared
    assert shared is not None
    return shared.value, *shared.limits(normal_quantile(alpha), interval)


def heterogeneity(fit: Fit, band: Sequence[float]) -> list[Measure]:
    """Carry the frailty parameter's estimate and limits over to each measure of heterogeneity.

    Every measure is monotone in the parameter.
    """
    family = fit.family

    def measures(value: float) -> dict[str, float]:
        if np.isnan(value):
            return defaultdict(lambda: np.nan)
        found = {"variance": family.variance(value)}
        if fit.frailty.has_kendall_tau:
            found["kendall_tau"] = family.kendall_tau(value)
        return found | family.own_parameter(value)

    estimate, first, second = map(measures, band)
    ends = {name: sorted((first[name], second[name])) for name in estimate}
    return [(name, estimate[name], lower, upper) for name, (lower, upper) in ends.items()]


def frailty_measures(fit: Fit, alpha: float, interval: str | None = None) -> list[Measure]:
    """Return each measure of the shared frailty's heterogeneity, and then any power."""
    quantile, parameters = normal_quantile(alpha), fit.frailty.parameters.values()
    measures = heterogeneity(fit, frailty_band(fit, alpha, interval))
    powers = [each for each in parameters if each.kind == "power"]
    return measures + [(each.name, each.value, *each.limits(quantile)) for each in powers]


def frailty_summary(fit: Fit, alpha: float, interval: str | None = None) -> pd.DataFrame:
    """Return ``frailty_measures`` as a table."""
    rows = frailty_measures(fit, alpha, interval)
    return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], LIMITS)


def variances(fit: Fit, what: str) -> dict[str, FrailtyParameter[Fit]]:
    """Return every variance by name, refusing ``what`` if the model has none."""
    if not fit.frailty.variances:
        fit.require_frailty(what)
    return fit.frailty.variances


def named_variance(fit: Fit, term: str | None, what: str) -> FrailtyParameter[Fit]:
    """Return the variance that the user names, or the only one."""
    found = variances(fit, what)
    for name, variance in found.items():
        if len(found) == 1 if term is None else str(term).replace(" ", "") == name.replace(" ", ""):
            return variance
    problem = "needs the name of a term" if term is None else f"has no term {term!r}"
    raise FormulaError(f"{what} {problem}. The random terms are {listed(list(found), 20)}.")


def _with_limits(parameter: FrailtyParameter[Fit], alpha: float) -> list[float]:
    return [parameter.value, *parameter.limits(normal_quantile(alpha), parameter.fit.intervals[0])]


def variance_components(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return each variance, and then each correlation, with its limits and its distribution."""
    variances(fit, "variance_components()")
    rows = {
        name: [*map(parameter.as_variance, _with_limits(parameter, alpha)), parameter.distribution]
        for name, parameter in fit.frailty.parameters.items()
        if parameter.kind != "power"
    }
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=[*LIMITS, "distribution"])


def median_hazard_ratio(fit: Fit, alpha: float) -> pd.DataFrame:
    """Return the median hazard ratio between two groups, for each term's intercept."""
    rows = {
        name: list(map(variance.median_hazard_ratio, _with_limits(variance, alpha)))
        for name, variance in variances(fit, "median_hazard_ratio()").items()
        if variance.is_intercept
    }
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=LIMITS, dtype=float)


def test_frailty(fit: Fit, term: str | None = None) -> LikelihoodRatioTest:
    """Test one variance against 0, which also removes its correlations."""
    variance = named_variance(fit, term, "test_frailty()")
    fit.require_model_errors("test_frailty()", "frailty_summary() has a robust interval.")
    return variance.test()


def test_power(fit: Fit) -> LikelihoodRatioTest:
    """Test that the frailty has no part in the second hazard."""
    for parameter in fit.frailty.parameters.values():
        if parameter.kind == "power":
            fit.require_model_errors("test_power()", "frailty_summary() has a robust interval.")
            return parameter.test()
    raise FormulaError("test_power() needs a model with a power: see jointfrail().")
