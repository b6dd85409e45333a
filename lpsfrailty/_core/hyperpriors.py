"""The priors of the smoothing parameters, as densities of log lambda."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from lpsfrailty._hazard.blocks import ParameterBlock
from lpsfrailty._numerics import Array

_NU, _A, _B = 3.0, 1e-4, 1e-4
"""The paper's constants in the robust hyperprior."""


class HyperpriorSlope(NamedTuple):
    """A log density's slope as ``upward - downward``, both positive, and each part's own slope."""

    upward: float
    downward: float
    upward_slope: float
    downward_slope: float


class Hyperprior(Protocol):
    """A prior of log lambda."""

    def log_density(self, log_lambda: Array) -> Array:
        """Return the log density, up to a constant."""

    def slope(self, lambda_: float) -> HyperpriorSlope:
        """Return its slope in log lambda."""


class _JullionLambert:
    """Their robust prior, with kappa integrated out. It is all but flat in log lambda."""

    def log_density(self, log_lambda: Array) -> Array:
        return _NU / 2 * log_lambda - (_NU / 2 + _A) * np.log(_NU / 2 * np.exp(log_lambda) + _B)

    def slope(self, lambda_: float) -> HyperpriorSlope:
        share = _NU / 2 * lambda_ / (_NU / 2 * lambda_ + _B)
        change = share * (1 - share)
        return HyperpriorSlope(_NU / 2 * (1 - share), _A * share, -_NU / 2 * change, _A * change)


class _ExponentialDeviation:
    """A standard exponential prior on the standard deviation 1 / sqrt(lambda).

    A prior that is flat in log lambda has nearly all its mass where the curve has collapsed to a
    line or a constant. A weak departure from that is then lost, from the band too.
    """

    def log_density(self, log_lambda: Array) -> Array:
        return -log_lambda / 2 - np.exp(-log_lambda / 2)

    def slope(self, lambda_: float) -> HyperpriorSlope:
        deviation = 1 / math.sqrt(lambda_)
        return HyperpriorSlope(deviation / 2, 0.5, -deviation / 4, 0.0)


ROBUST: Hyperprior = _JullionLambert()
EXPONENTIAL: Hyperprior = _ExponentialDeviation()


def hyperprior_of(block: ParameterBlock) -> Hyperprior:
    """Return the prior of a block's log lambda."""
    return EXPONENTIAL if block.exponential_hyperprior else ROBUST
