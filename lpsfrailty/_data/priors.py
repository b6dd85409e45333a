"""The user's normal priors on the regression coefficients, read from the option ``prior``."""

import difflib
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from lpsfrailty._data.coefficient_prior import CoefficientPrior
from lpsfrailty._data.design import Design
from lpsfrailty._data.rows import Rows, moments
from lpsfrailty._data.term_labels import plain_name, short_names
from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._numerics import Array

WEAK_SD = 2.5
PriorOption = Mapping[Any, tuple[float, float] | Literal["weak"]] | Literal["weak"] | None
_EXAMPLE = "prior={'treat': (0, 0.35)}"
_NARROWEST, _FURTHEST = 1e-9, 50.0
"""Bounds on a prior's standard deviation and mean, per standard deviation of its covariate."""


def with_prior(design: Design, option: PriorOption) -> Design:
    """Return the design of a model's only hazard with the priors that the option asks for."""
    return with_priors({"": design}, option)[0]


def with_priors(designs: Mapping[str, Design], option: PriorOption) -> list[Design]:
    """Return the designs of the named hazards with their priors.

    A name holds in every hazard that has it, and a pair (hazard, name) in that one. Where keys
    overlap, the one that names fewer coefficients holds.
    """
    if option is None:
        return list(designs.values())
    everything = [(part, k) for part, design in designs.items() for k in range(len(design.names))]
    if isinstance(option, str) and option == "weak":
        requests: list[tuple[list[tuple[str, int]], Any]] = [(everything, None)]
    elif isinstance(option, Mapping):
        requests = [(_named(designs, key), _read(key, value)) for key, value in option.items()]
    else:
        raise FormulaError(
            f"prior={format_value(option)} is not valid. Give 'weak', or a dict of means and "
            f"standard deviations on the log hazard ratio, such as {_EXAMPLE}."
        )
    chosen: dict[str, dict[int, tuple[float, float] | None]] = {part: {} for part in designs}
    settled: dict[tuple[str, int], int] = {}
    for columns, normal in sorted(requests, key=lambda request: -len(request[0])):
        for part, k in columns:
            if settled.get((part, k)) == len(columns) and chosen[part][k] != normal:
                raise FormulaError(
                    f"prior= gives {designs[part].names[k]!r} two priors. Name it only once, by "
                    "itself or through its term."
                )
            chosen[part][k], settled[part, k] = normal, len(columns)
    return [
        replace(design, prior=_prior(design, chosen[part])) if chosen[part] else design
        for part, design in designs.items()
    ]


def _read(key: Any, value: Any) -> tuple[float, float] | None:
    """Return a mean and a standard deviation, or None for the weak prior."""
    if isinstance(value, str) and value == "weak":
        return None
    pair = value.tolist() if isinstance(value, np.ndarray) else value
    if not (
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in pair)
    ):
        raise FormulaError(
            f"The prior of {format_value(key)} is {format_value(value)}. Give 'weak', or a mean "
            f"and a standard deviation on the log hazard ratio, as in {_EXAMPLE}."
        )
    mean, sd = map(float, pair)
    if not np.isfinite(mean):
        raise FormulaError(
            f"The prior of {format_value(key)} needs a finite mean, not {format_value(mean)}."
        )
    if not 0 < sd < np.inf:
        raise FormulaError(
            f"The prior of {format_value(key)} needs a standard deviation that is positive and "
            f"finite, not {format_value(sd)}. For a flat prior leave the name out, and to fix a "
            "coefficient use offset()."
        )
    return mean, sd


def _named(designs: Mapping[str, Design], key: Any) -> list[tuple[str, int]]:
    """Return the hazard and the position of each coefficient that a key names."""
    name = key
    if isinstance(key, tuple) and len(key) == 2 and key[0] and key[0] in designs:
        designs, name = {key[0]: designs[key[0]]}, key[1]
    if not isinstance(name, str):
        parts = (
            f", or a pair of one of {format_list(designs)} and a name" if len(designs) > 1 else ""
        )
        raise FormulaError(f"A key of prior= must be a name{parts}, not {format_value(key)}.")
    found = [(part, k) for part, design in designs.items() for k in _positions(design, name)]
    if found:
        return found
    for design in designs.values():
        for term in design.smooth_terms:
            if name in (term, plain_name(term)):
                raise FormulaError(
                    f"prior= cannot be put on {term}, whose curve has a smoothing prior of its own."
                )
    known = list(dict.fromkeys(each for d in designs.values() for each in (*d.term_of, *d.names)))
    message = (
        f"prior= names {format_value(key)}, which is not a coefficient or a fixed term of the "
        "model."
    )
    if nearest := difflib.get_close_matches(name, known, n=1):
        message += f" Did you mean {nearest[0]!r}?"
    raise FormulaError(f"{message} It has {format_list(known, 12) or 'none'}.")


def _positions(design: Design, name: str) -> list[int]:
    """Return the columns of a coefficient or a term, which may be spelt as the summary has it."""

    def matching(labels: list[str]) -> list[int]:
        return [k for k, label in enumerate(labels) if label == name] or [
            k for k, label in enumerate(labels) if _bare(label) == _bare(name)
        ]

    return (
        matching(design.names)
        or matching(design.term_of)
        or matching(short_names(design))
        or matching([plain_name(term, ("factor", "C", "relevel")) for term in design.term_of])
    )


def _bare(label: str) -> str:
    return "".join(label.split()).replace("`", "")


def _prior(design: Design, chosen: Mapping[int, tuple[float, float] | None]) -> CoefficientPrior:
    size = len(design.names)
    mean, sd, weak = np.zeros(size), np.full(size, np.inf), np.zeros(size, dtype=bool)
    covariate_sd = np.sqrt(np.diag(design.rows.linear_moments[1]))
    for k, normal in chosen.items():
        weak[k] = normal is None
        mean[k], sd[k] = normal or (0.0, WEAK_SD / _typical_change(design.rows, k))
        if sd[k] * covariate_sd[k] < _NARROWEST:
            raise FormulaError(
                f"The prior of {design.names[k]!r} has a standard deviation of {sd[k]:g}, which "
                "in effect fixes the coefficient. Use offset() for that."
            )
        if abs(mean[k]) * covariate_sd[k] > _FURTHEST:
            raise FormulaError(
                f"The prior of {design.names[k]!r} has a mean of {mean[k]:g}, which would make "
                "the hazard overflow. A prior is on the log hazard ratio, per unit of the column."
            )
    return CoefficientPrior(mean, sd, weak)


def _typical_change(rows: Rows, position: int) -> float:
    """Return 1 for a 0/1 column, and for any other two standard deviations.

    The standard deviation is that among the subjects at entry, so that splitting rows changes
    nothing. A column that varies only later has each row weighted by its time at risk.
    """
    column: Array = rows.predictors.linear[:, [position]]
    if np.isin(column, (0, 1)).all():
        return 1.0
    weight = rows.entry_weight
    if rows.start is not None and not np.ptp(column[weight > 0]):
        weight = rows.weight * (rows.stop - rows.start)
        return 2 * float(np.sqrt(moments(column, weight)[1].item()))
    count = weight.sum()
    return 2 * float(np.sqrt(moments(column, weight)[1].item() * count / (count - 1)))
