"""What can go wrong in fitting one hazard, as warnings."""

from collections.abc import Iterator, Mapping

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.gaps import omitted_interval_warnings
from lpsfrailty._data.sandwich import MIN_STRATUM_UNITS
from lpsfrailty._data.subject_checks import left_truncation_warnings
from lpsfrailty._errors import ConvergenceWarning, DataWarning, InfiniteEstimateWarning
from lpsfrailty._fit.fit import Fit, Problem, Submodel
from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.messages import format_list
from lpsfrailty._models.baseline_warnings import baseline_warnings
from lpsfrailty._models.clump_warnings import clump_warnings
from lpsfrailty._models.influence import decisive_row_warnings
from lpsfrailty._models.misfit_warnings import misfit_warnings
from lpsfrailty._models.term_warnings import empty_range_warnings, infinite_terms


def convergence_problems(submodel: Submodel[Fit]) -> Iterator[Problem]:
    """Yield a failure to converge, and each estimate that is infinite or rests on a few rows."""
    fit = submodel.fit
    if not fit.converged:
        yield (
            "The fit did not converge, so its numbers cannot be trusted. Simplify the model, "
            "or look for covariates that separate the events from the other rows.",
            ConvergenceWarning,
        )
    if submodel.infinite.any():
        names = ", ".join(np.array(submodel.design.names)[submodel.infinite])
        yield (
            f"No finite estimate exists for {names}: the coefficient runs to infinity, as when a "
            "level has no events. Merge levels, remove the term, or give prior='weak'. The other "
            "estimates remain valid.",
            InfiniteEstimateWarning,
        )
    yield from ((note, DataWarning) for note in decisive_row_warnings(submodel))
    if fit.frailty_parameter >= fit.family.max_parameter:
        yield (
            f"The {fit.family.label} frailty's variance runs to infinity, and was stopped at "
            "the end of its range. Try another distribution.",
            InfiniteEstimateWarning,
        )


def spline_problems(
    submodel: SplineSubmodel, *, offers_intervals: bool = True, checks_entry: bool = True
) -> Iterator[Problem]:
    """Yield any problems of convergence, of the smooth baseline and of left truncation.

    ``offers_intervals`` says whether interval censoring can be suggested as a remedy.
    """
    yield from convergence_problems(submodel)
    if names := ", ".join(infinite_terms(submodel)):
        yield (
            f"No finite estimate exists for {names}: the whole curve runs to infinity, as when a "
            "level has no events. Merge levels or remove the term.",
            InfiniteEstimateWarning,
        )
    yield from ((note, DataWarning) for note in empty_range_warnings(submodel))
    yield from ((note, DataWarning) for note in baseline_warnings(submodel, offers_intervals))
    yield from ((note, DataWarning) for note in clump_warnings(submodel))
    yield from ((note, DataWarning) for note in omitted_interval_warnings(submodel.design))
    baseline_fits = not len(submodel.misfit)
    yield from ((note, DataWarning) for note in misfit_warnings(submodel, baseline_fits))
    if submodel.left_truncated and checks_entry:
        yield from ((note, DataWarning) for note in left_truncation_warnings(submodel.design.rows))


def by_hazard(found: Mapping[str, Mapping[str, type[Warning]]]) -> Iterator[Problem]:
    """Yield each problem once, after the labels of its hazards unless they all have it."""
    problems = {text: category for own in found.values() for text, category in own.items()}
    for text, category in problems.items():
        labels = [label for label, own in found.items() if text in own]
        yield (text if len(labels) == len(found) else f"{', '.join(labels)}: {text}"), category


def few_units_notes(design: Design) -> list[str]:
    """Return what must be said of the curves of strata that lie in a few independent units."""
    sandwich, strata = design.sandwich, design.strata
    if (
        sandwich is None
        or strata is None
        or not (few_units := sandwich.strata_with_few_units(design.rows)).any()
    ):
        return []
    return [
        f"Strata {format_list(strata[few_units])} have in effect fewer than {MIN_STRATUM_UNITS} "
        f"{sandwich.label} each, too few for a robust variance of their baselines. The limits of "
        "their curves therefore add the model-based variance, which is right only if the model "
        "holds within a stratum. The coefficients' standard errors are still robust."
    ]
