"""Cross-validation by folds of whole clusters."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._api import lpsfrail
from lpsfrailty._coxfrail import coxfrail
from lpsfrailty._data.build import build_design
from lpsfrailty._data.folds import assign_folds
from lpsfrailty._data.priors import with_prior
from lpsfrailty._data.response import warn_of_competing_risks
from lpsfrailty._data.selection import read_option
from lpsfrailty._errors import DataError, FormulaError, check_choice, check_integer, silenced, warn
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._inference.accuracy import accuracy_table, check_outcomes, share_below
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.executor import map_tasks
from lpsfrailty._prediction.times import read_times
from lpsfrailty._progress import check_progress, progress_bar
from lpsfrailty._results.argument_types import Column, Data, FitOptions, Progress, Seed, Times

if TYPE_CHECKING:
    from typing_extensions import Unpack

_MODELS: dict[str, Callable[..., Any]] = {"lpsfrail": lpsfrail, "coxfrail": coxfrail}
_DESIGN_OPTIONS = (
    "subset",
    "missing",
    "weights",
    "subject",
    "sampling_weights",
    "cov_type",
    "correlation",
)
_UNUSED = -1
"""The fold of a row that the model leaves out."""


def _call(_function: Callable[[], Any], /) -> Any:
    return _function()


class _HeldOut(NamedTuple):
    """A fold's risks and their ranks, as (rows, times), and the warnings of the fit to the rest."""

    risks: Array
    ranks: Array
    warnings: list[str]


@dataclass(frozen=True)
class _FoldTask:
    """Fits the model without one fold and predicts that fold. It is sent to an executor's workers.

    ``variables`` and ``modules`` are the caller's names that the formula uses; a module cannot be
    pickled, so it is named. ``fold`` has an entry for each row of the frame, and ``weight`` for
    each row that is used.
    """

    model: str
    formula: str
    frame: pd.DataFrame
    options: dict[str, Any]
    variables: dict[str, Any]
    modules: dict[str, str]
    fold: Array
    weight: Array
    times: Array

    def __call__(self, number: int) -> _HeldOut:
        """Predict the fold with this number.

        A fold with many events is predicted by a fit with few, so risks from different folds are
        not comparable. Their ranks among the same fit's risks for the whole sample are.
        """
        used = self.fold != _UNUSED
        try:
            with silenced():
                fit = self._fit_to(used & (self.fold != number))
                risks = fit.predict_array(
                    self.frame[used], self.times, kind="risk", extrapolate=True
                )
        except (DataError, FormulaError) as error:
            raise type(error)(f"With fold {number + 1} held out: {error}") from None
        ranks = np.column_stack([share_below(risk, self.weight) for risk in risks.T])
        held_out = self.fold[used] == number
        warnings = [text for text, _ in fit._fit.fitting_problems()]
        if n_lost := int(fit._fit.design.needs_lost_columns(self.frame[used][held_out]).sum()):
            warnings.append(
                f"{n_lost:,} of its rows need a coefficient that the other folds cannot estimate, "
                "as when a factor level occurs only in this fold. That coefficient is taken as 0, "
                "so the scores depend on the order of the levels. Merge rare levels."
            )
        return _HeldOut(risks[held_out], ranks[held_out], warnings)

    def _fit_to(self, training: Array) -> Any:
        options = self.options | {"subset": training, "progress": False}
        modules = {name: importlib.import_module(module) for name, module in self.modules.items()}
        # A formula looks up names in its caller, so the caller is given the user's as its globals.
        caller = FunctionType(_call.__code__, self.variables | modules)
        return caller(partial(_MODELS[self.model], self.formula, self.frame, **options))


