"""The summary's lines on the baseline hazard."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.lps import LPSFit


def _span(values: list[float], form: str) -> str:
    low, high = (format(value, form) for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def baseline_facts(fit: LPSFit) -> Iterator[tuple[str, str]]:
    """Yield the lines that describe the baseline."""
    bases, rows, settings = fit.structure.baselines, fit.design.rows, fit.settings
    if settings.method == "paper":
        yield "Method", "the paper's equations"
    edf, smoothing = fit.posterior.edf[: len(bases)], np.exp(fit.posterior.log_lambda[: len(bases)])
    text = f"{edf.sum():.2f} effective degrees of freedom{' in all' * (len(bases) > 1)}"
    text += f"; {_span([basis.size for basis in bases], 'd')} splines, lambda "
    text += "fixed at " * (settings.smoothing is not None)
    yield "Baseline", text + _span(smoothing.tolist(), ".3g")
    if max(entries := [basis.entry for basis in bases]) > 0:
        yield "Curves", f"conditional on survival to the first entry, at {_span(entries, '.6g')}"
    if any(basis.origin < basis.entry for basis in bases):
        instant = round(rows.weight[rows.event & (rows.stop == 0)].sum())
        yield "Time 0", f"has {instant:,} of the events, so survival starts below 1"
