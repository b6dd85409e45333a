"""The choice of the predictor that suits a model."""

from typing import cast

from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._models.cox import CoxSubmodel
from lpsfrailty._prediction.averaging import AveragingPredictor
from lpsfrailty._prediction.cox import CoxPredictor, needs_smooth_baseline
from lpsfrailty._prediction.joint.predictor import JointPredictor
from lpsfrailty._prediction.predictor import PredictionOptions
from lpsfrailty._prediction.process.predictor import ProcessPredictor
from lpsfrailty._prediction.spline import SplinePredictor


def hazard_predictor(submodel: Submodel[Fit], options: PredictionOptions) -> AveragingPredictor:
    """Return the predictor of one hazard's curves, as if it were the model's only one."""
    if not submodel.fit.has_smooth_baseline:
        return CoxPredictor(cast(CoxSubmodel, submodel), options)
    if submodel.fit.frailty.changes_with_time:
        return ProcessPredictor([submodel], options)
    return SplinePredictor([submodel], options)


def curve_predictor(fit: Fit, options: PredictionOptions) -> AveragingPredictor:
    """Return the predictor of a whole model's curves."""
    if fit.has_terminal_event:
        return JointPredictor(fit.submodels, options)
    return hazard_predictor(fit.submodels[0], options)


def smooth_predictor(fit: Fit, options: PredictionOptions, what: str) -> SplinePredictor:
    """Return a model's predictor, refusing the quantity ``what`` without a smooth baseline."""
    if not fit.has_smooth_baseline:
        raise needs_smooth_baseline(what)
    return cast(SplinePredictor, curve_predictor(fit, options))
