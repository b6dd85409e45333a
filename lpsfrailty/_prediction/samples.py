"""Samples of covariates to average curves over."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from lpsfrailty._data.rows import Predictors
from lpsfrailty._data.subject_checks import guess_note
from lpsfrailty._errors import DataError, silenced, warn
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._formula.categories import categorise
from lpsfrailty._formula.text import is_text
from lpsfrailty._numerics import Array
from lpsfrailty._prediction.query import Query

MOST_LEVELS = 20
_BINS, _ENTRY_BINS = 4000, 30


class Sample(NamedTuple):
    """Covariates, and the time at which each row's subject was known to be alive."""

    predictors: Predictors
    weight: Array
    entry: Array


def subject_weights(fit: LPSFit) -> Array:
    """Count each subject once, with the covariates that they entered with."""
    if note := guess_note(fit.design.rows):
        warn(note)
    rows = fit.design.rows
    return rows.subjects.weight * (fit.population.weight / rows.weight)


def sample_with(
    query: Query, frame: pd.DataFrame | None, weight: Array, values: Mapping[str, Any]
) -> Sample:
    """Return the rows of positive weight, with some columns set; None means the fitted rows."""
    fit, kept, entry = query.fit, weight > 0, np.zeros(len(weight))
    if frame is None:
        frame, start = fit.design.source.columns, fit.design.rows.start
        latest = max(query.start or 0, *(basis.entry for basis in fit.structure.baselines))
        entry = entry if start is None else np.minimum(start, latest)
    frame = frame[kept].copy()
    for name, value in values.items():
        fit.design.column(name)
        frame[name] = [value] * len(frame)
    with silenced():
        encoded = fit.design.encode(frame)
    if not encoded.complete.all():
        raise DataError(
            f"{np.sum(~encoded.complete):,} rows of the sample have missing covariates. "
            "Fill them in or remove them."
        )
    return _condensed(fit, Sample(encoded.predictors, weight[kept], entry[kept]))


def _condensed(fit: LPSFit, sample: Sample) -> Sample:
    """Pool the rows of a large sample into narrow bins of their linear predictor and entry.

    A curve depends on a row through those two alone, and its gradient is linear in
    the row's columns, so a bin's mean row stands for it to second order.
    """
    predictors, weight, entry = sample
    sloped = predictors.slopes is not None and predictors.slopes.size
    if len(weight) <= _BINS or fit.design.smooth_terms or sloped:
        return sample
    keys = predictors.stratum.astype(np.int64)
    for values, count in ((fit.score(predictors), _BINS), (entry, _ENTRY_BINS)):
        bins = (values - values.min()) / (np.ptp(values) + 1e-300) * (count - 1)
        keys = keys * count + bins.astype(np.int64)
    keys, which = np.unique(keys, return_inverse=True)
    total = np.bincount(which, weight)
    averaging = sparse.csr_array((weight / total[which], (which, np.arange(len(which)))))
    pooled = replace(
        predictors.take(slice(len(keys))),
        linear=averaging @ predictors.linear,
        offset=averaging @ predictors.offset,
        stratum=keys // (_BINS * _ENTRY_BINS),
    )
    return Sample(pooled, total, averaging @ entry)


def levels_of(fit: LPSFit, variable: str) -> list[Any]:
    """Return the values that a column takes, if they are few."""
    column = fit.design.column(variable)
    if not is_text(column) and column.nunique() > MOST_LEVELS:
        raise DataError(
            f"{variable!r} takes more than {MOST_LEVELS} values. Group it first, or where "
            "there is a levels= option, name the values to compare."
        )
    return list(categorise(column).categories)
