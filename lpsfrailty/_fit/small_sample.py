"""The coefficients' uncertainty, allowing for a frailty variance estimated from few clusters.

The estimate of v is too low, since the coefficients of cluster-level covariates use up
clusters, and it is itself uncertain. So the covariance is moved to the restricted estimate
of v, and each contrast gets Satterthwaite's degrees of freedom.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special

from lpsfrailty._errors import ConvergenceWarning, warn
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.level_slopes import Curvature, with_raised
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import NO_MAXIMUM, MultilevelFit
from lpsfrailty._numerics import Array

_STEP = 0.02
"""The change of v by which slopes are taken, as a share of a cluster's variance."""
_LEAST_DEGREES = 0.5
"""What is left when the covariates use up every cluster: almost nothing is significant."""
_AMPLE = 200
"""With this many clusters for each coefficient, no limit moves by more than about 0.3%."""
_NORMAL = 1e8


class VarianceCorrection(NamedTuple):
    """One frailty variance: the ``rise`` to its restricted estimate, and that one's ``variance``.

    ``before`` and ``after`` are the information on the working coordinates at the fit, and with
    the variance raised by ``change``. ``growth`` is the slope of the coefficients' covariance.
    """

    before: Array
    after: Array
    change: float
    growth: Array
    rise: float = 0.0
    variance: float = 0.0


class SmallSampleCorrection(NamedTuple):
    """The coefficients' adjusted covariance, its ``growth`` with v, and what is known of v.

    ``v_variance`` is that of the restricted estimate, and 0 where nothing is allowed for.
    ``slope`` and ``information`` are those of the log-likelihood in v, at the fit.
    ``sources`` has an entry for each variance that is allowed for.
    """

    covariance: Array
    growth: Array
    v_variance: float = 0.0
    slope: float = 0.0
    information: float = np.inf
    sources: tuple[VarianceCorrection, ...] = ()

    def as_wald(self, ratio: float, growth: float) -> float:
        """Solve a likelihood ratio for the Wald statistic, whose relative ``growth`` is given."""
        growth = max(growth, 1e-100)
        clusters, slack = 2 * self.information / growth**2, -2 * self.slope / growth
        if ratio <= slack:
            return ratio
        return float(slack + clusters * np.expm1(min((ratio - slack) / clusters, 300)))


class Contrast(NamedTuple):
    """The covariance of some linear combinations, with each one's and their joint ``df``."""

    covariance: Array
    df: Array
    joint_df: float


def contrast(fit: Fit, matrix: Array) -> Contrast:
    """Return the uncertainty of ``matrix @ fit.coefficients``, for (contrasts, coefficients).

    One contrast over its error is t on ``df``; the Wald statistic of them all, over their
    rank, is F on ``joint_df``. Infinite degrees of freedom mean the normal and chi-square.
    """
    found = small_sample_correction(fit)
    covariance = matrix @ found.covariance @ matrix.T
    if fit.sandwich:
        return Contrast(covariance, *fit.robust_df(matrix))
    if not (found.v_variance and len(matrix)):
        return Contrast(covariance, np.full(len(matrix), np.inf), np.inf)
    scale = np.sqrt(np.diag(covariance))
    inverse, rank = linalg.pinvh(covariance / np.outer(scale, scale), rtol=1e-12, return_rank=True)
    squares = np.zeros(len(matrix) + 1)
    for source in found.sources:
        growth = matrix @ source.growth @ matrix.T / np.outer(scale, scale)
        relative = inverse @ growth
        own = np.append(np.diag(growth) ** 2, np.sum(relative * relative.T) / rank)
        squares += source.variance * own
    df = 2 / np.maximum(squares, 1 / _NORMAL)
    df[df >= _NORMAL] = np.inf
    return Contrast(covariance, df[:-1], float(df[-1]))


_known: WeakKeyDictionary[Fit, SmallSampleCorrection] = WeakKeyDictionary()


