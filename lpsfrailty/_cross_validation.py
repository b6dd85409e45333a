"""Cross-validation by folds of whole clusters."""

import importlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._api import coxfrail, lpsfrail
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
                f"{n_lost:,} of its rows need a column that the other folds cannot estimate. Its "
                "coefficient is taken as 0, so the scores depend on the order of the levels."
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
    data: Any,
    times: Any,
    *,
    folds: int = 5,
    seed: Any,
    groups: Any = None,
    executor: Executor | None = None,
    model: str = "lpsfrail",
    progress: bool | str = "auto",
    **options: Any,
) -> pd.DataFrame:
    """Cross-validate a model's marginal risk predictions, holding out whole clusters.

    Each fold is predicted from a fit to the others, and all the predictions are scored together.

    Parameters
    ----------
    formula, data, progress
        As for ``lpsfrail``. Every row must be followed from time 0.
    times : array_like
        The times at which to score the risks.
    folds : int
        The number of folds. Subjects, relatives and the clusters of every level are kept whole.
    seed : int
        Fixes the folds, whatever the order of the rows. Anything else that
        ``numpy.random.default_rng`` takes will also do.
    groups : str or array_like, optional
        Keep these groups whole instead, as crossed levels need. Models that are given the same
        rows, groups and seed get the same folds.
    executor : concurrent.futures.Executor, optional
        Fits the folds in parallel. The result is the same with any executor.
    model : {"lpsfrail", "coxfrail"}
        The fitting function.
    **options
        Options of the fitting function. Weights also weight the scores.

    Returns
    -------
    pandas.DataFrame
        The table of ``validate``: ``brier, auc, observed, expected``, indexed by time. The AUC
        compares rows of all folds. For that, each row's risk is replaced by its rank among the
        risks that the same fit predicts for the whole sample.

    Examples
    --------
    >>> from lpsfrailty import cross_validate, datasets
    >>> formula = "Surv(time, status) ~ treat + frailty(id)"
    >>> cross_validate(formula, datasets.load_cgd(), [100, 200], folds=3, seed=1).shape
    (2, 4)
    """
    if "terminal" in options or model == "jointfrail":
        raise FormulaError(
            "cross_validate() does not take joint models. To judge the risk of death, keep one "
            "row for each subject and use lpsfrail's formula."
        )
    check_choice("model", model, tuple(_MODELS))
    check_progress(progress)
    folds = check_integer("folds", folds, 2)
    times = read_times(times)
    frame = as_frame(data, "data")
    if groups is not None:
        groups = read_option("groups", groups, Table(frame))
    if not frame.index.is_unique:
        options = {
            name: value.to_numpy() if _is_aligned(value, frame.index) else value
            for name, value in options.items()
        }
        frame = frame.reset_index(drop=True)
    design_options: dict[str, Any] = {"subset": None, "missing": "drop", "weights": None}
    design_options |= {name: options[name] for name in _DESIGN_OPTIONS if name in options}
    design = with_prior(build_design(formula, frame, **design_options), options.get("prior"))
    rows = design.sandwich.weighted(design.rows) if design.sandwich else design.rows
    check_outcomes(rows, times, "cross_validate()")

    used = frame.index.get_indexer(design.index)
    fold = np.full(len(frame), _UNUSED)
    fold[used] = assign_folds(
        design, frame.iloc[used], None if groups is None else groups.iloc[used], folds, seed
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
        options=options,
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
