"""Cross-validation by folds of whole clusters."""

import importlib
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lpsfrailty._api import coxfrail, lpsfrail
from lpsfrailty._data.build import build_design
from lpsfrailty._data.design import Design
from lpsfrailty._data.selection import read_option
from lpsfrailty._errors import DataError, FormulaError, check_choice, check_integer, silenced, warn
from lpsfrailty._fit.problems import problems, warn_of_data
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.table import Table, as_frame
from lpsfrailty._inference.accuracy import accuracy, check_outcomes, share_below
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.executor import mapped
from lpsfrailty._prediction.curves import read_times
from lpsfrailty._progress import check_progress, progress_bar

_MODELS: dict[str, Callable[..., Any]] = {"lpsfrail": lpsfrail, "coxfrail": coxfrail}
_OF_THE_DESIGN = "subset missing weights subject sampling_weights cov_type correlation"


def _call(_function: Callable[[], Any], /) -> Any:
    return _function()


@dataclass(frozen=True)
class _Task:
    """All that a worker needs. ``fold`` is -1 in the rows that are not used."""

    model: str
    formula: str
    frame: pd.DataFrame
    options: dict[str, Any]
    values: dict[str, Any]
    modules: dict[str, str]
    fold: Array
    weight: Array
    times: Array

    def __call__(self, number: int) -> tuple[Array, list[str]]:
        """Return a fold's risks and their ranks from a fit to the others, and that fit's problems.

        A fold with many events is predicted by a fit with few, so the risks of two folds would
        be ranked the wrong way. A rank among the same fit's risks for all the rows is not.
        """
        used = self.fold >= 0
        training = used & (self.fold != number)
        options = self.options | {"subset": training, "progress": False}
        fitting = partial(_MODELS[self.model], self.formula, self.frame, **options)
        # A formula looks up names in its caller, so the fit is called from among the user's.
        names = self.values | {k: importlib.import_module(v) for k, v in self.modules.items()}
        try:
            with silenced():
                fit = FunctionType(_call.__code__, names)(fitting)
                risks = fit.predict_array(
                    self.frame[used], self.times, kind="risk", extrapolate=True
                )
        except DataError as error:
            raise DataError(f"With fold {number + 1} held out: {error}") from None
        ranks = np.column_stack([share_below(risk, self.weight) for risk in risks.T])
        return np.array([risks, ranks])[:, self.fold[used] == number], [
            text for text, _ in problems(fit._fit)
        ]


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
    """Judge a model's marginal predictions for clusters that it has not seen.

    Each fold is predicted from a fit to the others, and all the predictions are judged together.

    Parameters
    ----------
    formula, data, progress
        As for ``lpsfrail``. Every row must be followed from time 0.
    times : array_like
        The times at which to judge the risks.
    folds : int
        The number of folds. Subjects, relatives and the clusters of every level are kept whole.
    seed : int
        Fixes the folds; or anything else that ``numpy.random.default_rng`` takes.
    groups : str or array_like, optional
        Keep these groups whole instead, as crossed levels need. Models that are given the same
        rows, groups and seed get the same folds.
    executor : concurrent.futures.Executor, optional
        Fits the folds side by side. The result is the same with any executor.
    model : {"lpsfrail", "coxfrail"}
        The function that fits.
    **options
        Its options. Weights also weight the scores.

    Returns
    -------
    pandas.DataFrame
        The table of ``validate``: ``brier, auc, observed, expected``, indexed by time. The AUC
        pairs all the rows, each by its rank among its own fit's risks for the whole sample.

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
    folds, times = check_integer("folds", folds, 2), read_times(times)
    frame = as_frame(data, "data")
    groups = None if groups is None else read_option("groups", groups, Table(frame)).to_numpy()
    if not frame.index.is_unique:
        options = {
            name: value.to_numpy() if _on_index(value, frame.index) else value
            for name, value in options.items()
        }
        frame = frame.reset_index(drop=True)
    defaults: dict[str, Any] = {"subset": None, "missing": "drop", "weights": None}
    reading = {name: options[name] for name in _OF_THE_DESIGN.split() if name in options}
    design = build_design(formula, frame, **(defaults | reading))
    rows = design.sandwich.weighted(design.rows) if design.sandwich else design.rows
    check_outcomes(rows, times, "cross_validate()")
    fold, used = np.full(len(frame), -1), frame.index.get_indexer(design.index)
    unit = _whole_units(design) if groups is None else pd.factorize(groups[used])[0]
    if unit.min() < 0:
        raise DataError(f"groups is missing in rows {listed(design.index[unit < 0])}.")
    fold[used] = _folds(unit, folds, seed)
    warn_of_data(design)
    borrowed = design.source.borrowed
    modules = {k: v.__name__ for k, v in borrowed.items() if isinstance(v, ModuleType)}
    values = {k: v for k, v in borrowed.items() if k not in modules}
    task = _Task(
        model,
        formula,
        frame,
        options,
        values,
        modules,
        fold,
        rows.weight / rows.weight.sum(),
        times,
    )
    judged = np.empty((2, len(rows), len(times)))
    with (
        progress_bar(progress, "Folds", folds) as tick,
        mapped(task, range(folds), executor) as results,
    ):
        for number, (found, notes) in enumerate(results):
            judged[:, fold[used] == number] = found
            for note in notes:
                warn(f"With fold {number + 1} held out: {note}")
            tick()
    return accuracy(rows, judged[0], times, judged[1])


def _on_index(value: Any, index: pd.Index) -> bool:
    return isinstance(value, pd.Series) and value.index.equals(index)


def _whole_units(design: Design) -> Array:
    """Number the sets of rows that a cluster, subject, level or known correlation links."""
    rows, groups = design.rows, design.rows.predictors.groups
    codings = [design.sandwich and design.sandwich.group, rows.cluster, rows.subject]
    codings += [] if groups is None else list(groups.T)
    relations = [None] * 3 + [term.relation for term in rows.random_terms]
    unit = np.arange(len(rows))
    for codes, relation in zip(codings, relations, strict=True):
        if codes is not None:
            if relation is not None:
                codes = connected_components(sparse.coo_matrix(relation != 0))[1][codes]
            size = (count := unit.max() + 1) + codes.max() + 1
            links = sparse.coo_matrix((np.ones(len(unit)), (unit, count + codes)), (size, size))
            unit = connected_components(links, directed=False)[1][unit]
    return unit


def _folds(unit: Array, folds: int, seed: Any) -> Array:
    """Deal the units out at random, and return each row's fold."""
    labels, unit = np.unique(unit, return_inverse=True)
    if len(labels) < folds:
        raise DataError(
            f"folds={folds} is more than the {len(labels)} sets of rows that share no cluster. Ask "
            "for fewer, or name with groups= the one column whose groups are to be kept whole."
        )
    return (np.random.default_rng(seed).permutation(len(labels)) % folds)[unit]
