"""What reports say that is particular to a model. A new model adds one class to ``_REPORTS``."""

from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation.model_reports.fine_gray_report import FineGrayReport
from lpsfrailty._presentation.model_reports.joint_report import JointReport
from lpsfrailty._presentation.model_reports.model_report import ModelReport
from lpsfrailty._presentation.model_reports.multilevel_report import MultilevelReport
from lpsfrailty._presentation.model_reports.process_report import ProcessReport
from lpsfrailty._presentation.model_reports.shared_report import SharedFrailtyReport
from lpsfrailty._presentation.model_reports.state_report import StateReport

_REPORTS: dict[str, type[ModelReport]] = {
    "proportional_hazards": ModelReport,
    "shared_frailty": SharedFrailtyReport,
    "multilevel": MultilevelReport,
    "joint": JointReport,
    "changing_frailty": ProcessReport,
}


def report_class(fit: Fit) -> type[ModelReport]:
    """Return the class that words the reports on a fit."""
    if fit.design.subdistribution:
        return FineGrayReport
    return StateReport if fit.transitions else _REPORTS[fit.frailty.model_name]


def report_for(analysis: Analysis, alpha: float) -> ModelReport:
    """Return the report on the whole model to which an analysis belongs."""
    return report_class(analysis.fit)(analysis.whole, alpha)
