"""The function that fits recurrent events together with death."""

from typing import Any

from lpsfrailty._api import _read_baseline, _read_resolution
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.joint import Weighting, build_joint
from lpsfrailty._data.priors import PriorOption, with_priors
from lpsfrailty._errors import FormulaError, check_choice, check_number, warn
from lpsfrailty._families import resolve_family
from lpsfrailty._frailty.powers.model import LARGEST_POWER
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.fitting import run_lps
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._progress import check_progress
from lpsfrailty._results.fitted_results import JointFrailtyResults

_DISTRIBUTIONS = "gamma", "lognormal"
_NOT_OFFERED = {
    "subject": "The subjects are those of frailty().",
    "correlation": "A joint model has one frailty, independent between subjects.",
    "method": "The paper's equations have no terminal event.",
}


def _refuse(options: dict[str, Any]) -> None:
    for name in options:
        if name in _NOT_OFFERED:
            raise FormulaError(f"jointfrail() does not take {name}=. {_NOT_OFFERED[name]}")
        raise TypeError(f"jointfrail() got an unexpected keyword argument {name!r}")


def jointfrail(
    formula: str,
    data: Any,
    *,
    terminal: str,
    timescale: str = "calendar",
    power: float | None = None,
    prior: PriorOption = None,
    distribution: str = "gamma",
    recurs: bool | str = "auto",
    left_truncated: bool = False,
    subset: Any = None,
    missing: str = "drop",
    weights: Any = None,
    sampling_weights: Any = None,
    cov_type: str = "model",
    resolution: float | str = "auto",
    n_splines: int = 30,
    penalty_order: int = 2,
    smoothing: float | None = None,
    progress: bool | str = "auto",
    **others: Any,
) -> JointFrailtyResults:
    """Fit recurrent events together with death, by a joint frailty model.

    A subject's frailty U multiplies their hazard of a recurrence, and U ** power their hazard
    of death. Each hazard has its own covariates and its own smooth baseline.

    Parameters
    ----------
    formula : str
        The recurrences, such as ``"Surv(start, stop, event) ~ treat + frailty(id)"``.
    data : table
        Start-stop rows, in which a subject is at risk of both events.
    terminal : str
        Such as ``"death ~ treat + age"``, where ``death`` marks the row that ends in death.
    timescale : {"calendar", "gap"}
        ``"gap"`` restarts the clock of recurrences after each. The rows stay in calendar time.
    power : float, optional
        Fix the power instead of estimating it.
    prior : dict or "weak", optional
        As for ``lpsfrail``. A name holds in both parts, and ``("terminal", "treat")`` or
        ``("recurrent", "treat")`` in one.
    distribution : {"gamma", "lognormal"}
        The frailty's distribution.
    recurs : {"auto", True, False}
        False is for an event that happens once (semi-competing risks): later rows are at risk of
        death alone. ``"auto"`` chooses that, with a warning, if nobody has a second event.
    left_truncated : bool
        Condition the frailty of those who enter late on their survival to entry, and with
        ``recurs=False`` on their being free of the event too.
    weights : str or array_like, optional
        Whole-number frequencies, the same in all a subject's rows: the same fit as repeating the
        subject under new labels.
    sampling_weights : str or array_like, optional
        Positive numbers, such as inverse probabilities, the same in all a subject's rows. Their
        scale does not matter, and errors are then robust.
    cov_type : {"model", "robust"}
        ``"robust"`` gives a sandwich over the subjects. It is implied by ``sampling_weights``, and
        by ``cluster(centre)`` in the first formula, which makes the centres the independent units.
    subset, missing, resolution, n_splines, penalty_order, smoothing, progress
        As for ``lpsfrail``. A row that one formula cannot use is dropped from both.

    Returns
    -------
    JointFrailtyResults
        The fitted model.

    Examples
    --------
    >>> from lpsfrailty import datasets, jointfrail
    >>> formula = "Surv(start, stop, recurrence) ~ treatment + frailty(id)"
    >>> fit = jointfrail(formula, datasets.load_bladder(), terminal="death ~ treatment")
    >>> fit.recurrent.n_events, fit.terminal.n_events
    (189, 28)
    """
    _refuse(others)
    check_choice("timescale", timescale, ("calendar", "gap"))
    check_choice("distribution", distribution, _DISTRIBUTIONS)
    check_choice("recurs", recurs, ("auto", True, False))
    check_choice("left_truncated", left_truncated, (False, True))
    check_choice("missing", missing, ("drop", "raise"))
    check_progress(progress)
    power = None if power is None else check_number("power", power, -LARGEST_POWER, LARGEST_POWER)
    n_splines, order, smoothing = _read_baseline(n_splines, penalty_order, smoothing)
    unit, recurs = _read_resolution(resolution), recurs if recurs == "auto" else bool(recurs)
    weighting = Weighting(weights, sampling_weights, cov_type)
    first, second, layout = build_joint(
        formula, terminal, data, subset, missing, timescale, recurs, weighting
    )
    first, second = with_priors({"recurrent": first, "terminal": second}, prior)
    name = first.distribution or distribution
    if name not in _DISTRIBUTIONS or distribution not in ("gamma", name):
        raise FormulaError(
            f"The formula asks for a {name} frailty. Name one distribution, gamma or lognormal."
        )
    settings = Settings(
        resolve_family(name),
        left_truncated,
        n_splines,
        order,
        smoothing,
        resolution=unit,
    )
    specification = RecurrenceAndDeath(first, second, layout, settings, power)
    specification.check()
    for message, category in specification.data_problems():
        warn(message, category)
    return JointFrailtyResults(Analysis([run_lps(specification, progress)]))
