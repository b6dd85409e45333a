"""The record of a fit with several levels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lpsfrailty._data.random_terms import INTERCEPT, covariances, places
from lpsfrailty._errors import ConvergenceWarning, FormulaError, warn
from lpsfrailty._families import FLOOR
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._frailty.normal.cells import first_effects
from lpsfrailty._frailty.normal.holder import EXACT, Holder, Peak
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._frailty.normal.model import MultilevelLikelihood
from lpsfrailty._numerics import Array


class Component(NamedTuple):
    """The variance of a ``column`` of a normal ``term``, at ``entry`` of the spread.

    All three are ``EXACT`` for the term that is integrated exactly. If ``centred``, an intercept
    with correlated slopes is taken at their covariates' means, and not at 0.
    """

    term: int
    column: int
    entry: int
    centred: bool = False


EXACT_TERM = Component(EXACT, EXACT, EXACT)
NO_MAXIMUM = (
    "no maximum of the likelihood was found at nearby variances, as when groups have too few "
    "events or a slope's covariate has extreme values. Simplify the random terms."
)


class Effects(NamedTuple):
    """The normal effects given the data, and the summed hazard of each exact cluster.

    ``covariance`` takes the parameters as known, and ``sensitivity`` is the mean's gradient in
    them. The log of ``hazard`` has the gradients ``by_effect`` and ``by_parameter``.
    """

    mean: Array
    covariance: Any
    sensitivity: Array
    hazard: Array
    by_effect: Any
    by_parameter: Array


@dataclass(eq=False)
class MultilevelFit(LPSFit):
    """A fit with normal effects. ``v`` is that of the exact term, and 0 if there is none."""

    @property
    def n_parameters(self) -> float:
        return super().n_parameters + len(self.posterior.spread)

    @property
    def likelihood(self) -> MultilevelLikelihood:
        """The likelihood, for further passes over the data."""
        assert isinstance(self.objective.likelihood, MultilevelLikelihood)
        return self.objective.likelihood

    @cached_property
    def components(self) -> dict[str, Component]:
        """Every variance by name, from the term with the fewest groups to that with the most."""
        design, found = self.design, []
        if design.clusters is not None:
            found.append((len(design.clusters), design.cluster_name, EXACT_TERM))
        for t, (level, where) in enumerate(
            zip(design.random_terms, places(design.rows.random_terms), strict=True)
        ):
            found += [
                (len(level.labels), name, Component(t, k, where.start + k))
                for k, name in enumerate(level.components)
            ]
        return {name: part for _, name, part in sorted(found, key=lambda item: item[0])}

    @cached_property
    def covariances(self) -> list[Array]:
        """That of each normal term's effects."""
        return covariances(self.design.rows.random_terms, self.posterior.spread)

    def variance(self, part: Component) -> float:
        """Return a component's estimate; the exact term's is v."""
        if part.term == EXACT:
            return self.frailty_parameter
        own = self._recoding(part)[part.column]
        return max(float(own @ self.covariances[part.term] @ own), 0.0)

    @cached_property
    def centred_components(self) -> list[Component]:
        """The variances, in a form that does not depend on the origin of any covariate."""
        return [part._replace(centred=True) for part in self.components.values()]

    def _recoding(self, part: Component) -> Array:
        """Return the matrix from a group's effects to those that the component speaks of."""
        rows = self.design.rows
        term, slopes = rows.random_terms[part.term], rows.predictors.slopes
        matrix = np.eye(term.width)
        if part.centred and term.pairs and term.columns[0] == INTERCEPT:
            assert slopes is not None
            matrix[0] = np.average(term.values(slopes), axis=0, weights=rows.weight)
        return matrix

    def direction(self, part: Component) -> Array:
        """Return w, such that a unit more of a normal component adds w w' to its covariance."""
        return np.linalg.inv(self._recoding(part))[:, part.column]

    def require_frailty(self, what: str) -> None:
        if self.design.clusters is None:
            raise FormulaError(
                f"{what} describes a shared frailty, but all this model's effects are normal. "
                "Use variance_components() or random_effects(term)."
            )

    @cached_property
    def integral(self) -> EffectsIntegral:
        """The integral over the effects, at the estimates."""
        with self.threads():
            return self.likelihood.at_parameters(self.posterior.parameters, self.frailty_parameter)[
                2
            ]

    def effects_of(self, part: Component) -> Array:
        """Return the places of a normal component's effects among all."""
        terms = self.design.rows.random_terms
        first, last = first_effects(terms)[part.term :][:2]
        return np.arange(first + part.column, last, terms[part.term].width)

    def precisions(self, part: Component, given: bool = False) -> Array:
        """Return one over the variance of each group's effect as its own data estimate it.

        That is the component's variance plus noise; or, ``given`` the group's other effects, what
        its correlations with them leave of it.
        """
        if part.term == EXACT:
            events = self.design.rows.cluster_events
            return events / (1 + self.frailty_parameter * events)
        term, direction = self.design.rows.random_terms[part.term], self.direction(part)
        own = self.effects_of(part)[:, None] - part.column + np.arange(term.width)
        cells, precision = self.likelihood.cells, self.integral.precision
        if term.pairs and not given:
            parts = [part._replace(column=k) for k in range(term.width)]
            root = np.array([self.direction(p) * np.sqrt(self.variance(p)) for p in parts])
            change = [0 * covariance for covariance in self.covariances]
            change[part.term] = root.T @ root - self.covariances[part.term]
            product = cells.blocks.product(precision, cells.prior(change))
            precision = cells.blocks.solve_shifted(product, precision)
        where = cells.blocks.position(own[:, :, None], own[:, None])
        return precision[where] @ direction @ direction * term.typical

    @cached_property
    def effects(self) -> Effects:
        """What the data say of every effect."""
        likelihood, cells = self.likelihood, self.likelihood.cells
        with self.threads():
            states, exposure, found = likelihood.at_parameters(
                self.posterior.parameters, self.frailty_parameter
            )
            derived = likelihood.derivatives(states, exposure, found, np.zeros((0, len(exposure))))
            point = np.append(self.posterior.spread, self.frailty_parameter)
            more = np.zeros((len(found.effects), len(point)))
            for k, (step, other) in likelihood.neighbours(exposure, point).items():
                more[:, k] = (other.effects - found.effects) / step
        hazard: Array
        hazard, by_effect, sums = np.zeros(0), None, derived.of_clusters
        if cells.cluster is not None:
            hazard = np.bincount(cells.cluster, found.hazard)
            by_effect = cells.merged.matrix(found.merged.data / hazard[cells.merged.row])
        sensitivity = np.hstack([derived.of_effects, more])
        covariance = cells.blocks.as_sparse(found.covariance)
        return Effects(
            found.effects, covariance, sensitivity, hazard, by_effect, sums / hazard[:, None]
        )

    def holder(self, entry: int) -> Holder:
        """Return the profile in one entry of the spread, or in v."""
        if entry not in self._holders:
            posterior, objective = self.posterior, self.objective
            frailty_parameter = (
                0.0 if self.design.clusters is None else max(self.frailty_parameter, FLOOR)
            )
            peak = Peak(
                objective.prior.working(posterior.parameters),
                frailty_parameter,
                posterior.log_lambda,
            )
            self._holders[entry] = Holder(objective, peak, entry)
        return self._holders[entry]

    @cached_property
    def _holders(self) -> dict[int, Holder]:
        return {}

    def warn_if_lost(self, values: Any, what: str, subject: Component | str) -> None:
        """Say why a further search gave NaN, unless the fit itself has warned."""
        if self.converged and np.isnan(values).any():
            names = {part: name for name, part in self.components.items()}
            name = subject if isinstance(subject, str) else names[subject]
            warn(f"{what} of {name!r} is NaN: {NO_MAXIMUM}", ConvergenceWarning)

    def limits_of(self, part: Component, quantile: float) -> tuple[float, float]:
        """Return a component's profile limits; NaN, with a warning, where the search fails."""
        limits = self.quiet_limits_of(part, quantile)
        self.warn_if_lost(limits, "A limit for the variance", part)
        return limits

    def quiet_limits_of(self, part: Component, quantile: float) -> tuple[float, float]:
        """Return the same, for a caller that reports a failure in its own terms."""
        if (part, quantile) not in self._component_limits:
            self._component_limits[part, quantile] = self._profiled(part, quantile)
        return self._component_limits[part, quantile]

    @cached_property
    def _component_limits(self) -> dict[tuple[Component, float], tuple[float, float]]:
        return {}

    def _profiled(self, part: Component, quantile: float) -> tuple[float, float]:
        limits, estimate, unit = (np.nan, np.nan), self.variance(part), 1.0
        error, precision = self.frailty_parameter_error, self.precisions(part)
        if part.term != EXACT:
            unit = float(self.design.rows.random_terms[part.term].scale[part.column]) ** 2
            at = self.structure.size + part.entry
            error = 2 * np.sqrt(estimate * unit * self.posterior.covariance[at, at])
        if self.converged:
            with self.refitting():
                rough = np.sqrt(2 / (precision @ precision)) * unit
                typical = precision.sum() / (precision @ precision) * unit
                shift = float(np.clip(typical - estimate * unit, 1e-3, 0.5))
                found = self.holder(part.entry).variance_limits(quantile, error or rough, shift)
                limits = min(found[0] / unit, estimate), max(found[1] / unit, estimate)
        return limits

    def likelihood_ratio_of(self, part: Component) -> float:
        """Return the statistic against a variance of 0."""
        statistic = np.nan
        if self.converged:
            with self.refitting():
                statistic = (
                    self.holder(part.entry).likelihood_ratio() if self.variance(part) else 0.0
                )
        self.warn_if_lost(statistic, "The test of the variance", part)
        return statistic

    def _profile_limits(self, quantile: float) -> tuple[float, float]:
        return self.limits_of(EXACT_TERM, quantile)

    @cached_property
    def likelihood_ratio(self) -> float:
        return self.likelihood_ratio_of(EXACT_TERM)
