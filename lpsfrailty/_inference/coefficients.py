"""The regression coefficients of one hazard, with their uncertainty."""

from dataclasses import replace

import numpy as np

from lpsfrailty._errors import DataError, warn
from lpsfrailty._fit.contrast_profile import ContrastProfile, contrast_profiles
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import format_list
from lpsfrailty._numerics.estimate import Estimate

_TOO_NARROW = 0.85
"""A profile interval narrower than this share of the default one has missed some uncertainty."""


def coefficients(submodel: Submodel[Fit]) -> Estimate:
    """Return the log hazard ratios, in the order of ``submodel.design.names``.

    One whose likelihood is monotone takes its limits and its test from its profile.
    """
    identity = np.eye(len(submodel.coefficients))
    found = submodel.fit.uncertainty.contrast(submodel, identity)
    profiles = _profiles(submodel, every=False) if submodel.monotone.any() else {}
    return Estimate(submodel.coefficients, np.diag(found.covariance), found.df, profiles=profiles)


def profiled_coefficients(submodel: Submodel[Fit], alpha: float) -> Estimate:
    """Return the log hazard ratios with profile limits, and warn where those are too narrow."""
    fit = submodel.fit
    fit.require_model_errors("A profile likelihood", "Leave out method=.")
    if not fit.converged:
        raise DataError(
            "The fit did not converge, so it has no profile likelihood. Simplify the model, and "
            "fit it again."
        )
    default = coefficients(submodel)
    profiled = replace(default, profiles=_profiles(submodel, every=True))
    (_, lower, upper), margin = profiled.band(alpha), default.margin(alpha)
    narrow = (upper - lower < _TOO_NARROW * 2 * margin) & ~submodel.monotone
    if (narrow := narrow & np.isfinite(default.df)).any():
        warn(
            f"The profile limits of {format_list(np.array(submodel.design.names)[narrow])} are "
            "probably too narrow. They make no allowance for few clusters. Prefer the default "
            "limits, which do."
        )
    return profiled


def _profiles(submodel: Submodel[Fit], every: bool) -> dict[int, ContrastProfile]:
    first = submodel.coefficient_positions.start
    gradients = np.eye(len(submodel.coefficients), len(submodel.fit.parameters), first)
    return contrast_profiles(submodel, gradients, submodel.coefficients, every=every)
