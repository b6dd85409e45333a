"""The warning that a model does not reproduce the events of the groups that it compares."""

from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import format_value
from lpsfrailty._models.misfit import Departure, departures

_MOST_NAMED = 3


def misfit_warnings(submodel: Submodel[Fit], baseline_fits: bool = True) -> list[str]:
    """Return one warning that names the worst departures and a remedy, or none.

    A baseline that does not fit has its own warning and remedy, so only contrasts are then named.
    """
    if submodel.misfit_warnings is None:
        found = [
            each for each in departures(submodel) if baseline_fits or each.grouping.is_contrast
        ]
        found = found[:_MOST_NAMED]
        submodel.misfit_warnings = [_warning(submodel, found)] if found else []
    return submodel.misfit_warnings


def _warning(submodel: Submodel[Fit], found: list[Departure]) -> str:
    sandwich = submodel.design.sandwich
    events = "weighted events" if sandwich and sandwich.sampling_weights is not None else "events"
    clauses = [
        f"{_group(each)}, {_period(each)}, there are {each.observed:,.0f} {events} and the model "
        f"expects {each.expected:,.0f}"
        for each in found
    ]
    sample = f" of a sample of one row in {found[0].step}" * (found[0].step > 1)
    cause = ""
    if submodel.design.prior and any(each.in_population for each in found):
        cause = "The prior may conflict with the data: first compare a fit without it. "
    return (
        f"The model does not reproduce the events{sample}: {'; '.join(clauses)}. "
        f"Its curves and risks for these groups are unreliable. {cause}{_remedy(submodel, found)}"
    )


def _group(departure: Departure) -> str:
    variable, level = departure.grouping.variable, departure.grouping.levels[departure.level]
    level = level if departure.grouping.is_contrast else format_value(level)
    return f"where {variable} is {level}" if variable else "in all the rows"


def _period(departure: Departure) -> str:
    start, end = departure.start, departure.end
    if start < 0:
        return f"up to time {end:.4g}" if end < float("inf") else "over the whole follow-up"
    return (
        f"from time {start:.4g} to {end:.4g}" if end < float("inf") else f"after time {start:.4g}"
    )


def _remedy(submodel: Submodel[Fit], found: list[Departure]) -> str:
    fit, worst = submodel.fit, found[0]
    if fit.has_terminal_event and any(each.in_population for each in found):
        return (
            "One frailty may not be able to describe the link between the two events, as when a "
            "recurrence itself raises the hazard of death. To predict survival, fit death alone "
            "with lpsfrail(). To model that link, add the number of earlier recurrences to "
            "terminal= as a covariate."
        )
    remedies = []
    if worst.grouping.is_contrast:
        offered = "strata(), or in tvc()" + " with lpsfrail()" * (not fit.has_smooth_baseline)
        remedies.append(
            f"The hazards of {worst.grouping.variable} may not be proportional: "
            f"put it in {offered}."
        )
    if worst.in_population:
        remedies.append(
            "If a cluster's size or covariates are related to its frailty, add the size or the "
            "cluster's means as covariates, or write cluster() in place of frailty()."
        )
    return " ".join(remedies)
