"""Gather a manuscript's table of hazard ratios from one or more models."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation.effect_rows import (
    effect_entries,
    has_curves,
    has_unidentified_subjects,
    interaction_notes,
    ratio_name,
    subjects_with_several_rows,
)
from lpsfrailty._presentation.model_reports import report_for
from lpsfrailty._presentation.model_reports.model_report import FooterRow, ModelReport, RowLabel
from lpsfrailty._presentation.prior_notes import prior_footnotes
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting.formatting import format_level
from lpsfrailty._reporting.manuscript_layout import RowKey, TableEntry, side_by_side
from lpsfrailty._reporting.section import Section


class _ModelColumn(NamedTuple):
    """One hazard of one model, with the title of its column and the rows under its effects."""

    title: str
    part: Analysis
    report: ModelReport
    frailty_rows: list[FooterRow]
    count_rows: list[FooterRow]


def _columns(
    analysis: Analysis, name: str, alpha: float, labels: UserLabels
) -> Iterator[_ModelColumn]:
    report = report_for(analysis, alpha)
    several = len(analysis.parts) > 1
    for part, frailty_rows in zip(analysis.parts, report.frailty_rows(analysis), strict=True):
        hazard = labels.hazard(part.submodel)
        title = ", ".join(filter(None, [name, hazard if several else ""]))
        sizes = [(design.observed_weight.sum(), design.rows.n_events) for design in part.designs]
        n_rows, n_events = np.mean(sizes, axis=0)
        counts = {RowLabel("Observations"): round(n_rows), RowLabel("Events"): round(n_events)}
        counts |= report.cluster_counts(part)
        count_rows = [FooterRow(label, f"{count:,}") for label, count in counts.items()]
        yield _ModelColumn(title, part, report, frailty_rows, count_rows)


def _footer_entries(columns: Sequence[_ModelColumn], labels: UserLabels) -> list[list[TableEntry]]:
    """Return each column's frailty and counts. Each gets every row, which fixes their order."""
    all_rows = [row for column in columns for row in column.frailty_rows]
    all_rows += [row for column in columns for row in column.count_rows]
    data_columns = [name for column in columns for name in column.part.design.source.columns]
    texts = {}
    for label in dict.fromkeys(row.label for row in all_rows):
        relabelled = label._replace(term=labels.random_term(label.term, data_columns))
        texts[label] = labels.find(label.text, default=relabelled.text)
    entries = []
    for column in columns:
        present = {row.label: row for row in (*column.frailty_rows, *column.count_rows)}
        rows = [present.get(label, FooterRow(label, "")) for label in texts]
        entries.append(
            [TableEntry(RowKey(r.label), texts[r.label], None, r.value, r.pvalue) for r in rows]
        )
    return entries


def _notes_of(column: _ModelColumn, labels: UserLabels) -> Iterator[str]:
    design = column.part.design
    yield from column.report.table_notes()
    yield from prior_footnotes(design, labels)
    yield from (labels.in_message(text, design) for text in column.report.warnings())
    if notes := interaction_notes(design, labels):
        yield from notes
        yield "A product's rows multiply these effects. Counts are of the whole sample."
    if has_curves(design):
        yield "A non-linear or time-varying effect has no single hazard ratio; p tests no effect."
    if design.strata is not None:
        yield f"Stratified by {labels.find(str(design.strata.name))}."


def _footnotes(
    columns: Sequence[_ModelColumn], labels: UserLabels, alpha: float, has_counts: bool
) -> list[str]:
    """Return each note once, after the titles of its columns unless it holds for all."""
    titles_of: dict[str, list[str]] = {}
    for column in columns:
        for note in dict.fromkeys(_notes_of(column, labels)):
            titles_of.setdefault(note, []).append(column.title)
    notes_of: dict[tuple[str, ...], list[str]] = {tuple(column.title for column in columns): []}
    for note, titles in titles_of.items():
        notes_of.setdefault(tuple(titles), []).append(note)
    by_subject = [subjects_with_several_rows(each.part.design) is not None for each in columns]
    counted = "N and Observations count rows of data."
    if all(has_unidentified_subjects(each.part.design) for each in columns):
        counted = "Observations count rows of data, of which a subject may have several."
    elif not has_counts:
        counted = "Observations count rows of data."
    elif any(by_subject):
        where = "" if all(by_subject) else " in a model that has person-time, and otherwise rows"
        counted = (
            f"N counts subjects{where}. Observations count rows of data. Person-time is the time "
            "at risk, in the data's unit."
        )
    ratios = dict(ratio_name(column.part.design) for column in columns)
    key = "".join(f"{short}: {full}. " for short, full in ratios.items())
    key += f"CI: {format_level(alpha)} interval. {counted}"
    return [key] + [
        (f"{'; '.join(titles)}: " if len(titles) < len(columns) else "") + " ".join(notes)
        for titles, notes in notes_of.items()
        if notes
    ]


def _known_names(part: Analysis) -> Iterator[str]:
    """Yield the keys that are no misspellings, though this table may have no use for them."""
    design, layout = part.design, part.fit.transitions
    yield from design.source.column_names
    for submodel in part.fit.submodels:
        yield from (submodel.name, submodel.label)
    if layout:
        yield from layout.states
    if design.subdistribution:
        yield from design.subdistribution.all_causes


def manuscript_table(
    models: dict[str, Analysis], labels: UserLabels, alpha: float, digits: int
) -> tuple[str, Section, list[str]]:
    """Return the title, the table with a column for each model's hazards, and the footnotes."""
    columns = [
        column for name, model in models.items() for column in _columns(model, name, alpha, labels)
    ]
    effects = [effect_entries(column.part, alpha, labels) for column in columns]
    titles = [column.title for column in columns]
    counts_rows = [has_unidentified_subjects(column.part.design) for column in columns]
    footer = _footer_entries(columns, labels)
    ratios = [ratio_name(column.part.design) for column in columns]
    section = side_by_side(effects, footer, titles, ratios, counts_rows, alpha, digits)
    notes = _footnotes(columns, labels, alpha, any(e.counts for each in effects for e in each))
    labels.warn_of_unused([name for column in columns for name in _known_names(column.part)])
    title = " and ".join(f"{ratio.full}s" for ratio in dict.fromkeys(ratios)).capitalize()
    return title, section, notes
