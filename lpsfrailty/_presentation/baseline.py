"""The summary's lines on the baseline hazard."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.misfit import stretch
from lpsfrailty._hazard.structure import COMMON

_NAMED_STEPS = 3


def _span(values: list[float], form: str) -> str:
    low, high = (format(value, form) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def baseline_facts(fit: LPSFit) -> Iterator[tuple[str, str]]:
    """Yield the lines that describe the baseline."""
    baselines, rows, settings = fit.structure.baselines, fit.design.rows, fit.settings
    yield ("Method", "the paper's equations") if settings.method == "paper" else _resolution(fit)
    count = len(baselines)
    text = f"{fit.posterior.edf[:count].sum():.2f} effective degrees of freedom"
    text += f"{' in all' * (count > 1)}; {_span([b.own.basis.size for b in baselines], 'd')} "
    lambdas = fit.lambdas[:count].tolist() if fit.structure.separate else [fit.smoothing]
    text += "splines, lambda " + "fixed at " * (settings.smoothing is not None)
    yield "Baseline", text + _span(lambdas, ".3g")
    yield from _steps(fit)
    if max(entries := [baseline.entry for baseline in baselines]) > 0:
        yield "Curves", f"conditional on survival to the first entry, at {_span(entries, '.6g')}"
    if any(baseline.origin < baseline.entry for baseline in baselines):
        instant = rows.event & (fit.structure.clock.lattice.ceil(rows.stop) == 0)
        text = (
            f"has {round(rows.weight[instant].sum()):,} of the events, so survival starts below 1"
        )
        yield "Time 0", text


def _resolution(fit: LPSFit) -> tuple[str, str]:
    lattice, rows = fit.structure.clock.lattice, fit.design.rows
    source = "found from the data" if fit.settings.resolution is None else "as given"
    if not lattice.resolution:
        return "Resolution", "0: times are taken as exact"
    text = f"{lattice.resolution:.6g}, {source}"
    if strays := round(rows.weight[rows.event & ~lattice.holds(rows.stop)].sum()):
        text += f"; {strays:,} event time{'s' * (strays > 1)} rounded up to it"
    return "Resolution", text


def _steps(fit: LPSFit) -> Iterator[tuple[str, str]]:
    """Say where the baseline leaves its smooth curve."""
    curves = map(fit.structure.curve, range(COMMON, fit.design.rows.n_strata))
    steps = np.vstack([curve.steps[curve.steps[:, 1] > 0] for curve in curves])
    if len(steps := steps[np.argsort(-steps[:, 2], kind="stable")]):
        names = [stretch(fit, *step[:2]) for step in steps[:_NAMED_STEPS]]
        more = f"; and {len(steps) - len(names)} more" * (len(steps) > len(names))
        yield "Steps", f"{len(steps)} added to the smooth baseline: {'; '.join(names)}{more}"
        if len(steps) > _NAMED_STEPS:
            text = "follow the times as recorded; for events found at visits, give intervals"
            yield "Curves", text
