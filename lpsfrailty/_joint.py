"""The function that fits recurrent events together with death."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Literal, NoReturn

from lpsfrailty._api import _read_baseline, _read_resolution
from lpsfrailty._core.methods import Settings
from lpsfrailty._data.joint import Weighting, build_joint
from lpsfrailty._data.priors import PriorOption, with_priors
from lpsfrailty._errors import FormulaError, check_choice, check_number, warn
from lpsfrailty._families import resolve_family
from lpsfrailty._formula.foreign_options import refuse_options
from lpsfrailty._frailty.powers.model import LARGEST_POWER
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.fitting import run_lps
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._progress import check_progress
from lpsfrailty._results.argument_types import (
    Column,
    CovarianceType,
    Data,
    Missing,
    Progress,
    Resolution,
)
from lpsfrailty._results.fitted_results import JointFrailtyResults

_DISTRIBUTIONS = "gamma", "lognormal"
_NOT_OFFERED = {
    "subject": "The column in frailty() identifies the subjects.",
    "correlation": "A joint model has one frailty, independent between subjects.",
    "method": "method='paper' replicates a published method that has no terminal event.",
}


def _refuse(options: Iterable[str]) -> None:
    for name in options:
        if name in _NOT_OFFERED:
            raise FormulaError(f"jointfrail() does not take {name}=. {_NOT_OFFERED[name]}")
        refuse_options("jointfrail", [name])


def jointfrail(
    formula: str,
    data: Data,
    *,
    terminal: str,
    timescale: Literal["calendar", "gap"] = "calendar",
    power: float | None = None,
    prior: PriorOption = None,
    distribution: Literal["gamma", "lognormal"] = "gamma",
    recurs: bool | Literal["auto"] = "auto",
    left_truncated: bool = False,
    subset: Column | None = None,
    missing: Missing = "drop",
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    cov_type: CovarianceType = "model",
    resolution: Resolution = "auto",
    n_splines: int = 30,
    penalty_order: int = 2,
    smoothing: float | None = None,
    progress: Progress = "auto",
    **others: NoReturn,
) -> JointFrailtyResults:
    """Fit a joint frailty model of recurrent events and death.

    A subject's frailty U multiplies their hazard of a recurrence, and ``U ** power`` multiplies
    their hazard of death. A positive power means that subjects with more recurrences die sooner.
    Each hazard has its own covariates and its own smooth baseline.

    Parameters
    ----------
    formula : str
        The model of the recurrences, such as ``"Surv(start, stop, event) ~ treat + frailty(id)"``,
        where ``id`` identifies the subject.
    data : DataFrame or dict
        Start-stop rows, during each of which a subject is at risk of both events. A pandas, polars
        or pyarrow table, or a dict of columns. It is never changed.
    terminal : str
        The model of death, such as ``"death ~ treat + age"``, where the column ``death`` marks the
        row that ends in death.
    timescale : {"calendar", "gap"}, default "calendar"
        The time scale of the recurrences' baseline: time since entry, or with ``"gap"`` time since
        the last recurrence. Give start and stop as times since entry in both cases.
    power : float, optional
        Fix the power instead of estimating it.
    prior : dict or "weak", optional
        Normal priors on the log hazard ratios, as in ``lpsfrail``. ``{"treat": (0, 0.35)}`` gives
        a mean and a standard deviation in both hazards. The key ``("terminal", "treat")`` or
        ``("recurrent", "treat")`` applies to one.
    distribution : {"gamma", "lognormal"}, default "gamma"
        The distribution of the frailty.
    recurs : {"auto", True, False}, default "auto"
        Whether the event can recur. False is for semi-competing risks: after the event, a subject
        is at risk of death alone. ``"auto"`` chooses that, with a warning, if nobody has two.
    left_truncated : bool, default False
        Whether to condition the frailty of those who enter late on their survival to entry, and
        with ``recurs=False`` on their being free of the event too.
    subset : str or array_like of bool, optional
        The rows to use, as a query such as ``"age > 50"`` or as a mask. By default all are used.
    missing : {"drop", "raise"}, default "drop"
        Whether a row with a missing value in either formula is dropped from both, or raises an
        error.
    weights : str or array_like, optional
        Frequency weights: whole numbers, the same in all of a subject's rows. The fit is the same
        as if the subject were repeated under new IDs.
    sampling_weights : str or array_like, optional
        Positive weights, such as inverse probabilities, the same in all of a subject's rows. Their
        scale does not matter, and they imply robust standard errors.
    cov_type : {"model", "robust"}, default "model"
        ``"robust"`` gives sandwich standard errors, which take the subjects as independent.
        ``cluster(centre)`` in the first formula implies it, and takes the centres as independent.
    resolution : float, timedelta or "auto", default "auto"
        The unit to which the times were recorded, such as 1 for whole days, or 0 for exact times.
        An event recorded at t is taken to have happened within one unit before t. ``"auto"``
        finds the unit from the data, and the summary states it.
    n_splines : int, default 30
        The number of cubic B-splines in a log baseline hazard, from 4 to 200.
    penalty_order : int, default 2
        The order of the differences between spline coefficients that are penalised, from 1 to 4.
    smoothing : float, optional
        Fix the baseline's smoothing parameter, lambda, instead of estimating it. Larger values
        give a smoother baseline. No steps are then added where it fails to follow the events.
    progress : {"auto", True, False}, default "auto"
        Whether to show a progress bar. ``"auto"`` shows one after 2 seconds, in a terminal or a
        notebook.
    **others
        None are accepted. An option that only ``lpsfrail`` has raises an error that says why.

    Returns
    -------
    JointFrailtyResults
        The fitted model. Its ``recurrent`` and ``terminal`` hold the results for each hazard.

    Raises
    ------
    FormulaError
        If the formula cannot be read, or asks for a model that cannot be fitted.
    DataError
        If the data cannot be used as they are.

    See Also
    --------
    lpsfrail : Recurrent events alone, with death treated as censoring.
    simulate_joint : Simulate data from this model.

    References
    ----------
    .. [1] Liu L, Wolfe RA, Huang X (2004). Shared frailty models for recurrent events and a
       terminal event. Biometrics 60, 747-756.

    Examples
    --------
    >>> from lpsfrailty import datasets, jointfrail
    >>> formula = "Surv(start, stop, recurrence) ~ treatment + frailty(id)"
    >>> fit = jointfrail(formula, datasets.load_bladder(), terminal="death ~ treatment")
    >>> fit.recurrent.hazard_ratios().round(1)
                             hazard_ratio  lower  upper  pvalue
    treatment[T.pyridoxine]           1.2    0.6    2.4     0.7
    treatment[T.thiotepa]             0.8    0.4    1.5     0.4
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
