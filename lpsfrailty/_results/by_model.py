"""The choice of the results class that suits a fit."""

from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._results.fitted_results import (
    CoxFrailtyResults,
    JointFrailtyResults,
    LPSFrailtyResults,
)
from lpsfrailty._results.state_results import FineGrayResults, MultiStateResults

FittedResults = LPSFrailtyResults | CoxFrailtyResults | JointFrailtyResults | MultiStateResults


def results_of(fit: Fit) -> FittedResults:
    """Return a fit in the results class of the function that makes such fits."""
    analysis = Analysis([fit])
    if fit.transitions:
        return MultiStateResults(analysis)
    if fit.design.subdistribution:
        return FineGrayResults(analysis)
    if fit.has_terminal_event:
        return JointFrailtyResults(analysis)
    return LPSFrailtyResults(analysis) if fit.has_smooth_baseline else CoxFrailtyResults(analysis)
