"""The notes that explain robust errors and sampling weights."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.fit import Fit
from lpsfrailty._numerics import Array

_MARGINAL = "The model has no frailty: hazard ratios are marginal (population-averaged)."


def robust_footnotes(fit: Fit, subject: str) -> Iterator[str]:
    """Yield the short form, for a manuscript's table or a pool; it opens with ``subject``."""
    assert fit.sandwich is not None
    yield f"{subject}, with robust confidence intervals over {fit.sandwich.label}."
    if fit.sandwich.sampling_weights is not None:
        yield "Estimates are weighted, and counts are not."
    if not fit.frailty.parameters:
        yield _MARGINAL


def robust_summary_notes(fit: Fit, df: Array) -> Iterator[str]:
    """Yield the long form, for a summary whose coefficients have these degrees of freedom."""
    assert fit.sandwich is not None
    design, rows = fit.design, fit.design.rows
    if variances := fit.frailty.variances:
        yield "The likelihood-ratio test of the frailty is not robust, and is left out."
        if any(each.has_model_limits for each in fit.frailty.parameters.values()):
            yield (
                "The frailty is on the edge of its range, where it has no robust interval. Its "
                "limits there are from the model's profile likelihood, and are not robust."
            )
        elif any(np.isnan(variance.limits(1.0)).any() for variance in variances.values()):
            which = "The" if len(variances) == 1 else "A"
            yield f"{which} variance is on the edge of its range, where it has no robust interval."
    else:
        yield _MARGINAL
        if fit.sandwich.n_clusters:
            also = " and the smoothing" if design.smooth_terms else ""
            yield (
                f"cluster() changes only the standard errors{also}; for a shared frailty, write "
                "frailty()."
            )
        if rows.start is not None and np.any(rows.subjects.after_event & rows.event):
            yield (
                "For recurrent events the model describes their mean number "
                "(kind='expected_events'). Its survival curves assume, in addition, that a "
                "subject's events are independent."
            )
    yield "Limits are robust Wald confidence intervals."
    if (fewest := df.min(initial=np.inf)) < np.inf:
        yield (
            f"The coefficients' limits and tests use a t distribution with at least "
            f"{int(fewest):,} degrees of freedom."
        )
