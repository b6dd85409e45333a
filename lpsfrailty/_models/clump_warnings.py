"""The warning that events come in more clumps than a baseline has steps for."""

from collections.abc import Iterator

from lpsfrailty._fit.lps import SplineSubmodel
from lpsfrailty._formula.messages import format_value
from lpsfrailty._hazard.clumps import is_for_clumps
from lpsfrailty._hazard.staircase import staircases

_LARGE_GAP = 3.0  # standard errors of the Nelson-Aalen estimate


def clump_warnings(submodel: SplineSubmodel) -> Iterator[str]:
    """Yield a warning if the curves must stray far from the steps of the Kaplan-Meier estimate."""
    if not is_for_clumps(submodel.structure):
        return
    stairs = staircases(submodel.design.rows, submodel.structure)
    (size, corner), k = max((each.largest_gap(), k) for k, each in stairs.items())
    if size > _LARGE_GAP:
        strata = submodel.design.strata
        where = "" if strata is None else f" in stratum {format_value(strata[k])}"
        yield (
            "The events come in more heavy ties than the baseline can follow. Curves smooth over "
            f"them, and may be about {size:.0f} standard errors from the Kaplan-Meier steps, as at "
            f"time {stairs[k].times[corner]:.6g}{where}. Their limits do not allow for that. For "
            "curves with a step at every tie, use coxfrail(). If weights= are not counts of "
            "identical rows, give them as sampling_weights=."
        )
