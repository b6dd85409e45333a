"""Objects other than fits outlive a release: pickled reports and tests, and ``PVF``'s members."""

import json
import pickle
import zipfile

import numpy as np
import pytest
from scipy import stats

from lpsfrailty import PVF
from tests.storage.make_pickles import FILE, described

with zipfile.ZipFile(FILE) as archive:
    PICKLES = {name: archive.read(name) for name in archive.namelist()}
EXPECTED = json.loads(PICKLES["expected.json"])


@pytest.mark.parametrize("name", EXPECTED)
def test_a_pickled_result_says_what_it_said(name):
    if name == "wald_test" and np.__version__.startswith("1."):
        pytest.skip("It holds a SciPy distribution, whose NumPy 2 generator NumPy 1 cannot open.")
    result = pickle.loads(PICKLES[name])
    assert described(result) == EXPECTED[name]
    assert described(pickle.loads(pickle.dumps(result))) == EXPECTED[name]


def test_a_pickled_model_without_its_fit_is_refused_with_the_cause():
    with pytest.raises(pickle.UnpicklingError, match="build the model again"):
        pickle.loads(PICKLES["model"])


def test_pvf_takes_the_released_spellings():
    family, none = PVF(-0.5), np.zeros(1, dtype=int)
    frailty = stats.invgauss(2, scale=1 / 2)  # of mean 1 and variance 2
    assert family.ceiling == 1e4 and family.own_parameter(v=2) == {}
    assert family.variance(v=2) == 2 and family.at(v=2) is family
    assert family.kendall_tau(v=2) == family.kendall_tau(2)
    assert family.log_density(v=2).tilt == -0.5
    assert PVF(1).mass_at_zero(v=2) == pytest.approx(np.exp(-1))
    assert family.sample(np.random.default_rng(0), 3, v=2).shape == (3,)
    at_zero = family.log_derivative(none, np.zeros(1), v=2)
    np.testing.assert_allclose([at_zero.s, at_zero.ss], [[-frailty.mean()], [frailty.var()]])
    median = family.posterior_quantiles(none, np.zeros(1), v=2, levels=np.array([0.5]))
    np.testing.assert_allclose(median, frailty.median(), rtol=1e-3)
