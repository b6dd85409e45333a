"""Drawing data with several levels."""

import numpy as np
import pytest

from lpsfrailty import simulate

PLAIN = {"frailty_variance": 0, "censoring": 0, "shape": 1, "beta": [0.0], "seed": 1}
NOISE = np.pi**2 / 6  # the variance of the log of an exponential time


def test_centres_have_their_variances_and_correlation():
    options = {"centre_variance": 0.5, "slope_variance": 0.3, "slope_correlation": -0.6}
    data = simulate(2000, 200, n_centres=2000, **options, **PLAIN)
    means = -np.log(data["time"]).groupby([data["centre"], data["z1"]]).mean().unstack()
    noise = NOISE / 100 * np.array([[1, -1], [-1, 2]])
    cross = -0.6 * np.sqrt(0.5 * 0.3)
    found = np.cov(means[0], means[1] - means[0]) - noise
    np.testing.assert_allclose(found, [[0.5, cross], [cross, 0.3]], atol=0.05)


def test_relatives_share_their_part_of_the_variance():
    data = simulate(100_000, 2, relatedness=np.resize([1, 0.5], 100_000), **PLAIN)
    logs = np.log(data["time"].to_numpy()).reshape(-1, 2)
    for first, shared in enumerate([1, 0.5]):
        expected = [[1 + NOISE, shared], [shared, 1 + NOISE]]
        np.testing.assert_allclose(np.cov(logs[first::2].T), expected, atol=0.07)


def test_centres_hold_or_cross_the_clusters():
    nested, crossed = (simulate(20, 8, n_centres=4, crossed=c, seed=1) for c in (False, True))
    assert nested.groupby("id")["centre"].nunique().max() == 1
    assert crossed.groupby("id")["centre"].nunique().mean() > 3


@pytest.mark.parametrize(
    "options", [{"crossed": True}, {"genetic_variance": 1}, {"relatedness": 2}, {"n_centres": 11}]
)
def test_options_that_do_not_fit_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        simulate(10, 2, **options)
