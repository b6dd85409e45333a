"""The summary's words on robust errors and sampling weights."""

from collections.abc import Iterator

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.lps import LPSFit


def robust_facts(fit: Fit) -> Iterator[tuple[str, str]]:
    """Yield the lines that say how the errors were had, if they are not the model's."""
    if (sandwich := fit.sandwich) is None:
        return
    if (weight := sandwich.sampling) is not None:
        relative, effective = weight / weight.mean(), weight[fit.design.rows.failed].sum()
        span = f"{relative.min():.3g} to {relative.max():.3g} times their mean"
        yield "Sampling weights", f"{span}; worth {effective:,.0f} equally weighted events"
    yield "Errors", f"robust (sandwich), over {sandwich.n_units:,} {sandwich.label}"


def robust_notes(fit: Fit) -> Iterator[str]:
    """Yield how to read a robust fit."""
    assert fit.sandwich is not None
    if fit.design.clusters is None:
        yield (
            "The model has no frailty: hazard ratios are marginal (population-averaged), and "
            "cluster() changes only the errors. For a shared frailty, write frailty(id)."
        )
    else:
        yield "Hazard ratios are conditional on the frailty (within a cluster)."
        yield "The likelihood-ratio test of the frailty is not robust, and is left out."
        if not fit.v_error:
            yield "The variance is on its boundary, where it has no robust interval."
    reference = f" (t, {fit.sandwich.n_units - 1:,} df)" if isinstance(fit, LPSFit) else ""
    yield f"Limits are robust Wald confidence intervals{reference}."
    if fit.design.smooth_terms:
        yield "The tests of smooth terms are not robust, and are left out; effect()'s bands are."
