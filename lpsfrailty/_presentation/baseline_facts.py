"""The lines of a summary that describe a baseline hazard."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._hazard.structure import COMMON
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.baseline_warnings import describe_interval
from lpsfrailty._reporting.formatting import format_range

_MAX_NAMED_STEPS = 3


def baseline_facts(part: Analysis) -> Iterator[tuple[str, str]]:
    """Yield the rule for ties of a step baseline, or the make-up of a smooth one."""
    if not part.fit.has_smooth_baseline:
        yield "Ties", part.fit.estimator.capitalize()
        return
    submodel = part.spline_submodel
    if description := submodel.fit.settings.method.description:
        yield "Method", description
    else:
        yield "Resolution", _resolution(submodel)
    yield "Baseline", _smoothness(submodel)
    yield from _step_facts(submodel)
    yield from _start_facts(submodel)


def _resolution(submodel: SplineSubmodel) -> str:
    """Say to what unit the times are taken to be rounded."""
    lattice, rows = submodel.structure.clock.lattice, submodel.design.rows
    if not lattice.resolution:
        return "0; times are taken as exact"
    source = "found from the data" if submodel.fit.settings.resolution is None else "as given"
    text = f"{lattice.resolution:.6g}, {source}; times are taken as rounded to this unit"
    if rounded := round(rows.weight[rows.event & ~lattice.contains(rows.stop)].sum()):
        subject = "1 event time was" if rounded == 1 else f"{rounded:,} event times were"
        text += f", and {subject} rounded up to it"
    return text


def _smoothness(submodel: SplineSubmodel) -> str:
    structure = submodel.structure
    n_strata = len(structure.baselines)
    edf = f"{submodel.edf[:n_strata].sum():.2f} effective df"
    in_all = " in all" if n_strata > 1 else ""
    n_splines = format_range(
        [baseline.stratum_curve.basis.size for baseline in structure.baselines], "d"
    )
    lambdas = (
        submodel.lambdas[:n_strata].tolist()
        if structure.has_separate_baselines
        else [submodel.smoothing]
    )
    if submodel.fit.settings.smoothing is not None:
        source = "from the smoothing given"
    else:
        source = "the fewest allowed" if submodel.binding_floor else "set by the data"
    return f"{edf}{in_all}, {source} ({n_splines} splines, lambda {format_range(lambdas, '.3g')})"


def term_smoothness_facts(submodel: SplineSubmodel) -> list[tuple[str, str]]:
    """Name the pspline and tvc terms whose smoothness was not set by the data."""
    facts = []
    for term in submodel.terms_smoothed_by_prior:
        simplest = "constant" if term in submodel.design.varying else "straight line"
        text = f"For {term} a {simplest} fits as well as a curve, so lambda is set by the prior."
        facts.append(("Smoothness", text))
    return facts


def _step_facts(submodel: SplineSubmodel) -> Iterator[tuple[str, str]]:
    """Name the most important steps by which the baseline leaves its smooth curve."""
    curves = map(submodel.structure.curve, range(COMMON, submodel.design.rows.n_strata))
    steps = np.vstack([curve.steps[curve.steps[:, 1] > 0] for curve in curves])
    if not len(steps):
        return
    named = steps[np.argsort(-steps[:, 2], kind="stable")][:_MAX_NAMED_STEPS]
    named = named[np.argsort(named[:, 0], kind="stable")]
    *first, last = dict.fromkeys(describe_interval(submodel, *step) for step in named[:, :2])
    text = " and ".join(filter(None, [", ".join(first), last]))
    if unnamed := len(steps) - len(named):
        text += f", and in {unnamed} more {'place' if unnamed == 1 else 'places'}"
    yield "Steps", f"{len(steps)}, where the hazard leaves its smooth curve {text}"
    if unnamed:
        yield (
            "Curves",
            "follow the times as recorded. If events were only found at visits, fit them as "
            "interval-censored",
        )


def _start_facts(submodel: SplineSubmodel) -> Iterator[tuple[str, str]]:
    """Say so if the survival curves do not start from 1 at time 0."""
    structure, rows = submodel.structure, submodel.design.rows
    entries = [baseline.entry for baseline in structure.baselines]
    if max(entries) > 0:
        first_entry = format_range(entries, ".6g")
        yield "Curves", f"are conditional on survival to the first entry, at {first_entry}"
    if any(baseline.origin < baseline.entry for baseline in structure.baselines):
        at_zero = rows.event & (structure.clock.lattice.ceil(rows.stop) == 0)
        count = round(rows.weight[at_zero].sum())
        yield "Time 0", f"{count:,} of the events are at time 0, so survival starts below 1"
