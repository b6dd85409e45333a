"""Checks of a model with normal random effects: what is refused, and what earns a warning."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._core.methods import Settings
from lpsfrailty._data.design import Design
from lpsfrailty._data.random_terms import INTERCEPT
from lpsfrailty._errors import DataError, FormulaError, warn
from lpsfrailty._formula.messages import format_list
from lpsfrailty._frailty.normal.propagation import events_per_group, uses_propagation
from lpsfrailty._numerics.elimination import MAX_ENTRIES, TooLinkedError

_NORMAL_EFFECTS = "several levels, random slopes or correlation="
_MOST_ENTRIES = 200_000_000  # rows times parameters, in a model with strata
_FEW_EVENTS = 1.0  # per group; with fewer, Laplace's method overstates a variance
_COLLINEAR = 1e-12  # the least eigenvalue of the slopes' scaled cross-products
_OUTLIER_RATIO = 3
"""Outliers that raise a root mean square by this factor outweigh all the other rows."""


def refuse_normal_effects(design: Design, what: str, remedy: str) -> None:
    """Refuse ``what``, which allows one shared frailty at most, if there are normal effects."""
    if design.random_terms:
        raise FormulaError(f"{what} cannot be combined with {_NORMAL_EFFECTS}. {remedy}")


def check_normal_effects(design: Design, settings: Settings, n_parameters: int) -> None:
    """Refuse options that cannot be fitted with normal effects; warn of doubtful variances."""
    rows, name = design.rows, settings.family.name
    for what, present in {
        "left_truncated=True": settings.left_truncated,
        "Interval censoring (type='interval2')": rows.upper is not None,
        "sampling_weights": design.sandwich is not None
        and design.sandwich.sampling_weights is not None,
    }.items():
        if present:
            refuse_normal_effects(design, what, "Keep one level, as frailty(id).")
    if rows.cluster is None and name != "lognormal":
        plain_intercepts = [
            level.name
            for level, term in zip(design.random_terms, rows.random_terms, strict=True)
            if term.columns == (INTERCEPT,) and term.relation is None
        ]
        if plain_intercepts:
            raise FormulaError(
                f"A {settings.family.label} frailty for {plain_intercepts[0]!r} cannot be "
                "combined with correlation= for effects that vary within it. "
                "Pass distribution='lognormal'."
            )
        if name != "gamma" or design.distribution:
            raise FormulaError(
                f"distribution={name!r} needs a frailty(id) or a plain (1 | id). An intercept "
                "that comes with a slope or a correlation is normal on the log scale."
            )
    if rows.n_strata > 1 and len(rows) * n_parameters > _MOST_ENTRIES:
        raise DataError(
            f"{len(rows):,} rows by {n_parameters:,} parameters is beyond the limit of "
            f"{_MOST_ENTRIES:,} for strata with {_NORMAL_EFFECTS}. Use fewer strata."
        )
    _check_events(design)
    for note in doubtful_variances(design):
        warn(note)


def _check_events(design: Design) -> None:
    """Refuse random slopes that are constant or collinear among the rows with an event."""
    rows = design.rows
    assert rows.predictors.slopes is not None
    for level, term in zip(design.random_terms, rows.random_terms, strict=True):
        values = term.values(rows.predictors.slopes[rows.failed])
        scaled = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        eigenvalues, directions = np.linalg.eigh(scaled.T @ scaled)
        if eigenvalues[0] < _COLLINEAR:
            names = np.array(level.components)[np.abs(directions[:, 0]) > 1e-6].tolist()
            raise DataError(
                f"The variance of {format_list(names)} cannot be estimated: a slope is constant or "
                "collinear among the rows with an event, as when a level has no events. Merge "
                "levels, or remove the slope."
            )


def doubtful_variances(design: Design) -> list[str]:
    """Return a note on each variance that the data may misstate."""
    return [*_sparse_terms(design), *_outlying_slopes(design)]


def _outlying_slopes(design: Design) -> Iterator[str]:
    rows = design.rows
    assert rows.predictors.slopes is not None
    for level, term in zip(design.random_terms, rows.random_terms, strict=True):
        values = term.values(rows.predictors.slopes)
        mean_squares = (
            np.average(values**2, axis=0, weights=rows.weight) * term.mean_relation_diagonal
        )
        for k in np.flatnonzero(mean_squares > (_OUTLIER_RATIO * term.scale) ** 2):
            yield (
                f"The covariate of {level.components[k]!r} has extreme values, up to "
                f"{np.abs(values[:, k]).max():.4g} in size. The likelihood may have a second "
                "maximum in that variance, which the limits and the test do not allow for. Check "
                "those rows, or transform the covariate."
            )


def _sparse_terms(design: Design) -> list[str]:
    """Return a note on each term that is left to Laplace's method with too few events."""
    if design.clusters is None:
        return []
    exact, means = design.cluster_name, events_per_group(design.rows)
    return [
        f"{level.name!r} has only {mean:.2g} events for each group, and its effects vary within "
        f"{exact!r}, the term that is integrated exactly. The approximation used for the other "
        "terms is poor with so few events. Its variance may be overstated several times, or have "
        f"no maximum. Make it the frailty() term, or enter {exact!r} as a factor or as strata()."
        for level, mean in zip(design.random_terms, means, strict=True)
        if mean < _FEW_EVENTS and not uses_propagation(design.rows)
    ]


def too_large_error(error: TooLinkedError) -> DataError:
    """Return the error for a model that links too many random effects."""
    return DataError(
        f"The random terms are too large: {error}. The limit is {MAX_ENTRIES:,} pairs of effects, "
        "counting those that become linked as others are integrated out. That allows about 4,000 "
        "effects however they are crossed, and tens of thousands in one crossed intercept or where "
        "each meets only its neighbours. Remove a crossed term or slope, or merge its levels."
    )