def cross_validate(
    formula: str,
    data: Data,
    times: Times,
    *,
    folds: int = 5,
    seed: Seed,
    groups: Column | None = None,
    executor: Executor | None = None,
    model: Literal["lpsfrail", "coxfrail"] = "lpsfrail",
    progress: Progress = "auto",
    **options: Unpack[FitOptions],
) -> pd.DataFrame:
    """Cross-validate a model's predicted risks, holding out whole clusters.

    Each fold gets the marginal risks of a fit to the other folds, as a new cluster would. The
    predictions of all the folds are then scored together.

    Parameters
    ----------
    formula : str
        The model, such as ``"Surv(time, status) ~ treat + frailty(id)"``.
    data : DataFrame or dict
        A pandas, polars or pyarrow table, or a dict of columns. Every row must be followed from
        time 0.
    times : float or array_like
        The times at which to score the risks.
    folds : int, default 5
        The number of folds. Subjects, relatives and the clusters of every level are kept whole.
    seed : int or numpy.random.Generator
        The seed for assigning the folds, which do not depend on the order of the rows.
    groups : str or array_like, optional
        Keep the groups of this column whole instead, as crossed random terms need. Models that are
        given the same rows, groups and seed get the same folds.
    executor : concurrent.futures.Executor, optional
        Where to fit the folds in parallel, such as a process pool. It does not change the result.
    model : {"lpsfrail", "coxfrail"}, default "lpsfrail"
        The fitting function.
    progress : {"auto", True, False}, default "auto"
        Whether to show a progress bar. ``"auto"`` shows one after 2 seconds, in a terminal or a
        notebook.
    **options
        Any options of the fitting function, such as ``distribution``, ``prior`` or ``weights``.
        Weights also weight the scores.

    Returns
    -------
    pandas.DataFrame
        One row for each time, with the columns:

        - ``brier``, the Brier score: the mean squared error of the risks, so lower is better;
        - ``auc``, the area under the time-dependent ROC curve. To compare rows of different folds,
          each risk is replaced by its rank among those that its fit gives to the whole sample;
        - ``observed`` and ``expected``, the Kaplan-Meier risk and the mean predicted risk.

    See Also
    --------
    LPSFrailtyResults.validate : The same scores for one fit, on its own data or on new data.

    Examples
    --------
    >>> from lpsfrailty import cross_validate, datasets
    >>> formula = "Surv(time, status) ~ age + sex + frailty(inst)"
    >>> cross_validate(formula, datasets.load_lung(), [180, 365], folds=3, seed=1).round(2)
           brier   auc  observed  expected
    time
    180.0   0.20  0.64      0.28      0.27
    365.0   0.25  0.59      0.59      0.57
    """
    if "terminal" in options or model == "jointfrail":
        raise FormulaError(
            "cross_validate() does not take joint models. To judge the risk of death, keep one row "
            "for each subject and cross-validate a formula such as 'Surv(time, death) ~ x'."
        )
    check_choice("model", model, tuple(_MODELS))
    check_progress(progress)
    folds = check_integer("folds", folds, 2)
    times = read_times(times)
    frame = as_frame(data, "data")
    labels = None if groups is None else read_option("groups", groups, Table(frame))
    fit_options: dict[str, Any] = dict(options)
    if not frame.index.is_unique:
        fit_options = {
            name: value.to_numpy() if _is_aligned(value, frame.index) else value
            for name, value in fit_options.items()
        }
        frame = frame.reset_index(drop=True)
    design_options: dict[str, Any] = {"subset": None, "missing": "drop", "weights": None}
    design_options |= {name: fit_options[name] for name in _DESIGN_OPTIONS if name in fit_options}
    design_options["allows_changing_frailty"] = model == "lpsfrail"
    design = with_prior(build_design(formula, frame, **design_options), fit_options.get("prior"))
    rows = design.sandwich.weighted(design.rows) if design.sandwich else design.rows
    check_outcomes(rows, times, "cross_validate()")

    used = frame.index.get_indexer(design.index)
    fold = np.full(len(frame), _UNUSED)
    fold[used] = assign_folds(
        design, frame.iloc[used], None if labels is None else labels.iloc[used], folds, seed
    )
    for note in design.notes:
        warn(note)
    warn_of_competing_risks(design.censoring_codes)
    borrowed = design.source.borrowed
    modules = {
        name: value.__name__ for name, value in borrowed.items() if isinstance(value, ModuleType)
    }
    task = _FoldTask(
        model=model,
        formula=formula,
        frame=frame,
        options=fit_options,
        variables={name: value for name, value in borrowed.items() if name not in modules},
        modules=modules,
        fold=fold,
        weight=rows.weight / rows.weight.sum(),
        times=times,
    )
    risks = np.empty((len(rows), len(times)))
    ranks = np.empty_like(risks)
    with (
        progress_bar(progress, "Folds", folds) as tick,
        map_tasks(task, range(folds), executor) as results,
    ):
        for number, held_out in enumerate(results):
            in_fold = fold[used] == number
            risks[in_fold] = held_out.risks
            ranks[in_fold] = held_out.ranks
            for warning in held_out.warnings:
                warn(f"With fold {number + 1} held out: {warning}")
            tick()
    return accuracy_table(rows, risks, times, ranks)


def _is_aligned(value: Any, index: pd.Index) -> bool:
    return isinstance(value, pd.Series) and value.index.equals(index)
