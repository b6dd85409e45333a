"""The limits and tests of a frailty model's parameters."""

import numpy as np

from lpsfrailty._errors import FormulaError, check_choice
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter, LikelihoodRatioTest
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._numerics.estimate import Estimate


def parameter_estimate(
    parameter: FrailtyParameter[Fit], alpha: float, interval: str | None = None
) -> Estimate:
    """Return a parameter with its limits, by default of the fit's own kind of interval."""
    fit = parameter.fit
    interval = fit.intervals[0] if interval is None else interval
    if interval == "profile":
        fit.require_model_errors("interval='profile'", "The default is a robust Wald interval.")
    if interval == "wald" and interval not in fit.intervals:
        raise FormulaError(
            "This model has no standard error for its frailty variance, so there is no Wald "
            "interval. Leave out interval= for the profile-likelihood interval."
        )
    check_choice("interval", interval, sorted(fit.intervals))
    limits = np.array(parameter.limits(normal_quantile(alpha), interval))
    return Estimate.from_limits(np.full(1, parameter.value), limits[:, None], alpha)


def variances(fit: Fit, what: str) -> dict[str, FrailtyParameter[Fit]]:
    """Return every variance by name, refusing ``what`` if the model has none."""
    if not fit.frailty.variances:
        fit.require_frailty(what)
    return fit.frailty.variances


def frailty_parameter_of(fit: Fit, hazard: int | None, what: str) -> FrailtyParameter[Fit]:
    """Return the parameter of the one frailty that acts on a hazard, or with None on them all."""
    fit.require_frailty(what)
    if (found := fit.frailty.variance_in(hazard)) is None:
        raise FormulaError(
            f"Each transition has its own frailty: use fit[name].{what}, with a name from "
            "fit.transitions, or variance_components() for them all."
        )
    return found


def named_variance(fit: Fit, term: str | None, what: str) -> FrailtyParameter[Fit]:
    """Return the variance that the user names, or the only one."""
    found = variances(fit, what)
    for name, variance in found.items():
        if len(found) == 1 if term is None else str(term).replace(" ", "") == name.replace(" ", ""):
            return variance
    problem = "needs the name of a term" if term is None else f"has no term {term!r}"
    raise FormulaError(f"{what} {problem}. The random terms are {format_list(list(found), 20)}.")


def test_frailty(
    fit: Fit, term: str | None = None, hazard: int | None = None
) -> LikelihoodRatioTest:
    """Test one variance against 0, which also removes its correlations; or a half-life."""
    if fit.transitions and (term is None or len(fit.frailty.variances) == 1):
        fit.require_frailty("test_frailty()")
        if term is not None:  # it must name the one frailty, which all the transitions share
            named_variance(fit, term, "test_frailty()")
        fit.require_model_errors("test_frailty()", "variance_components() has robust intervals.")
        return fit.frailty.test_all() if hazard is None else fit.frailty.test_in(hazard)
    rates = {
        name.replace(" ", ""): each
        for name, each in fit.frailty.parameters.items()
        if each.kind == "rate"
    }
    variance = rates.get(str(term).replace(" ", "")) or named_variance(fit, term, "test_frailty()")
    fit.require_model_errors("test_frailty()", "frailty_summary() has a robust interval.")
    return variance.test()


def test_power(fit: Fit) -> LikelihoodRatioTest:
    """Test that the frailty has no part in the second hazard."""
    for parameter in fit.frailty.parameters.values():
        if parameter.kind == "power":
            fit.require_model_errors("test_power()", "frailty_summary() has a robust interval.")
            return parameter.test()
    raise FormulaError("test_power() needs a model with a power: see jointfrail().")
