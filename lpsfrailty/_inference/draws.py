"""Tables and arrays of draws from the approximate posterior, for one fit or a pool."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._errors import check_integer, random_generator
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._fit.parameter_posterior import posterior_quantiles
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array

_MOST_DRAWS = 1_000_000


def stacked_draws(
    analysis: Analysis, n: int, seed: Any, quantity: Callable[[Fit, ParameterDraws], Array]
) -> Array:
    """Return ``n`` draws of a quantity along a first axis. A pool's fits take turns."""
    n, fits = check_integer("n", n, 1, _MOST_DRAWS), analysis.fits
    seeds = random_generator(seed).integers(2**63, size=len(fits))
    turns = [np.arange(k, n, len(fits)) for k in range(min(n, len(fits)))]
    parts = [
        quantity(fit, ParameterDraws(fit, len(turn), np.random.default_rng(own_seed)))
        for fit, turn, own_seed in zip(fits, turns, seeds, strict=False)
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(np.concatenate(turns))]


def parameter_draws(analysis: Analysis, n: int, seed: Any, names: pd.Index) -> pd.DataFrame:
    """Return draws of the coefficients, with these ``names``, and of the frailty's parameters."""
    positions = [part.position or 0 for part in analysis.parts]
    drawn = {
        key: parameter
        for key, parameter in analysis.fit.frailty.parameters.items()
        if parameter.has_profile and not parameter.is_fixed
    }

    def of_fit(fit: Fit, draws: ParameterDraws) -> Array:
        submodels = [fit.submodels[position] for position in positions]
        columns = [
            each.coefficients + draws.deviations[:, each.coefficient_positions]
            for each in submodels
        ]
        columns += [_frailty_parameter(fit.frailty.parameters[key], draws) for key in drawn]
        return np.column_stack(columns)

    labels: list[Any] = [
        f"kendall_tau({key})" if _has_no_variance(parameter) else key
        for key, parameter in drawn.items()
    ]
    if names.nlevels > 1:
        labels = [("frailty", label) for label in labels]
        columns = pd.MultiIndex.from_tuples([*names, *labels], names=names.names)
    else:
        columns = pd.Index([*names, *labels])
    table = pd.DataFrame(stacked_draws(analysis, n, seed, of_fit), columns=columns)
    return table.rename_axis(index="draw")


def _has_no_variance(parameter: FrailtyParameter[Fit]) -> bool:
    return parameter.is_shared and not parameter.fit.family.finite_mean


def _frailty_parameter(parameter: FrailtyParameter[Fit], draws: ParameterDraws) -> Array:
    """Draw from the marginal posterior, joined to the other parameters by a normal copula."""
    position, sign = parameter.coordinate
    values = posterior_quantiles(parameter, special.ndtr(sign * draws.normal_scores(position)))
    family = parameter.fit.family
    reported = family.kendall_tau if _has_no_variance(parameter) else parameter.as_variance
    return np.array([value if np.isnan(value) else reported(value) for value in values.tolist()])
