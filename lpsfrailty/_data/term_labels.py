"""The fitted terms in the user's words: variables, levels and reference levels."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._errors import DataError, FormulaError, silenced
from lpsfrailty._formula.formula import read_formula
from lpsfrailty._formula.text import as_in_names, as_text
from lpsfrailty._numerics import Array

if TYPE_CHECKING:
    from lpsfrailty._data.design import Design

_CODINGS = ("relevel", "factor", "as.factor", "C", "I", "Q", "strata", "cut")
_CURVES = ("bs", "ns", "rcs", "cr", "cs", "cc", "poly", "pspline", "tvc")
_TOKEN = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|.""", re.S)


class Variable(NamedTuple):
    """A factor of a term. ``name`` is its ``label`` without the functions that only code it.

    A categorical one has ``levels``, and each row's position among them in ``codes``.
    """

    label: str
    name: str
    is_curve: bool
    levels: list[str]
    codes: Array | None


class Column(NamedTuple):
    """A coefficient: what follows each variable in its name, and the level that this means."""

    name: str
    suffixes: list[str]
    levels: list[str]


class Term(NamedTuple):
    """A term with its coefficients."""

    label: str
    variables: list[Variable]
    columns: list[Column]

    def reference(self, position: int) -> str | None:
        """Return the level that a variable's others are compared with, if there is one."""
        left = self.levels_at_zero(position)
        return left[0] if len(left) == 1 else None

    def levels_at_zero(self, position: int) -> list[str]:
        """Return a variable's levels that have no column here, if each column is one level."""
        if not all(column.suffixes[position].startswith("[T.") for column in self.columns):
            return []
        coded = {column.levels[position] for column in self.columns}
        return [level for level in self.variables[position].levels if level not in coded]


def _split(text: str, separator: str) -> list[str]:
    """Split outside brackets and quotes; no parts at all if a bracket closes too soon."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if depth < 0:
            return []
        if token == separator and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def plain_name(label: str, wrappers: tuple[str, ...] = _CODINGS + _CURVES) -> str:
    """Return a factor's variable: ``age`` for ``ns(age, 3)``, but ``log(age)`` as it is."""
    call = re.fullmatch(r"([\w.]+)\((.*)\)", label, re.S)
    if call and call[1] in wrappers and (arguments := _split(call[2], ",")):
        if call[1] == "Q":
            return arguments[0][1:-1]
        if call[1] != "strata" or len(arguments) == 1:
            return plain_name(arguments[0].removeprefix("x="), _CODINGS)
    return label.replace("`", "")


def _labels(design: "Design", term: str) -> list[str]:
    """Split a term into its factors at each colon, unless that is part of a column's name."""
    labels = []
    while term:
        columns = [c for c in design.source.values if f"{term}:".startswith(f"{c}:")]
        labels.append(max(columns, key=len, default=None) or (_split(term, ":") or [term])[0])
        term = term[len(labels[-1]) + 1 :]
    return labels


def _factors(design: "Design", labels: list[str]) -> list[pd.Categorical | None]:
    """Return each factor's levels and codes, or None for numbers.

    A loaded fit reads one term at a time, so that a lost function costs no other its levels.
    """
    if all(label in design.coded for label in labels):
        return [design.coded[label] for label in labels]
    source = design.source
    term = ":".join(f"`{label}`" if label in source.values else label for label in labels)
    try:
        with silenced():
            formula = read_formula(f"{design.response} ~ {term}", source.scope())
            encoder = design.learn_coding(formula)
    except (DataError, FormulaError):
        return []
    return list(encoder.coded.values())


def _variable(
    label: str, read: bool, coded: pd.Categorical | None, suffixes: set[str]
) -> tuple[Variable, dict[str, str]]:
    """Return a variable, and the level that each of its suffixes stands for."""
    meanings = {suffix: suffix[1:-1].removeprefix("T.") for suffix in suffixes}
    if coded is None:
        is_curve = len(suffixes) > 1 if read else label.partition("(")[0] in _CURVES
        name = plain_name(label) if is_curve else plain_name(label, _CODINGS)
        return Variable(label, name, is_curve, [], None), meanings
    prefix = "[T." if all(suffix.startswith("[T.") for suffix in suffixes) else "["
    levels = coded.categories.tolist()
    meanings |= {f"{prefix}{as_in_names(level)}]": as_text(level) for level in levels}
    texts = list(map(as_text, levels))
    return Variable(label, plain_name(label), False, texts, np.asarray(coded.codes)), meanings


