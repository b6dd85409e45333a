"""Tables and arrays of draws from the approximate posterior, for one fit or a pool."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lpsfrailty._errors import DataError, check_integer, random_generator
from lpsfrailty._fit.draws import ParameterDraws
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._fit.parameter_posterior import posterior_quantiles
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array, chunks
from lpsfrailty._prediction.draws import DrawnCurves, make_rising
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.times import times_as_given

_MOST_DRAWS = 1_000_000
_MOST_VALUES = 100_000_000
_VALUES_AT_ONCE = 1 << 20


def _stacked_draws(
    fits: Sequence[Fit],
    n: int,
    seed: Any,
    draws_of: Callable[[int, ParameterDraws], Array],
    estimate_of: Callable[[int], Array],
) -> Array:
    """Return ``n`` draws along a first axis, given functions of each fit's position.

    A pool's m fits take turns to give the deviation within an imputation. It is added to a draw of
    the mean over all possible imputations, which is t on m - 1 degrees of freedom, as Rubin has it.
    """
    rng, m = random_generator(seed), len(fits)
    seeds = rng.integers(2**63, size=m)
    parts = [
        draws_of(k, ParameterDraws(fits[k], len(range(k, n, m)), np.random.default_rng(seeds[k])))
        for k in range(min(n, m))
    ]
    if m == 1:
        return parts[0]
    estimates = np.array([estimate_of(k) for k in range(m)])
    with np.errstate(invalid="ignore"):  # a cumulative hazard of 0 has an infinite log
        between = np.nan_to_num(estimates - estimates.mean(axis=0), posinf=0, neginf=0)
    weights = rng.standard_normal((n, m)) * np.sqrt((1 + 1 / m) / rng.chisquare(m - 1, (n, 1)))
    found = np.tensordot(weights, between, axes=1)
    for k, part in enumerate(parts):
        found[k::m] += part - between[k]
    return found


def curve_draws(
    analysis: Analysis,
    newdata: Any,
    times: Any,
    n: int,
    seed: Any,
    start: Any,
    options: PredictionOptions,
) -> Array:
    """Return draws of curves as (draws, rows, times), with the times as they were given."""
    n = check_integer("n", n, 1, _MOST_DRAWS)
    times, order = np.unique(times_as_given(times, "times"), return_inverse=True)
    curves = [DrawnCurves(fit, newdata, times, start, options) for fit in analysis.fits]
    n_rows = curves[0].shape[0]
    if (size := n * n_rows * len(order)) > _MOST_VALUES:
        raise DataError(
            f"{n:,} draws for {n_rows:,} rows at {len(order):,} times are {size:,} values, and the "
            f"limit is {_MOST_VALUES:,}. Ask for fewer rows at a time. The same seed gives the "
            "same draws of the parameters, though not of the clusters' frailties."
        )
    found = _stacked_draws(
        analysis.fits,
        n,
        seed,
        lambda k, draws: curves[k].draws(draws),
        lambda k: curves[k].estimates(),
    )
    if options.kind != "hazard":
        make_rising(found)
    for part in chunks(n, _VALUES_AT_ONCE // max(found[0].size, 1)):
        found[part] = curves[0].predictor.scale.to_reported(found[part])
    return found if np.array_equal(order, np.arange(len(times))) else found[:, :, order]


def parameter_draws(analysis: Analysis, n: int, seed: Any, names: pd.Index) -> pd.DataFrame:
    """Return draws of the coefficients, with these ``names``, and of the frailty's parameters."""
    positions = [part.position or 0 for part in analysis.parts]
    drawn = {
        key: parameter
        for key, parameter in analysis.fit.frailty.parameters.items()
        if parameter.has_profile and not parameter.is_fixed
    }

    def estimate_of(k: int) -> Array:
        """Return 0 for the frailty's parameters, so that a pool simply mixes their draws."""
        submodels = analysis.fits[k].submodels
        return np.concatenate(
            [*(submodels[j].coefficients for j in positions), np.zeros(len(drawn))]
        )

    def draws_of(k: int, draws: ParameterDraws) -> Array:
        fit = analysis.fits[k]
        columns = [draws.deviations[:, fit.submodels[j].coefficient_positions] for j in positions]
        columns += [_frailty_parameter(fit.frailty.parameters[key], draws) for key in drawn]
        return np.asarray(estimate_of(k) + np.column_stack(columns))

    labels: list[Any] = [
        f"kendall_tau({key})" if _has_no_variance(parameter) else key
        for key, parameter in drawn.items()
    ]
    if names.nlevels > 1:
        labels = [("frailty", label) for label in labels]
        columns = pd.MultiIndex.from_tuples([*names, *labels], names=names.names)
    else:
        columns = pd.Index([*names, *labels])
    n = check_integer("n", n, 1, _MOST_DRAWS)
    found = _stacked_draws(analysis.fits, n, seed, draws_of, estimate_of)
    return pd.DataFrame(found, columns=columns).rename_axis(index="draw")


def _has_no_variance(parameter: FrailtyParameter[Fit]) -> bool:
    return parameter.is_shared and not parameter.fit.family.finite_mean


def _frailty_parameter(parameter: FrailtyParameter[Fit], draws: ParameterDraws) -> Array:
    """Draw from the marginal posterior, joined to the other parameters by a normal copula."""
    position, sign = parameter.coordinate
    values = posterior_quantiles(parameter, special.ndtr(sign * draws.normal_scores(position)))
    family = parameter.fit.family
    reported = family.kendall_tau if _has_no_variance(parameter) else parameter.as_variance
    return np.array([value if np.isnan(value) else reported(value) for value in values.tolist()])
