"""Shared frailty models for clustered survival data, by Laplacian-P-splines."""

from lpsfrailty import _released_pickles, datasets
from lpsfrailty._anova import anova
from lpsfrailty._api import LPSFrailty, lpsfrail
from lpsfrailty._coxfrail import coxfrail
from lpsfrailty._cross_validation import cross_validate
from lpsfrailty._data.pedigree import relationship_matrix
from lpsfrailty._errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    InfiniteEstimateWarning,
    UnavailableError,
)
from lpsfrailty._families import PVF
from lpsfrailty._joint import jointfrail
from lpsfrailty._results.fitted_results import (
    CoxFrailtyResults,
    JointFrailtyResults,
    LPSFrailtyResults,
)
from lpsfrailty._results.loading import load
from lpsfrailty._results.pooled_results import PooledResults, pool
from lpsfrailty._results.ratio_table import hazard_ratio_table
from lpsfrailty._results.state_results import MultiStateResults
from lpsfrailty._simulation.clusters import simulate
from lpsfrailty._simulation.joint import simulate_joint
from lpsfrailty._simulation.states import simulate_states
from lpsfrailty._states import msfrail
from lpsfrailty._study import simulation_study

_released_pickles.register()

__version__ = "0.3.0"

__all__ = [
    "PVF",
    "ConvergenceWarning",
    "CoxFrailtyResults",
    "DataError",
    "DataWarning",
    "FormulaError",
    "InfiniteEstimateWarning",
    "JointFrailtyResults",
    "LPSFrailty",
    "LPSFrailtyResults",
    "MultiStateResults",
    "PooledResults",
    "UnavailableError",
    "anova",
    "coxfrail",
    "cross_validate",
    "datasets",
    "hazard_ratio_table",
    "jointfrail",
    "load",
    "lpsfrail",
    "msfrail",
    "pool",
    "relationship_matrix",
    "simulate",
    "simulate_joint",
    "simulate_states",
    "simulation_study",
]
