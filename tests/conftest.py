import sys

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from lpsfrailty import datasets, lpsfrail
from lpsfrailty._fit.lps import LPSFit
from tests.helpers import CGD

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cgd():
    return datasets.load_cgd()


@pytest.fixture(scope="session")
def cgd_fit():
    return lpsfrail(CGD, datasets.load_cgd())


@pytest.fixture
def known_lambdas(monkeypatch):
    """Take every lambda as known, for a comparison with limits that do so."""
    nothing = property(lambda fit: np.zeros_like(fit.covariance))
    monkeypatch.setattr(LPSFit, "smoothness_covariance", nothing)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
