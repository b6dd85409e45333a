"""The summary's words on robust errors and sampling weights."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.base import Fit

_MARGINAL = "The model has no frailty: hazard ratios are marginal (population-averaged)."


def robust_facts(fit: Fit) -> Iterator[tuple[str, str]]:
    """Yield the lines that say how the errors were had, if they are not the model's."""
    if (sandwich := fit.sandwich) is None:
        return
    if (weight := sandwich.sampling) is not None:
        relative, effective = weight / weight.mean(), weight[fit.design.rows.failed].sum()
        span = f"{relative.min():.3g} to {relative.max():.3g} times their mean"
        yield "Sampling weights", f"{span}; worth {effective:,.0f} equally weighted events"
    yield "Errors", f"robust (sandwich), over {sandwich.n_units:,} {sandwich.label}"


def robust_counts(fit: Fit) -> dict[str, int]:
    """Return the clusters that a manuscript's table counts for a model without a frailty."""
    assert fit.sandwich is not None
    return {"Clusters": fit.sandwich.n_clusters} if fit.sandwich.n_clusters else {}


def robust_footnotes(fit: Fit, title: str) -> list[str]:
    """Return what a manuscript's table says of a robust fit."""
    assert fit.sandwich is not None
    notes = [f"{title}, with robust confidence intervals over {fit.sandwich.label}."]
    notes += ["Estimates are weighted, and counts are not."] * (fit.sandwich.sampling is not None)
    return notes + [_MARGINAL] * (fit.design.clusters is None)


def _recurrent(fit: Fit) -> bool:
    rows = fit.design.rows
    return rows.start is not None and bool(np.any(rows.subjects.after_event & rows.event))


def robust_notes(fit: Fit) -> Iterator[str]:
    """Yield how to read a robust fit."""
    assert fit.sandwich is not None
    if fit.design.clusters is not None:
        yield "Hazard ratios are conditional on the frailty (within a cluster)."
        yield "The likelihood-ratio test of the frailty is not robust, and is left out."
        if not fit.frailty_parameter_error:
            yield "The variance is on its boundary, where it has no robust interval."
    else:
        yield _MARGINAL
        if fit.sandwich.n_clusters:
            also = " and the smoothing" * bool(fit.design.smooth_terms)
            yield f"cluster() changes only the errors{also}; for a shared frailty, write frailty()."
    if fit.design.clusters is None and _recurrent(fit):
        yield (
            "For recurrent events the model is of their mean number (kind='expected_events'); its "
            "survival curves also take a subject's events as independent."
        )
    least = fit.robust_df(np.eye(len(fit.coefficients)))[0].min(initial=np.inf)
    reference = f" (the coefficients' by t, on {int(least):,}+ df)" if least < np.inf else ""
    yield f"Limits are robust Wald confidence intervals{reference}."
