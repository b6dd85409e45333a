"""The estimates behind the tables of the frailty's variances, for one fit or a pool."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._families import Family
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.frailty import frailty_parameter_of, variances
from lpsfrailty._numerics import LIMITS, Array
from lpsfrailty._numerics.estimate import Estimate

_Row = tuple[Sequence[float] | Array, Estimate]
"""A reported estimate with its two limits, and the parameter's estimate from which they come."""


class NamedEstimates(NamedTuple):
    """Estimates with their names, in a list since a pandas index would slow a small summary."""

    names: list[str]
    estimate: Estimate

    def table(self, alpha: float, **columns: list[str]) -> pd.DataFrame:
        """Return ``estimate, lower, upper``, any further columns, and any ``fmi``."""
        table = pd.DataFrame(self.estimate.band(alpha).T, self.names, LIMITS)
        return with_fmi(table.assign(**columns), self.estimate)


def _stacked(rows: dict[str, _Row], alpha: float) -> NamedEstimates:
    """Join rows into one estimate."""
    bands = np.array([band for band, _ in rows.values()], dtype=float).T
    stacked = Estimate.from_limits(bands[0], bands[1:], alpha)
    fractions = [source.missing_information for _, source in rows.values()]
    if fractions[0] is not None:
        stacked = replace(stacked, missing_information=np.ravel(np.array(fractions)))
    return NamedEstimates(list(rows), stacked)


def _heterogeneity(family: Family, band: Array, with_tau: bool) -> dict[str, list[float]]:
    """Carry the frailty parameter's estimate and limits over to each measure of heterogeneity.

    Every measure is monotone in the parameter.
    """

    def measures(value: float) -> dict[str, float]:
        if np.isnan(value):
            return defaultdict(lambda: np.nan)
        found = {"variance": family.variance(value)}
        if with_tau:
            found["kendall_tau"] = family.kendall_tau(value)
        return found | family.conventional_parameter(value)

    estimate, first, second = map(measures, band.tolist())
    return {name: [estimate[name], *sorted((first[name], second[name]))] for name in estimate}


def frailty_measures(
    analysis: Analysis, alpha: float, interval: str | None = None
) -> NamedEstimates:
    """Return each measure of the shared frailty's heterogeneity, and then any power.

    Given an ``interval``, one hazard of several describes the frailty as if it stood alone.
    """
    fit = analysis.fit
    parameter = frailty_parameter_of(fit, analysis.position, "frailty_summary()")
    alone = interval is not None and analysis.position is not None
    shared = analysis.frailty_parameter(parameter, alpha, interval)
    with_tau = alone or fit.frailty.has_kendall_tau
    measures = _heterogeneity(fit.family, shared.band(alpha)[:, 0], with_tau)
    rows: dict[str, _Row] = {name: (band, shared) for name, band in measures.items()}
    for parameter in fit.frailty.parameters.values():
        if parameter.kind == "power" and not alone:
            power = analysis.frailty_parameter(parameter, alpha)
            rows[parameter.name] = power.band(alpha)[:, 0], power
        elif parameter.kind == "rate":
            rows["half_life"] = _component(analysis, parameter, alpha)
    return _stacked(rows, alpha)


def _component(analysis: Analysis, parameter: FrailtyParameter[Fit], alpha: float) -> _Row:
    """Return a parameter as it is reported. A half-life falls as its rate rises."""
    estimate = analysis.frailty_parameter(parameter, alpha)
    value, *limits = map(parameter.as_variance, estimate.band(alpha)[:, 0].tolist())
    return [value, *(limits[::-1] if parameter.kind == "rate" else limits)], estimate


def component_estimates(analysis: Analysis, alpha: float) -> NamedEstimates:
    """Return each variance, and then each correlation."""
    variances(analysis.fit, "variance_components()")
    rows: dict[str, _Row] = {}
    for name, parameter in analysis.fit.frailty.parameters.items():
        if parameter.kind != "power":
            rows[name] = _component(analysis, parameter, alpha)
    return _stacked(rows, alpha)


def median_hazard_ratio(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """Return the median hazard ratio between two groups, for each term's intercept."""
    rows = {
        name: [
            variance.median_hazard_ratio(value)
            for value in analysis.frailty_parameter(variance, alpha).band(alpha)[:, 0].tolist()
        ]
        for name, variance in variances(analysis.fit, "median_hazard_ratio()").items()
        if variance.is_intercept
    }
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=LIMITS, dtype=float)
    powers = [each for each in analysis.fit.frailty.parameters.values() if each.kind == "power"]
    if not (powers and analysis.position):
        return table
    # A frailty raised to a power has its ratios raised to that power too.
    power = powers[analysis.position - 1]
    value = power.value if power.is_fixed else analysis.frailty_parameter(power, alpha).reported[0]
    table **= abs(value)
    return table if power.is_fixed else table.assign(lower=np.nan, upper=np.nan)


def with_fmi(table: pd.DataFrame, estimate: Estimate) -> pd.DataFrame:
    """Give the table of a pooled estimate a last column, the fraction of missing information."""
    if estimate.missing_information is None:
        return table
    return table.assign(fmi=estimate.missing_information)


def variance_components(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """Return ``component_estimates`` as a table, with each one's distribution."""
    components = component_estimates(analysis, alpha)
    parameters = analysis.fit.frailty.parameters
    distributions = [parameters[name].distribution for name in components.names]
    return components.table(alpha, distribution=distributions)
