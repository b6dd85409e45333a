"""The options that define a model, and the two presets behind ``method=``."""

from collections.abc import Callable
from dataclasses import dataclass

from lpsfrailty._core.likelihood import Likelihood
from lpsfrailty._core.newton import Mode, Objective, Point
from lpsfrailty._core.prior import Prior
from lpsfrailty._core.smoothing import adaptive_search, paper_search
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.times.events import TimeCells
from lpsfrailty._families import Family
from lpsfrailty._hazard.layout import adaptive_structure, paper_structure
from lpsfrailty._hazard.penalties import PAPER_RIDGE, HazardBlocks, adaptive_blocks, paper_blocks
from lpsfrailty._hazard.structure import HazardStructure
from lpsfrailty._numerics import Array

Layout = tuple[HazardStructure, dict[int, TimeCells]]
"""A hazard's structure, and the cells of time in which each of its baselines is checked."""


@dataclass(frozen=True)
class Method:
    """Everything in which the default and the paper's method differ.

    Attributes
    ----------
    lay_out
        From the rows, the number of splines, the penalty's order, the resolution and the widths
        of the tvc terms, to the layout.
    blocks, log_frailty_precision
        The priors: on a hazard's parameters, and on the log of the frailty parameter.
    search
        Finds the mode together with the lambdas that are free.
    uses_pilot : bool
        Whether a very large fit takes its first steps on a sample.
    integrates_over_parameters : bool
        Whether limits allow for the estimated frailty variance, and a cluster's for the baseline
        and the coefficients too.
    intervals : tuple of str
        The kinds of interval for the frailty variance, the default first.
    description : str
        What a summary calls the method, unless it is the default.
    """

    name: str
    lay_out: Callable[[Rows, int, int, float | None, tuple[int, ...]], Layout]
    blocks: Callable[[Rows, HazardStructure, int], HazardBlocks]
    log_frailty_precision: float
    search: Callable[[Objective, Point, Array, Array], Mode]
    uses_pilot: bool
    integrates_over_parameters: bool
    intervals: tuple[str, ...]
    description: str = ""


def _paper_layout(rows: Rows, n_splines: int, *_: object) -> Layout:
    return paper_structure(rows, n_splines), {}


ADAPTIVE = Method(
    name="adaptive",
    lay_out=adaptive_structure,
    blocks=adaptive_blocks,
    log_frailty_precision=0.0,
    search=adaptive_search,
    uses_pilot=True,
    integrates_over_parameters=True,
    intervals=("profile", "wald"),
)
PAPER = Method(
    name="paper",
    lay_out=_paper_layout,
    blocks=paper_blocks,
    log_frailty_precision=PAPER_RIDGE,
    search=paper_search,
    uses_pilot=False,
    integrates_over_parameters=False,
    intervals=("wald", "profile"),
    description="the paper's equations",
)
METHODS = {method.name: method for method in (ADAPTIVE, PAPER)}


@dataclass(frozen=True)
class Settings:
    """The options of a fit. Robust fits and those of format 1 do not average over variances."""

    family: Family
    left_truncated: bool = False
    n_splines: int = 30
    penalty_order: int = 2
    smoothing: float | None = None
    method: Method = ADAPTIVE
    resolution: float | None = None
    averages_over_variances: bool = True

    def lay_out(self, rows: Rows, tvc_widths: tuple[int, ...]) -> Layout:
        """Return the layout of one hazard. ``tvc_widths`` counts the columns of each tvc term."""
        options = self.n_splines, self.penalty_order, self.resolution
        return self.method.lay_out(rows, *options, tvc_widths)

    def prior(self, likelihood: Likelihood) -> Prior:
        """Return the prior that goes with a likelihood."""
        blocks = {}
        for hazard in likelihood.hazards:
            own = self.method.blocks(hazard.rows, hazard.structure, self.penalty_order)
            blocks[hazard.name] = own._replace(
                coefficients=own.coefficients.with_prior(hazard.prior)
            )
        return Prior(blocks, likelihood.frailty.scalars, self.method.log_frailty_precision)
