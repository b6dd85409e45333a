"""Covariates that only some transitions use: not needed from some states, or known only later."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lpsfrailty._errors import warn
from lpsfrailty._fit.fit import Fit
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.text import as_text
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.sample import MOST_LEVELS, Cohort
from lpsfrailty._prediction.states.predictor import StatePredictor
from lpsfrailty._prediction.states.subjects import fitted_weights


def _columns_of(fit: Fit, transitions: Iterable[int]) -> set[str]:
    return {name for k in transitions for name in fit.submodels[k].design.predictor_columns}


def with_unneeded_filled(
    predictor: StatePredictor, frame: pd.DataFrame, states: pd.Series
) -> pd.DataFrame:
    """Give each row a fitted value of any covariate that it lacks, and its curves do not need.

    ``states`` names each row's starting state, in order.
    """
    fit, layout = predictor.fit, predictor.layout
    if not layout.terms:
        return frame
    codes, names = pd.factorize(states)
    needed = [
        _columns_of(fit, predictor.needed_from(layout.states.index(name)))
        if name in layout.states
        else set()
        for name in map(as_text, names)
    ]
    for submodel in fit.submodels:
        for name in submodel.design.predictor_columns:
            is_spare = np.array([name not in each for each in needed] + [False])[codes]
            fitted = submodel.design.source.columns[[name]].iloc[np.zeros(len(frame), int)]
            if is_spare.all() and name not in frame.columns:
                frame = frame.assign(**{name: fitted[name].array})
            elif name in frame.columns:
                frame = _filled(frame, fitted, is_spare)
    return frame


def _filled(frame: pd.DataFrame, values: pd.DataFrame, where: Array | bool = True) -> pd.DataFrame:
    """Put ``values``, row for row, in place of those that are missing."""
    for name in values.columns:
        if (missing := where & frame[name].isna().to_numpy()).any():
            merged = np.where(missing, values[name].to_numpy(object), frame[name].to_numpy(object))
            frame = frame.assign(**{name: pd.Series(merged).infer_objects().array})
    return frame


def rows_at(fit: Fit, variable: str, level: Any) -> Array | None:
    """Flag the fitted rows at one level, or return None if the variable does not form groups."""
    columns = fit.follow_up_design.source.columns
    if not fit.transitions or not fit.transitions.terms or variable not in columns:
        return None
    codes, levels = pd.factorize(columns[variable])
    if len(levels) > MOST_LEVELS:
        return None
    # True equals 1, although their texts differ.
    found = [k for k, each in enumerate(levels) if each == level or as_text(each) == as_text(level)]
    return np.isin(codes, found) if found else None


def with_later_covariates(
    fit: Fit, cohort: Cohort, held: Iterable[str] = (), among: Array | None = None
) -> Cohort:
    """Spread each subject over the values of any covariate that is known only in a later state.

    Those are the values with which the fitted subjects entered that state; ``among`` flags the
    fitted rows to take them from. The columns ``held`` are about to be set, and are left alone.
    """
    layout = fit.transitions
    assert layout is not None
    known = _columns_of(fit, np.flatnonzero(layout.from_state == 0).tolist()).union(held)
    for k, submodel in enumerate(fit.submodels):
        frame = cohort.covariates
        later = [name for name in submodel.design.predictor_columns if name not in known]
        unknown = frame[[name for name in later if name in frame.columns]].isna()
        unknown &= (cohort.weight > 0)[:, None]
        if not (names := unknown.columns[unknown.any()].tolist()):
            continue
        by_group = among is not None and bool(among[layout.at_risk(k)].any())
        warn(_describe_spreading(names, layout.states[layout.from_state[k]], by_group))
        values, shares = _values_on_entry(fit, k, names, among)
        is_spread = unknown.any(axis=1).to_numpy()
        row, value = np.nonzero(is_spread[:, None] | (np.arange(len(shares)) == 0))
        cohort = Cohort(
            _filled(frame.iloc[row], values.iloc[value]),
            cohort.weight[row] * np.where(is_spread[row], shares[value], 1),
            cohort.entry[row],
            [name for name in cohort.changing if name not in names],
        )
    return cohort


def _describe_spreading(names: list[str], state: str, by_group: bool) -> str:
    whose = "each group's own subjects" if by_group else "all the subjects"
    left_out = "" if by_group else "So any effect that acts through them is left out. "
    return (
        f"The values of {format_list(names)} are not known at entry. The average takes them to be "
        f"distributed as in {whose} who reached {format_value(state)}, whatever the other "
        f"covariates or the time. {left_out}The limits take that distribution as known, and are "
        "too narrow. For a treatment's total effect, fit only covariates that are known at entry."
    )


def _values_on_entry(
    fit: Fit, transition: int, names: list[str], among: Array | None
) -> tuple[pd.DataFrame, Array]:
    """Return some columns' values when subjects were first at risk, with the share of each.

    If there are many, evenly spaced quantiles stand for them.
    """
    assert fit.transitions is not None
    at_risk = fit.transitions.at_risk(transition)
    rows, weight = fit.transitions.rows.take(at_risk), fitted_weights(fit)[at_risk]
    if among is not None and among[at_risk].any():
        weight = weight * among[at_risk]
    order = np.lexsort((rows.rank, rows.subject))
    first = order[np.unique(rows.subject[order], return_index=True)[1]]
    values = fit.submodels[transition].design.source.columns[names].iloc[first]
    kind = values.groupby(names, observed=True).ngroup().to_numpy()
    shares = np.bincount(kind, weight[first]) / weight[first].sum()
    if len(shares) > MOST_LEVELS:
        chosen = shares.cumsum().searchsorted((np.arange(MOST_LEVELS) + 0.5) / MOST_LEVELS)
        shares = np.bincount(chosen, minlength=len(shares)) / MOST_LEVELS
    return values.iloc[np.unique(kind, return_index=True)[1][shares > 0]], shares[shares > 0]
