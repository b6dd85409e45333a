"""The regression coefficients of one hazard, with their uncertainty."""

import numpy as np

from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._numerics.estimate import Estimate


def coefficients(submodel: Submodel[Fit]) -> Estimate:
    """Return the log hazard ratios, in the order of ``submodel.design.names``."""
    identity = np.eye(len(submodel.coefficients))
    found = submodel.fit.uncertainty.contrast(submodel, identity)
    return Estimate(submodel.coefficients, np.diag(found.covariance), found.df)
