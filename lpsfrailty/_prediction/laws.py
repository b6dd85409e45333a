"""The law of each row's frailty, and the bands that follow from it.

This is the only part of prediction that knows how the fit models heterogeneity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lpsfrailty._errors import FormulaError
from lpsfrailty._families import Gamma
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.evidence import Evidence
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.mixing import LaplaceMixing, Mixing, NodeMixing, Unmixed
from lpsfrailty._prediction.own import OwnFrailties

_NODES = 200  # the most that the fit would use, so that all clusters get as many


def log_band(value: Array, margin: Array) -> Array:
    """Return a positive value with limits that are symmetric in its log, along a first axis."""
    ratio = np.divide(margin, value, out=np.zeros_like(value), where=value > 0)
    factor = np.exp(np.minimum(np.nan_to_num(ratio), 500))
    return np.array([value, value / factor, value * factor])


def on_scale(hazard: Array, kind: str) -> Array:
    """Turn the band of a cumulative hazard into that of survival or risk, if asked."""
    if kind == "survival":
        return np.exp(-hazard[[0, 2, 1]])
    return -np.expm1(-hazard) if kind == "risk" else hazard


def holding(estimate: Array, limits: Array) -> Array:
    """Return a band, stretched to hold an estimate that took the parameters as known."""
    held = np.where(np.isinf(estimate), limits, estimate)
    return np.array([estimate, np.minimum(limits[0], held[0]), np.maximum(limits[1], held[1])])


def log_gradient(values: Values) -> Array:
    """Return the gradient of the log, and 0 where the value is."""
    return values.gradient / np.where(values.value > 0, values.value, np.inf)[..., None]


@dataclass(frozen=True)
class Law:
    """The frailty of some rows. Hazards that come in are at U = 1, and are consumed.

    Limits are those of the averaged curve, or with ``own`` those of the cluster's curve
    itself: see ``OwnFrailties.factors``.
    """

    mixing: Mixing
    covariance: DeltaMethod
    quantile: float
    own: Callable[[Array], Array] | None = None

    def after(self, hazard: Values) -> "Law":
        """Return the law among those who survive a hazard."""
        return replace(self, mixing=self.mixing.after(hazard))

    def margin(self, gradient: Array) -> Array:
        """Return half the width of an interval, by the delta method."""
        return self.covariance(gradient, self.quantile)

    def expected_events(self, hazard: Values) -> Values:
        """Return the mean count of a process whose rate is U times the hazard."""
        nothing = Values(0 * hazard.value[:, :1], 0 * hazard.gradient[:, :1])
        log_mean, slope = self.mixing.log_mean(nothing)
        if np.isinf(log_mean).any():
            raise FormulaError(
                "Under the positive stable frailty the population's mean number of events is "
                "infinite. Use another distribution, or a cluster's own curve."
            )
        gradient = hazard.gradient + hazard.value[:, :, None] * slope
        return Values(np.exp(log_mean) * hazard.value, np.exp(log_mean)[:, :, None] * gradient)

    def band(self, hazard: Values, kind: str) -> Array:
        """Return any kind but the hazard with its limits, as (3, rows, times)."""
        average = self.expected_events if kind == "expected_events" else self.mixing.cumulative
        if self.own is None:
            value, gradient = average(hazard)
            return on_scale(log_band(value, self.margin(gradient)), kind)
        limits = hazard.value * self.own(log_gradient(hazard))
        return on_scale(holding(average(hazard).value, limits), kind)


def has_own_limits(fit: LPSFit) -> bool:
    """Whether a cluster's limits allow for everything; the paper's take its frailty as known."""
    return fit.settings.method != "paper"


class Laws:
    """Hands out laws: the population's, U = 1, or those of the clusters in ``evidence``."""

    def __init__(self, fit: LPSFit, quantile: float, evidence: Evidence | None = None) -> None:
        self._fit, self._quantile, self._evidence, self._own = fit, quantile, evidence, None
        self._margins = DeltaMethod(fit)
        self.width = 0
        """The most terms that one value of a cluster's curve needs."""
        if evidence is not None:
            most = 0 if isinstance(fit.family, Gamma) else int(evidence.events.max())
            self.width = max(most, _NODES * bool(len(evidence.gaps.owner)))
            self._own = OwnFrailties(fit, evidence, quantile) if has_own_limits(fit) else None

    def conditional(self, columns: Array) -> Law:
        """Return U = 1, for gradients in the parameters ``columns``."""
        if not np.array_equal(columns, self._margins.columns):
            self._margins = DeltaMethod(self._fit, columns)
        return Law(Unmixed(), self._margins, self._quantile)

    def marginal(self, columns: Array) -> Law:
        """Return the population's law."""
        law = self.conditional(columns)
        return (
            replace(law, mixing=self._population(columns))
            if self._fit.frailty_parameter > 0
            else law
        )

    def of_clusters(self, clusters: Array, columns: Array) -> Law:
        """Return the law given each row's cluster; ``columns`` must list every parameter."""
        own = partial(self._own.factors, clusters, columns=columns) if self._own else None
        law = replace(self.conditional(columns), own=own)
        return (
            replace(law, mixing=self._given(clusters, columns))
            if self._fit.frailty_parameter > 0
            else law
        )

    def _population(self, columns: Array) -> LaplaceMixing:
        return LaplaceMixing(self._fit.family, self._fit.frailty_parameter, int(np.argmax(columns)))

    def _given(self, clusters: Array, columns: Array) -> Mixing:
        evidence, fit = self._evidence, self._fit
        assert evidence is not None
        closed = self._population(columns)._replace(
            events=evidence.events[clusters, None],
            hazard=evidence.hazard[clusters, None],
            hazard_gradient=evidence.gradient[np.ix_(clusters, columns)][:, None],
        )
        owner = evidence.gaps.owner
        rows = np.flatnonzero(owner.searchsorted(clusters) < owner.searchsorted(clusters, "right"))
        if not len(rows):
            return closed
        distinct, which = np.unique(clusters[rows], return_inverse=True)
        found = evidence.take(distinct).on_nodes(
            fit.family, fit.frailty_parameter, np.ones(len(distinct)), _NODES
        )
        return NodeMixing(closed, rows, found.frailty[which], np.log(found.weights)[which])
