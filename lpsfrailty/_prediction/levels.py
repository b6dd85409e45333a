"""The law of a row's frailty when there are several levels.

Effects of unseen groups are averaged over their population, and those of seen groups over their
posterior. Together they are one normal variable, beside the exact term's frailty.
"""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from lpsfrailty._data.random_terms import places
from lpsfrailty._data.rows import Predictors
from lpsfrailty._families import Family
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._frailty.normal.model import level_direction
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.hazards import Values
from lpsfrailty._prediction.laws import Law
from lpsfrailty._prediction.seen import loading_matrix, own_factors, seen_effects

_hermite = cache(special.roots_hermitenorm)


class NormalMixing(NamedTuple):
    """A frailty times exp(``shift``), on nodes of shape (rows, 1, nodes).

    At each node the frailty has met ``events`` and ``hazard``. ``by_variance`` is the shifts'
    derivative in their variance, and ``by_spread`` that variance's gradient, which fills the
    columns before ``v_column``. ``survived`` is a hazard that is conditioned on.
    """

    family: Family
    frailty_parameter: float
    frailty_column: int
    shift: Array
    log_weights: Array
    events: Array
    hazard: Array
    by_variance: Array
    by_spread: Array
    survived: Values | None = None

    def cumulative(self, hazard: Values) -> Values:
        after = self._log_moment(hazard, 0)
        before = self._log_moment(Values(0 * hazard.value[:, :1], 0 * hazard.gradient[:, :1]), 0)
        value = np.where(hazard.value > 0, np.maximum(before.value - after.value, 0), 0)
        return Values(value, before.gradient - after.gradient)

    def log_mean(self, hazard: Values) -> Values:
        top, bottom = self._log_moment(hazard, 1), self._log_moment(hazard, 0)
        value = top.value - bottom.value
        if not self.family.finite_mean:
            value[self._total(hazard).value + self.hazard[:, :, 0] == 0] = np.inf
        return Values(value, top.gradient - bottom.gradient)

    def after(self, hazard: Values) -> "NormalMixing":
        return self._replace(survived=self._total(hazard))

    def _total(self, hazard: Values) -> Values:
        if self.survived is None:
            return hazard
        return Values(hazard.value + self.survived.value, hazard.gradient + self.survived.gradient)

    def _log_moment(self, hazard: Values, power: int) -> Values:
        """Return log E[W^power exp(-W H)], where W is the whole multiplier of the hazard."""
        value, gradient = self._total(hazard)
        factor = np.exp(self.shift)
        added = np.minimum(value[:, :, None] * factor, 1e250)
        prior, _, prior_v = self._terms(self.events, self.hazard)
        log_terms, by_hazard, by_frailty_parameter = self._terms(
            self.events + power, self.hazard + added
        )
        log_terms = log_terms - prior + self.log_weights + power * self.shift
        total = special.logsumexp(log_terms, axis=2)
        weights = np.exp(log_terms - total[:, :, None])
        slope = np.where(value > 0, (weights * by_hazard * factor).sum(axis=2), 0)
        gradient = gradient * slope[:, :, None]
        by_variance = weights * (power + np.nan_to_num(by_hazard * added)) * self.by_variance
        spread = slice(self.frailty_column - self.by_spread.shape[2], self.frailty_column)
        gradient[:, :, spread] = by_variance.sum(axis=2, keepdims=True) * self.by_spread
        gradient[:, :, self.frailty_column] = (weights * (by_frailty_parameter - prior_v)).sum(
            axis=2
        )
        return Values(total, gradient)

    def _terms(self, events: Array, hazard: Array) -> list[Array]:
        events, hazard = np.broadcast_arrays(events, hazard)
        terms = self.family.log_derivative(events.ravel(), hazard.ravel(), self.frailty_parameter)
        return [
            term.reshape(hazard.shape)
            for term in (terms.value, terms.by_hazard, terms.by_parameter)
        ]


@dataclass(frozen=True)
class SeenLaw(Law):
    """Limits where only some groups are seen: their log effect is one more uncertain parameter.

    A curve's derivative in it is that along the baseline's ``level``.
    """

    level: Array | None = None
    gradient: Array | None = None
    variance: Array | None = None

    def margin(self, gradient: Array) -> Array:
        assert self.level is not None and self.gradient is not None and self.variance is not None
        slope = gradient @ self.level
        known = super().margin(gradient + slope[:, :, None] * self.gradient[:, None])
        return np.hypot(known, self.quantile * slope * np.sqrt(self.variance)[:, None])


def _unseen(fit: MultilevelFit, predictors: Predictors, groups: Array) -> tuple[Array, Array]:
    """Return the variance of each row's unseen effects, and its gradient in the spread."""
    assert predictors.slopes is not None
    terms, variance, gradients = fit.design.rows.random_terms, np.zeros(len(groups)), []
    for k, (term, where) in enumerate(zip(terms, places(terms), strict=True)):
        values = term.values(predictors.slopes) * (groups[:, k, None] < 0) * np.sqrt(term.typical)
        variance += np.einsum("ij,jk,ik->i", values, fit.covariances[k], values)
        jacobian = term.jacobian(fit.posterior.spread[where])
        gradients.append(np.einsum("ij,pjk,ik->ip", values, jacobian, values))
    return variance, np.hstack(gradients)


def wholly_seen(fit: MultilevelFit, groups: Array, cluster: Array) -> Array:
    """Flag the rows that have no group left to average over."""
    return (groups >= 0).all(axis=1) & ((cluster >= 0) | (fit.design.clusters is None))


def law_of_rows(
    fit: MultilevelFit, plain: Law, predictors: Predictors, cluster: Array | None, columns: Array
) -> Law:
    """Mix the law at U = 1. Only with a ``cluster`` for each row, or -1, are any groups seen."""
    assert predictors.groups is not None
    count, groups = len(predictors), predictors.groups
    groups = np.full_like(groups, -1) if cluster is None else groups
    variance, by_spread = _unseen(fit, predictors, groups)
    events, (mean, hazard, tie), law = np.zeros(count, dtype=np.int64), np.zeros((3, count)), plain
    if cluster is not None:
        seen = seen_effects(fit, loading_matrix(fit, predictors), cluster)
        mean, events, hazard, tie = seen.mean, seen.events, seen.hazard, seen.tie
        variance = variance + seen.variance
        level = np.zeros(len(fit.posterior.covariance))
        level[: fit.structure.size] = level_direction(fit.structure)
        parts = level[columns], seen.gradient[:, columns], np.maximum(seen.shared + seen.own, 0)
        law = SeenLaw(plain.mixing, plain.covariance, plain.quantile, None, *parts)
        if wholly_seen(fit, groups, cluster).all():
            law = replace(
                plain, own=partial(own_factors, fit, seen, plain.quantile, columns=columns)
            )
    nodes, weights = _hermite(20 if variance.max() < 1 else 60)
    deviation = np.sqrt(np.maximum(variance, 1e-12))[:, None, None]
    mixing = NormalMixing(
        family=fit.family.at(fit.frailty_parameter),
        frailty_parameter=fit.frailty_parameter,
        frailty_column=int(np.argmax(columns)),
        shift=mean[:, None, None] + deviation * nodes,
        log_weights=np.log(weights / weights.sum()),
        events=events[:, None, None],
        hazard=hazard[:, None, None] * np.exp(tie[:, None, None] / deviation * nodes),
        by_variance=nodes / (2 * deviation),
        by_spread=by_spread[:, None],
    )
    return replace(law, mixing=mixing)
