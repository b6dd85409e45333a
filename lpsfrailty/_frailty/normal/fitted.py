"""Fitted normal random effects: their covariances, and what the data say of each effect."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from lpsfrailty._data.random_terms import covariances, parameter_slices
from lpsfrailty._errors import ConvergenceWarning, warn
from lpsfrailty._fit.fit import Problem
from lpsfrailty._fit.frailty import NO_MAXIMUM, FittedFrailty, FrailtyParameter
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.variance_average import AveragedPosterior
from lpsfrailty._frailty.normal.average import multilevel_average
from lpsfrailty._frailty.normal.cells import SLIGHT_ERROR
from lpsfrailty._frailty.normal.checks import doubtful_variances
from lpsfrailty._frailty.normal.laplace import EffectsIntegral
from lpsfrailty._frailty.normal.model import NormalEffects
from lpsfrailty._frailty.normal.modes import ConditionalModes, conditional_modes
from lpsfrailty._frailty.normal.parameters import (
    Correlation,
    MultilevelSharedVariance,
    NormalVariance,
)
from lpsfrailty._frailty.normal.predictor import NormalEffectsPredictor
from lpsfrailty._numerics import Array


class FittedNormalEffects(FittedFrailty[LPSFit]):
    """Normal effects, beside any shared frailty."""

    @property
    def model_name(self) -> str:
        return "multilevel"

    @property
    def model(self) -> NormalEffects:
        """The frailty model, for further passes over the data."""
        model = self.fit.likelihood.frailty
        assert isinstance(model, NormalEffects)
        return model

    @property
    def covariance_parameters(self) -> Array:
        """The standard deviations and the correlations' angles of every term."""
        return self.fit.parameters[self.fit.submodels[0].positions.stop : -1]

    @cached_property
    def covariances(self) -> list[Array]:
        """The covariance matrix of one group's effects, for each random term."""
        return covariances(self.fit.design.rows.random_terms, self.covariance_parameters)

    @cached_property
    def components(self) -> dict[str, NormalVariance | MultilevelSharedVariance]:
        """Every variance by name, from the term with the fewest groups to that with the most."""
        fit, design = self.fit, self.fit.design
        found: list[tuple[int, NormalVariance | MultilevelSharedVariance]] = []
        if design.clusters is not None:
            found.append((len(design.clusters), MultilevelSharedVariance(fit)))
        for index, term in enumerate(design.rows.random_terms):
            found += [(term.size, NormalVariance(fit, index, k)) for k in range(term.width)]
        return {each.name: each for _, each in sorted(found, key=lambda item: item[0])}

    @cached_property
    def parameters(self) -> dict[str, FrailtyParameter[LPSFit]]:
        terms = self.fit.design.rows.random_terms
        correlations = [
            Correlation(self.fit, index, pair, entry)
            for index, (term, where) in enumerate(zip(terms, parameter_slices(terms), strict=True))
            for entry, pair in enumerate(term.pairs, where.start + term.width)
        ]
        return {**self.components, **{each.name: each for each in correlations}}

    @cached_property
    def predictor(self) -> NormalEffectsPredictor:
        return NormalEffectsPredictor(self.fit)

    def notes(self) -> list[str]:
        return doubtful_variances(self.fit.design)

    def problems(self) -> Iterator[Problem]:
        """Yield a warning if the integral neglects links that may matter."""
        if (error := self.model.cells.loop_error) > SLIGHT_ERROR:
            design = self.fit.design
            yield (
                f"{design.random_terms[0].name!r} and {design.cluster_name!r} link too many groups "
                "for the exact computation. The approximation in its place may move the estimates, "
                f"above all the variances, by about {error:.1f} standard errors. To avoid it, "
                "merge groups, or fit parts of the data that share few groups separately.",
                ConvergenceWarning,
            )

    def averaged_posterior(self) -> AveragedPosterior | None:
        with self.fit.refitting():
            found = multilevel_average(self)
            if found is None or np.isfinite(found.variance_slope).all():
                return found
        warn(
            "The limits and p-values take the variances as known, so with few groups the "
            f"intervals are too narrow and the p-values too small. This is because {NO_MAXIMUM}",
            ConvergenceWarning,
        )
        return None

    @cached_property
    def integral(self) -> EffectsIntegral:
        """The integral over the effects, at the estimates."""
        with self.fit.threads():
            return self.model.evaluate(self.fit.likelihood.hazards, self.fit.parameters)[2]

    @cached_property
    def effects(self) -> ConditionalModes:
        """What the data say of every effect."""
        fit, model, hazards = self.fit, self.model, self.fit.likelihood.hazards
        with fit.threads():
            states, exposure, found = model.evaluate(hazards, fit.parameters)
            derivatives = model.hazard_derivatives(states, exposure, found, hazards.size)
            values = fit.parameters[hazards.size :]
            moves = derivatives.of_effects, derivatives.of_clusters
            return conditional_modes(model, exposure, values, found, *moves)