def small_sample_correction(fit: Fit) -> SmallSampleCorrection:
    """Return the allowance, which takes two passes over the data on first use.

    There is none without a frailty or a maximum, nor for the Cox model and the paper's method.
    """
    if fit not in _known:
        found = SmallSampleCorrection(fit.covariance, np.zeros_like(fit.covariance))
        if isinstance(fit, MultilevelFit) and _applies(fit):
            found = _of_levels_or_warn(fit) or found
        elif isinstance(fit, LPSFit) and _applies(fit):
            with fit.refitting():
                found = _work_out(fit) or found
        _known[fit] = found if len(fit.coefficients) else found._replace(v_variance=0.0)
    return _known[fit]


def _applies(fit: LPSFit) -> bool:
    wanted = fit.settings.method != "paper" and fit.settings.small_sample
    random = fit.design.clusters is not None or bool(fit.design.random_terms)
    estimated = random and fit.converged and fit.frailty_parameter < fit.family.ceiling
    return wanted and estimated


def _work_out(fit: LPSFit) -> SmallSampleCorrection | None:
    """Treat ``total`` as a chi-square: the variance of a cluster's observed log hazard.

    That is v plus the noise of the cluster's events, averaged over clusters by precision.
    """
    events = fit.design.rows.cluster_events.astype(float)
    size = _size(fit, events / (1 + fit.frailty_parameter * events))
    if not size.share and fit.frailty_parameter > 0:
        return None
    return _restricted(fit, fit.frailty_parameter, size, _slopes(fit, _STEP * size.total))


def _of_levels_or_warn(fit: MultilevelFit) -> SmallSampleCorrection | None:
    with fit.refitting():
        found = _of_levels(fit)
        if found is None or np.isfinite([found.covariance, found.growth]).all():
            return found
    warn(
        "The limits and p-values take the variances as known, so with few groups they are too "
        f"small: {NO_MAXIMUM}",
        ConvergenceWarning,
    )
    return None


def _of_levels(fit: MultilevelFit) -> SmallSampleCorrection | None:
    """Allow for each variance as for a single one, and add up.

    The adjustment's slope is inverse to the variance given correlated effects, so it is rescaled
    to the whole variance.
    """
    parts = []
    here: Curvature | None = None
    for part in fit.centred_components:
        size, variance = _size(fit, fit.precisions(part)), fit.variance(part)
        if size.share:
            own = here if here and variance else with_raised(fit, part, 0.0)
            change, here = _STEP * size.total, here or own
            there = with_raised(fit, part, change)
            slope = 0.0 if variance else min(own.slope, 0.0)
            adjustment = (here.log_determinant - there.log_determinant) / (2 * change)
            adjustment *= _size(fit, fit.precisions(part, given=True)).total / size.total
            growth = _growth(fit, here.covariance, there.covariance, change)
            source = VarianceCorrection(here.information, there.information, change, growth)
            local = _Slopes(slope, adjustment, source, 0 * growth)
            parts.append(_restricted(fit, variance, size, local))
    if not parts:
        return None
    covariance = fit.covariance + sum(part.covariance - fit.covariance for part in parts)
    growth = np.sum([part.growth * np.sqrt(part.v_variance) for part in parts], axis=0)
    return SmallSampleCorrection(
        covariance, growth, 1.0, 0.0, 1.0, tuple(part.sources[0] for part in parts)
    )


class _Size(NamedTuple):
    total: float
    clusters: float
    share: float


def _size(fit: LPSFit, precision: Array) -> _Size:
    total = float(precision.sum() / (precision @ precision))
    clusters = float(precision.sum()) * total
    # The allowance fades out, so that large fits need no further pass and nothing jumps.
    share = float(np.clip(2 - clusters / (_AMPLE * (len(fit.coefficients) + 2)), 0, 1))
    return _Size(total, clusters, share)