def _term(design: "Design", label: str, names: list[str]) -> Term:
    labels = _labels(design, label)
    pattern = ":".join(re.escape(part) + r"(\[.*\]|)" for part in labels)
    found = [match.groups() for name in names if (match := re.fullmatch(pattern, name, re.S))]
    if len(found) < len(names):
        whole = Variable(label, label, False, [], None)
        return Term(label, [whole], [Column(name, [""], [name]) for name in names])
    factors = _factors(design, labels) if any(map(any, found)) else []
    read = len(factors) == len(labels)
    variables, meanings = zip(
        *(
            _variable(part, read, factors[k] if read else None, {s[k] for s in found})
            for k, part in enumerate(labels)
        ),
        strict=True,
    )
    columns = [
        Column(name, list(suffixes), list(map(dict.__getitem__, meanings, suffixes)))
        for name, suffixes in zip(names, found, strict=True)
    ]
    return Term(label, list(variables), columns)


def describe_terms(design: "Design") -> list[Term]:
    """Return the linear terms, in the order of their coefficients."""
    names: dict[str, list[str]] = {}
    for name, term in zip(design.names, design.term_of, strict=True):
        names.setdefault(term, []).append(name)
    return [_term(design, term, own) for term, own in names.items()]


def modifiers(design: "Design", term: Term) -> list[tuple[Variable, list[str]]]:
    """Return the variables that change a term's effect, with any levels at which it holds."""
    own, found = {variable.label for variable in term.variables}, {}
    for wider in reversed(design.linear_terms):
        if own < {variable.label for variable in wider.variables}:
            for k, variable in enumerate(wider.variables):
                if variable.label not in own:
                    found[variable.label] = variable, wider.levels_at_zero(k)
    return list(found.values())


def varying_reference(design: "Design", term: str, coded: list[str]) -> str | None:
    """Return the level of a tvc term's factor that the ``coded`` ones are compared with."""
    for factor in _factors(design, [term.removeprefix("tvc(")[:-1]]):
        levels = () if factor is None else factor.categories
        left = [level for level in levels if as_in_names(level) not in coded]
        if len(left) == 1:
            return as_in_names(as_text(left[0]))  # spelt like the coded levels beside it
    return None


def varying_levels(design: "Design", term: str) -> tuple[list[str], str | None]:
    """Return the level of each column of a tvc term ("" for a number), and any reference level."""
    variable = term.removeprefix("tvc(")[:-1]
    pattern = rf"(?:{re.escape(term)}|{re.escape(variable)})\[T\.(.*)\]"
    matches = [re.fullmatch(pattern, name, re.S) for name in design.varying[term]]
    levels = [match[1] if match else "" for match in matches]
    return levels, varying_reference(design, term, levels) if all(levels) else None


def _short(variable: Variable, suffix: str, level: str) -> str:
    if not variable.levels:
        return variable.label + suffix
    return f"{variable.name}[{'T.' * suffix.startswith('[T.')}{level}]"


def short_names(design: "Design") -> list[str]:
    """Return the coefficients' names without their coding, unless two would then be the same."""
    short = {
        column.name: ":".join(map(_short, term.variables, column.suffixes, column.levels))
        for term in design.linear_terms
        for column in term.columns
    }
    distinct = len(set(short.values())) == len(short)
    return [short[name] if distinct else name for name in design.names]


def references(design: "Design") -> list[str]:
    """Return ``variable = level`` for each reference level."""
    found = [
        f"{variable.name} = {level}"
        for term in design.linear_terms
        for k, variable in enumerate(term.variables)
        if (level := term.reference(k)) is not None
    ]
    return list(dict.fromkeys(found))
