"""The rows that show the covariates' effects, in a manuscript's table or a forest plot."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._data.subject_checks import clusters_are_subjects, has_recurrent_events
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._data.term_labels import Term, Variable, modifiers, plain_name
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import Array, exp
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting.manuscript_layout import (
    HAZARD_RATIO,
    SUBDISTRIBUTION_RATIO,
    RatioName,
    RowKey,
    TableEntry,
)
from lpsfrailty._reporting.section import TIMES

_TIMES = f" {TIMES} "
_NUMERIC = (None,)
"""The reference levels of one numeric variable. A curve has the same, so as to share its row."""


def _is_curve(term: Term) -> bool:
    """Whether the term holds a spline basis, whose coefficients are not hazard ratios."""
    return any(variable.is_curve for variable in term.variables)


def has_curves(design: Design) -> bool:
    """Whether any term is non-linear or time-varying."""
    return bool(design.smooth_terms) or any(map(_is_curve, design.linear_terms))


def subjects_with_several_rows(design: Design) -> Array | None:
    """Return each row's subject, if they are known and some are followed over several rows."""
    rows = design.rows
    subject = rows.cluster if rows.subject is None and clusters_are_subjects(rows) else rows.subject
    if subject is None or len(np.unique(subject)) == np.count_nonzero(design.observed_weight):
        return None
    return subject if rows.start is not None or has_recurrent_events(rows) else None


def has_unidentified_subjects(design: Design) -> bool:
    """Whether subjects seem to have several rows, but no column says which rows are whose."""
    rows = design.rows
    if rows.subject is not None or subjects_with_several_rows(design) is not None:
        return False
    if rows.start is None:
        return clusters_are_subjects(rows) and len(rows) > rows.n_clusters
    return rows.subjects.source != "rows" or rows.subjects.n_doubtful > 0


def ratio_name(design: Design) -> RatioName:
    """Return what a hazard's exponentiated coefficients are called."""
    return HAZARD_RATIO if design.subdistribution is None else SUBDISTRIBUTION_RATIO


def _with_labelled_levels(design: Design, term: Term, labels: UserLabels) -> Term:
    """Return a 0/1 covariate as a factor, if the user has labelled its values."""
    (variable, *others), column = term.variables, term.columns[0]
    if others or variable.levels or variable.is_curve:
        return term
    values = design.exog[:, design.names.index(column.name)]
    for levels in ["0", "1"], ["False", "True"]:
        is_labelled = any(labels.has_level(variable.name, level) for level in levels)
        if is_labelled and variable.label == variable.name and np.isin(values, (0, 1)).all():
            factor = variable._replace(levels=levels, codes=values.astype(int))
            second = column._replace(suffixes=[f"[T.{levels[1]}]"], levels=levels[1:])
            return Term(term.label, [factor], [second])
    return term


def _level_counts(part: Analysis, label: str, labels: UserLabels) -> dict[str, tuple[str, str]]:
    """Return "events/N" and the person-time at each level of a term's only variable.

    N counts rows, and there is no person-time, unless subjects have several rows. N then counts
    those with a row at that level. Counts are averaged over any imputations.
    """
    totals: dict[str, Any] = {}
    for design in part.designs:
        term = next(term for term in design.linear_terms if term.label == label)
        (variable,) = _with_labelled_levels(design, term, labels).variables
        assert variable.codes is not None
        rows, codes, n_levels = design.rows, variable.codes, len(variable.levels)
        counted, spans = np.arange(len(rows)), np.zeros(len(rows))
        if (subject := subjects_with_several_rows(design)) is not None:
            counted = np.unique(pair_codes(subject, codes), return_index=True)[1]
            spans = rows.stop - (0 if rows.start is None else rows.start)
        sums = [
            np.bincount(codes, rows.weight * rows.failed, n_levels),
            np.bincount(codes[counted], design.observed_weight[counted], n_levels),
            np.bincount(codes, design.observed_weight * spans, n_levels),
        ]
        for level, share in zip(variable.levels, np.transpose(sums), strict=True):
            totals[level] = totals.get(level, 0) + share / len(part.designs)
    longest = max(time for *_, time in totals.values())
    decimals = max(3 - int(np.floor(np.log10(longest))), 0) if longest else 0
    return {
        level: (f"{events:,.0f}/{size:,.0f}", f"{time:,.{decimals}f}" if longest else "")
        for level, (events, size, time) in totals.items()
    }