def _growth(fit: LPSFit, before: Array, after: Array, change: float) -> Array:
    """Leave alone the directions whose variance falls, so that no interval narrows."""
    if not len(before):
        return before
    ratios, directions = linalg.eigh(after, before, check_finite=False)
    root = before @ directions * np.sqrt(np.maximum(ratios - 1, 0) / change)
    root = fit.objective.prior.linear.rotation @ root
    return root @ root.T


def _restricted(
    fit: LPSFit, frailty_parameter: float, size: _Size, local: "_Slopes"
) -> SmallSampleCorrection:
    total, clusters, share = size
    degrees = max(clusters - 2 * total * local.adjustment, _LEAST_DEGREES)
    rise = share * max(2 * total**2 * (local.slope + local.adjustment) / degrees, 0)
    restricted = total + rise
    # What relatives leave unexplained of an effect can be less than v.
    variance = restricted**2 * _censored_variance(
        degrees, max(total - frailty_parameter, 0) / restricted
    )
    return SmallSampleCorrection(
        covariance=fit.covariance + local.drift + rise * local.source.growth,
        growth=local.source.growth,
        v_variance=share * variance,
        slope=local.slope,
        information=clusters / (2 * total**2),
        sources=(local.source._replace(rise=rise, variance=share * variance),),
    )


class _Slopes(NamedTuple):
    """Slopes in v of the profile, of its Cox-Reid adjustment, and of the covariance.

    ``drift`` is the covariance due to the estimates' moving with v, where the fit lacks it.
    """

    slope: float
    adjustment: float
    source: VarianceCorrection
    drift: Array


def _slopes(fit: LPSFit, change: float) -> _Slopes:
    objective, point, prior = fit.objective, fit.point, fit.objective.prior
    precision = prior.precision(fit.posterior.log_lambda)
    here = objective.step(point, precision, 0.0, free=False)
    moved = here and objective.at(point.x + here.tangent * change, point.frailty_parameter + change)
    there = moved and objective.step(moved, precision, 0.0, free=False)
    if here is None or moved is None or there is None:
        raise FloatingPointError("There is no maximum at nearby variances.")
    where, rotation = prior.linear_coordinates, prior.linear.rotation
    columns = np.zeros((len(point.x), len(rotation)))
    columns[where] = np.eye(len(rotation))
    before, after = (step.factor.solve(columns)[where] for step in (here, there))
    growth = _growth(fit, before, after, change)
    adjustment = (here.factor.log_determinant() - there.factor.log_determinant()) / (2 * change)
    slope = min(here.slope, 0.0) if fit.frailty_parameter == 0 else 0.0
    curvature = point.information[-1, -1] + point.information[-1, :-1] @ here.tangent
    drift = np.zeros(len(rotation))
    if fit.frailty_parameter == 0 and curvature > 0 and -slope < abs(adjustment):
        # Just inside the boundary v has the variance 1 / curvature. On it, that fades as the
        # likelihood falls more steeply from 0, and is gone once the restricted estimate is 0 too.
        error = np.sqrt(curvature) / (curvature + slope**2) * (1 + slope / abs(adjustment))
        drift = rotation @ here.tangent[where] * error
    if not np.isfinite([adjustment, growth.sum(), drift.sum()]).all():
        raise FloatingPointError("The likelihood is flat in the variance.")
    source = VarianceCorrection(
        point.information[:-1, :-1], moved.information[:-1, :-1], change, growth
    )
    return _Slopes(slope, adjustment, source, np.outer(drift, drift))


def _censored_variance(degrees: float, floor: float) -> float:
    """Return the variance of max(X, floor), where X is a chi-square over its degrees.

    An estimate that stops at 0 varies less than one that does not. Ignoring that would make
    tests far too cautious at small variances.
    """
    shape = degrees / 2
    below = special.gammainc(shape, shape * floor)
    first, second = special.gammaincc([shape + 1, shape + 2], shape * floor)
    return float(floor**2 * below + (1 + 1 / shape) * second - (floor * below + first) ** 2)
