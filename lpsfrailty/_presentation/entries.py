"""The rows of a manuscript's table or forest plot, in the user's words."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.term_labels import Term, Variable, modifiers, plain_name, terms_of
from lpsfrailty._errors import warn
from lpsfrailty._formula.messages import listed
from lpsfrailty._formula.text import as_in_names, as_text
from lpsfrailty._reporting.manuscript import REFERENCE, Entry

_TIMES = " \u00d7 "
_NO_LEVEL = repr([None])
"""The end of a number's key, which a curve takes so as to share its row."""


class Labels:
    """The user's words for variables, for levels, and for ``(variable, level)`` pairs."""

    def __init__(self, given: Mapping[Any, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("labels= must be a dict, such as {'age': 'Age, years'}.")
        self._given = {
            tuple(map(as_text, key)) if isinstance(key, tuple) else as_text(key): str(text)
            for key, text in (given or {}).items()
        }
        self._asked: set[Any] = set()

    def find(self, *keys: Any, default: str | None = None) -> str:
        """Return the text of the first key that has one; else the default, or the last key."""
        self._asked.update(keys)
        fallback = keys[-1] if default is None else default
        return next((self._given[key] for key in keys if key in self._given), fallback)

    def variable(self, variable: Variable) -> str:
        """Return a variable's label."""
        return self.find(variable.label, variable.name)

    def level(self, name: str, level: Any) -> str:
        """Return the label of a level of the named variable."""
        text = as_text(level)
        in_names = as_in_names(text)  # differs for the intervals of cut()
        return self.find((name, text), (name, in_names), in_names, text)

    def within(self, text: str, columns: list[str]) -> str:
        """Label the columns, and the ``column[T.level]``, in the name of a random term's row."""

        def label(found: re.Match[str]) -> str:
            name, level = self.find(found[1]), found[2] and self.level(found[1], found[2])
            unchanged = (name, level) == found.groups()
            return found[0] if unchanged else name + (f": {level}" if level else "")

        parts = re.fullmatch(
            r"(Variance of |Groups of |(?=.* \| ))(.*?)( \([a-z ]+\)|)", text, re.S
        )
        if not (parts and columns):
            return text
        names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        pattern = rf"(?<![\w.(])({names})(?:\[(?:T\.)?(.*?)\])?(?![\w.(])"
        return parts[1] + re.sub(pattern, label, parts[2]) + parts[3]

    def warn_of_unused(self, columns: list[str]) -> None:
        """Point out likely slips. Other columns pass, so that one dict serves a whole paper."""
        unused = [key for key in self._given if key not in self._asked]
        if unused := [k for k in unused if (k[0] if isinstance(k, tuple) else k) not in columns]:
            warn(f"labels= has {listed(unused)}, which is no column of the data, term or level.")


class Effects(NamedTuple):
    """A model's ``hazard_ratios``, and the p-value of each term that is a curve.

    Counts are averaged over ``design`` and those of any further ``imputations``. They are of
    rows, or with ``by_subject`` of the clusters that have a row at each level.
    """

    design: Design
    ratios: pd.DataFrame
    curves: Mapping[str, float]
    imputations: Sequence[Design] = ()
    by_subject: bool = False

    @property
    def designs(self) -> list[Design]:
        """Those of all the data sets."""
        return [self.design, *self.imputations]


def curved_terms(design: Design) -> list[str]:
    """Return the terms whose coefficients, those of a basis, are no hazard ratios by themselves."""
    return [term.label for term in terms_of(design) if any(v.is_curve for v in term.variables)]


def _counts(effects: Effects, label: str) -> dict[str, str]:
    """Return the events and the rows at each level of a term's only variable."""
    totals: dict[str, Any] = {}
    for design in effects.designs:
        (variable,) = next(term.variables for term in terms_of(design) if term.label == label)
        assert variable.codes is not None
        weights = design.rows.weight * design.rows.failed, design.rows.weight
        sums = np.array([np.bincount(variable.codes, w, len(variable.levels)) for w in weights])
        if effects.by_subject:
            assert design.rows.cluster is not None
            count = len(variable.levels)
            pairs = np.unique(design.rows.cluster.astype(np.int64) * count + variable.codes)
            sums[1] = np.bincount(pairs % count, minlength=count)
        for level, own in zip(variable.levels, sums.T / len(effects.designs), strict=True):
            totals[level] = totals.get(level, 0) + own
    return {level: "{:,.0f}/{:,.0f}".format(*own) for level, own in totals.items()}


def _term_entries(effects: Effects, term: Term, labels: Labels) -> Iterator[Entry]:
    variables = term.variables
    heading = labels.find(term.label, default=_TIMES.join(map(labels.variable, variables)))
    name = ":".join(variable.name for variable in variables)
    if term.label in effects.curves:
        yield Entry(
            (name, "", _NO_LEVEL), heading, None, "non-linear", p=effects.curves[term.label]
        )
        return
    along = [labels.variable(v) for v, _ in modifiers(effects.design, term) if v.is_curve]
    reference = term.reference(0) if len(variables) == 1 else None
    counts = {} if reference is None else _counts(effects, term.label)
    # A coefficient shares a row with another model's only if both have the same reference.
    against = repr([term.reference(k) for k in range(len(variables))])
    if reference is not None:
        text = labels.level(name, reference)
        yield Entry((name, reference, against), heading, text, REFERENCE, counts=counts[reference])
    for column in term.columns:
        levels = [
            (v.name, at) for v, at in zip(variables, column.levels, strict=True) if at or v.levels
        ]
        text = labels.find(column.name, default=_TIMES.join(labels.level(*at) for at in levels))
        ratio, lower, upper, p = effects.ratios.loc[column.name].iloc[:4]
        # The coefficient holds where a basis is 0, which may be at no value of its variable.
        value = f"varies with {', '.join(along)}" if along else (ratio, lower, upper)
        yield Entry(
            (name, ":".join(column.levels), against),
            heading,
            text if levels else None,
            value,
            np.nan if along else p,
            counts.get(column.levels[0], ""),
        )


def _condition(design: Design, variable: Variable, levels: list[str], labels: Labels) -> str:
    if levels:
        named = " or ".join(labels.level(variable.name, level) for level in levels)
        return f"{labels.variable(variable)} is {named}"
    if variable.levels:
        return f"the columns of {variable.label} are 0"
    # A label for scale(age) might be just "Age", which is not what is 0.
    is_column = variable.name in design.source.columns
    return f"{labels.variable(variable) if is_column else variable.name} is 0"


def interaction_notes(design: Design, labels: Labels) -> list[str]:
    """Return where the ratios of each term hold, if it is part of a product."""
    notes = []
    for term in terms_of(design):
        others = modifiers(design, term)
        if others and not any(variable.is_curve for variable, _ in others):
            name = _TIMES.join(map(labels.variable, term.variables))
            where = " and ".join(_condition(design, *other, labels) for other in others)
            notes.append(f"The effect of {name} is that where {where}.")
    return notes


def entries(effects: Effects, labels: Labels) -> list[Entry]:
    """Return a row for each number, level and curve of a model."""
    design = effects.design
    found = [row for term in terms_of(design) for row in _term_entries(effects, term, labels)]
    for term in design.smooth_terms:
        name = plain_name(term)
        kind, text = (
            ("time", "time-varying") if term in design.varying else (_NO_LEVEL, "non-linear")
        )
        found.append(
            Entry((name, "", kind), labels.find(term, name), None, text, effects.curves[term])
        )
    return found