def _term_entries(
    part: Analysis,
    term: Term,
    ratios: dict[str, list[float]],
    labels: UserLabels,
) -> Iterator[TableEntry]:
    """Yield a term's rows. ``ratios`` has each coefficient's ratio, limits and p-value."""
    term = _with_labelled_levels(part.design, term, labels)
    variables = term.variables
    heading = labels.find(term.label, default=_TIMES.join(map(labels.variable, variables)))
    name = ":".join(variable.name for variable in variables)
    if _is_curve(term):
        pvalue = part.term_pvalue(term.label)
        yield TableEntry(RowKey(name, "", _NUMERIC), heading, None, "non-linear", pvalue)
        return
    curves = [labels.variable(other) for other, _ in modifiers(part.design, term) if other.is_curve]
    references = tuple(term.reference(k) for k in range(len(variables)))
    counts: dict[str, tuple[str, str]] = {}
    if len(variables) == 1:
        labels.shows_levels(name, variables[0].levels)
    if len(variables) == 1 and (reference := references[0]) is not None:
        counts = _level_counts(part, term.label, labels)
        yield TableEntry(
            RowKey(name, reference, references),
            heading,
            labels.level(name, reference),
            "1 (reference)",
            counts=counts[reference][0],
            person_time=counts[reference][1],
            is_reference=True,
        )
    for column in term.columns:
        levels = [
            labels.level(variable.name, level)
            for variable, level in zip(variables, column.levels, strict=True)
            if level or variable.levels
        ]
        level_label = _TIMES.join(levels)
        if column.name != term.label:  # else that label is the heading
            level_label = labels.find(column.name, default=level_label)
        ratio, lower, upper, pvalue = ratios[column.name]
        entry = TableEntry(
            RowKey(name, ":".join(column.levels), references),
            heading,
            level_label if levels else None,
            (ratio, lower, upper),
            pvalue,
            *counts.get(column.levels[0], ("", "")),
        )
        if curves:  # the coefficient holds where a basis is 0, perhaps at no value of its variable
            entry = entry._replace(value=f"varies with {', '.join(curves)}", pvalue=np.nan)
        yield entry


def effect_entries(part: Analysis, alpha: float, labels: UserLabels) -> list[TableEntry]:
    """Return a row for each numeric covariate, each level and each curve of one hazard."""
    design, coefficients = part.design, part.coefficients
    values = np.column_stack([*exp(coefficients.printed_band(alpha)), coefficients.pvalue])
    ratios = dict(zip(design.names, values.tolist(), strict=True))
    entries = [
        entry for term in design.linear_terms for entry in _term_entries(part, term, ratios, labels)
    ]
    tests = part.smooth_term_tests()
    for term in design.smooth_terms:
        pvalue = np.nan if tests is None else float(tests["pvalue"][term])
        name = plain_name(term)
        if term in design.varying:
            key, text = RowKey(name, "", "time"), "time-varying"
        else:
            key, text = RowKey(name, "", _NUMERIC), "non-linear"
        entries.append(TableEntry(key, labels.find(term, name), None, text, pvalue))
    return entries


def coefficient_labels(design: Design, labels: UserLabels) -> list[str]:
    """Return the words for each coefficient, as in "Treatment (interferon)"."""
    found = {}
    for term in design.linear_terms:
        heading = labels.find(term.label, default=_TIMES.join(map(labels.variable, term.variables)))
        for column in term.columns:
            pairs = zip(term.variables, column.levels, strict=True)
            levels = [labels.level(variable.name, level) for variable, level in pairs if level]
            level_label = labels.find(column.name, default=_TIMES.join(levels))
            found[column.name] = f"{heading} ({level_label})" if levels else heading
    return [found[name] for name in design.names]


def _condition(design: Design, variable: Variable, levels: list[str], labels: UserLabels) -> str:
    """Say where all the columns of a variable are 0."""
    if levels:
        named = " or ".join(labels.level(variable.name, level) for level in levels)
        return f"{labels.variable(variable)} is {named}"
    if variable.levels:
        return f"the columns of {variable.label} are 0"
    # A label for scale(age) might be just "Age", which is not what is 0.
    is_column = variable.name in design.source.columns
    return f"{labels.variable(variable) if is_column else variable.name} is 0"


def interaction_notes(design: Design, labels: UserLabels) -> list[str]:
    """Say, for each term that is part of an interaction, where its hazard ratios hold."""
    notes = []
    for term in design.linear_terms:
        others = modifiers(design, term)
        if others and not any(variable.is_curve for variable, _ in others):
            name = _TIMES.join(map(labels.variable, term.variables))
            where = " and ".join(_condition(design, *other, labels) for other in others)
            notes.append(f"The effect of {name} is that where {where}.")
    return notes
