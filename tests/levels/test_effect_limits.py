"""The limits of correlated random effects, against a posterior found by brute force."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import special

from lpsfrailty import lpsfrail

N_GROUPS = 14


def trials_without_slopes(seed):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(N_GROUPS), 150)
    x, intercept = rng.integers(0, 2, len(group)), rng.normal(0, 0.7, N_GROUPS)
    time, end = rng.exponential(np.exp(0.16 * x - intercept[group])), rng.uniform(0, 2, len(group))
    return pd.DataFrame({"t": np.minimum(time, end), "d": time < end, "x": x, "g": group})


def posterior_probabilities(data, points):
    """Return P(effect < point), for points as (groups, 2), taking the arms' log rates as normal."""
    sums = data.groupby(["g", "x"])[["d", "t"]].sum().to_numpy(float).reshape(N_GROUPS, 2, 2)
    contrast = np.array([[1, 0], [-1, 1]])
    observed = np.log(sums[..., 0] / sums[..., 1]) @ contrast.T
    noise = contrast / sums[:, None, :, 0] @ contrast.T
    middles = (np.arange(12) + 0.5) / 12
    log_weights, probabilities = [], []
    for first, second, correlation in product(0.2 + 1.3 * middles, 0.6 * middles, 2 * middles - 1):
        prior = np.outer([first, second], [first, second]) * [[1, correlation], [correlation, 1]]
        precision = np.linalg.inv(prior + noise)
        of_mean = np.linalg.inv(precision.sum(axis=0))
        residual = observed - of_mean @ np.einsum("gij,gj->i", precision, observed)
        log_determinant = np.linalg.slogdet(precision)[1].sum() + np.linalg.slogdet(of_mean)[1]
        log_weights.append(log_determinant - np.einsum("gi,gij,gj", residual, precision, residual))
        gain = prior @ precision
        covariance = prior - gain @ prior + gain @ of_mean @ gain.swapaxes(1, 2)
        deviation = np.sqrt(np.einsum("gii->gi", covariance))
        mean = np.einsum("gij,gj->gi", gain, residual)
        probabilities.append(special.ndtr((points - mean) / deviation))
    return np.tensordot(special.softmax(np.array(log_weights) / 2), probabilities, 1)


@pytest.mark.parametrize(("seed", "on_boundary"), [(0, False), (2, True)])
def test_limits_allow_for_the_uncertainty_of_the_correlation(seed, on_boundary):
    data = trials_without_slopes(seed)
    fit = lpsfrail("Surv(t, d) ~ x + (1 + x | g)", data)
    correlation = fit.variance_components().loc["correlation(g)", "estimate"]
    assert (abs(correlation) > 0.999) == on_boundary
    assert "The data cannot determine correlation(g)" in " ".join(str(fit.summary()).split())
    effects = [fit.random_effects(term) for term in ("g", "x | g")]
    for side, tail in ("lower", 0.025), ("upper", 0.975):
        found = posterior_probabilities(data, np.column_stack([each[side] for each in effects]))
        np.testing.assert_allclose(found, tail, atol=0.02)
