"""The designs of a multi-state model, which share one coding of clusters, levels and bases."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._data import checks
from lpsfrailty._data.build import checked_design, copied
from lpsfrailty._data.design import Design, FormulaSource, SharedCoding
from lpsfrailty._data.encoder import Encoder
from lpsfrailty._data.independence import read_sandwich
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.selection import RowCounts
from lpsfrailty._data.states.formulas import ModelFormula
from lpsfrailty._data.states.layout import CENSORED, TransitionLayout
from lpsfrailty._data.subjects import pair_codes
from lpsfrailty._errors import DataError
from lpsfrailty._formula.formula import Formula
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array


class UsedRows(NamedTuple):
    """The rows to fit. ``subjects`` is None if each row is taken as another subject."""

    table: Table
    weight: Array
    sampling_weights: pd.Series | None
    subjects: pd.Index | None
    time_label: str
    counts: RowCounts
    notes: list[str]


def follow_up_design(
    model: ModelFormula,
    bare: Formula,
    formulas: list[Formula],
    layout: TransitionLayout,
    used: UsedRows,
    cov_type: str,
) -> Design:
    """Return the design of every row, on the calendar clock, whose event is any transition.

    Its formula, ``bare``, has no covariates, but its source holds those of all the transitions.
    """
    table, paths, response = used.table, layout.rows, bare.response
    encoder = Encoder(bare, table, used.weight)
    cluster = encoder.clusters.codes if encoder.clusters else None
    are_subjects = cluster is not None and paths.rank.any() and cluster.max() == paths.subject.max()
    rows = Rows(
        predictors=encoder.fitted(),
        start=None if response.start is None else paths.start,
        stop=paths.stop,
        event=paths.to_state != CENSORED,
        upper=None,
        weight=used.weight,
        cluster=cluster,
        subject=None if response.start is None and used.subjects is None else paths.subject,
        weights_count_clusters=bool(are_subjects and used.weight.max() > 1),
    )
    coding = f"{response.event} is not {' or '.join(layout.censored) or 'missing'}"
    checks.check_identified(rows, encoder, coding)
    parts = [part for formula in formulas for part in formula.predictors]
    names = [name for part in (*parts, *bare.cluster) for name in part.columns]
    notes = [*used.notes, *checks.label_warnings(table, names)]
    names += [name for part in bare.robust_clusters for name in part.columns]
    # The copies are safe from later changes to the data.
    values = {name: table[name].copy() for name in dict.fromkeys(names)}
    scope = model.scope
    return Design(
        source=FormulaSource(
            bare.text, table.names, model.reserved, values, len(table), copied(scope.borrowed)
        ),
        rows=rows,
        index=table.index.copy(),
        names=[],
        term_of=[],
        smooths=[],
        varying={},
        clusters=encoder.clusters.labels if encoder.clusters else None,
        strata=None,
        response=response.text,
        time_label=used.time_label,
        event_coding=coding,
        censored_code=None,
        counts=used.counts,
        notes=notes,
        distribution=bare.distribution,
        subjects=used.subjects,
        sandwich=read_sandwich(
            bare.robust_clusters, table, rows, (), used.sampling_weights, cov_type
        ),
    )


def shared_coding(whole: Design, layout: TransitionLayout, transition: int) -> SharedCoding:
    """Return the rows of a transition, and those of all the transitions that have its terms."""
    terms = [layout.terms.get(name) for name in layout.names]
    origins = layout.from_state[[each == terms[transition] for each in terms]]
    return SharedCoding(whole, np.isin(layout.rows.from_state, origins), layout.at_risk(transition))


def rejoined(whole: Design, designs: list[Design], layout: TransitionLayout) -> list[Design]:
    """Return the transitions' designs, as read from a file, with their links to all the rows."""
    copies = None if whole.clusters is None else whole.rows.cluster_copies
    codings = [shared_coding(whole, layout, position) for position in range(len(layout.names))]
    if [coding.own.sum() for coding in codings] != [len(design.rows) for design in designs]:
        raise ValueError("its transitions do not match its rows")
    return [
        replace(design, rows=replace(design.rows, all_cluster_copies=copies), shared_coding=coding)
        for design, coding in zip(designs, codings, strict=True)
    ]


def transition_designs(
    formulas: list[Formula], layout: TransitionLayout, whole: Design, table: Table
) -> list[Design]:
    """Return each transition's design. Those with the same terms and rows share their arrays."""
    encoders: dict[int, Encoder] = {}
    at_risk: dict[tuple[int, int], tuple[Encoder, Rows]] = {}
    designs = []
    for position, (name, formula) in enumerate(zip(layout.names, formulas, strict=True)):
        coding, key = (
            shared_coding(whole, layout, position),
            (id(formula), layout.from_state[position]),
        )
        if id(formula) not in encoders:
            encoders[id(formula)] = coding.learn(formula, table)
        if key not in at_risk:
            encoder = coding.restrict(encoders[id(formula)])
            at_risk[key] = encoder, _rows_at_risk(encoder, whole.rows, layout, coding.own)
        try:
            designs.append(_transition_design(*at_risk[key], layout, position, coding))
        except DataError as error:
            raise DataError(f"In the transition {format_list([name])}: {error}") from None
    return designs


def _selection(flags: Array) -> Array | slice:
    """Return an index of the flagged rows, which copies nothing if they are all flagged."""
    return slice(None) if flags.all() else np.flatnonzero(flags)


def _rows_at_risk(encoder: Encoder, whole: Rows, layout: TransitionLayout, flags: Array) -> Rows:
    """Return the rows in one state, on the model's clock, with the clusters' common codes."""
    own = _selection(flags)
    start, cluster, subject = (
        None if values is None else values[own]
        for values in (whole.start, whole.cluster, whole.subject)
    )
    stop = whole.stop[own]
    if start is not None and subject is not None and layout.timescale == "gap":
        entered = layout.rows.entered[own]
        start, stop = start - entered, stop - entered
        stay = pair_codes(subject, np.unique(entered, return_inverse=True)[1])
        if stay.max() >= len(np.unique(subject)):  # a subject's stays overlap on this clock
            subject = stay
    return replace(
        whole,
        predictors=encoder.fitted(),
        start=start if start is not None and start.any() else None,
        stop=stop,
        event=whole.event[own],
        weight=whole.weight[own],
        cluster=cluster,
        subject=subject,
        all_cluster_copies=None if cluster is None else whole.cluster_copies,
    )


def _single_stay_notes(rows: Rows, layout: TransitionLayout, position: int) -> Iterator[str]:
    """Yield a note if a transition's own frailty can act on one event at most, as a subject's."""
    if layout.dependence == "shared" and not layout.is_competing_risks:
        return
    own = layout.at_risk(position)
    if rows.cluster_events.max() > 1:
        return
    entered = np.unique(layout.rows.entered[own], return_inverse=True)[1]
    stay = pair_codes(layout.rows.subject[own], entered)
    begins_stay = np.zeros(len(rows))
    begins_stay[np.unique(stay, return_index=True)[1]] = 1
    if rows.by_cluster(begins_stay).max() > 1:
        return
    what = "variances and correlations" if layout.dependence == "correlated" else "variances"
    remedy = "Use dependence='shared' with power=1, which links successive transitions, or remove"
    yield (
        f"No cluster is at risk of the same transition twice, so the frailty {what} are weakly "
        "identified: their estimates depend heavily on the assumptions of proportional hazards and "
        f"a smooth baseline. {'Remove' if layout.is_competing_risks else remedy} frailty()."
    )


def _transition_design(
    encoder: Encoder, at_risk: Rows, layout: TransitionLayout, position: int, coding: SharedCoding
) -> Design:
    whole, own, formula = coding.whole, _selection(coding.own), encoder.formula
    destination = layout.to_state[position]
    rows = replace(at_risk, event=layout.rows.to_state[own] == destination)
    checks.check_smooth_terms(rows, encoder)
    if sandwich := whole.sandwich:
        weights = sandwich.sampling_weights
        sandwich = sandwich._replace(
            unit_of_row=sandwich.unit_of_row[own],
            sampling_weights=None if weights is None else weights[own],
        )
    parts = *formula.predictors, *formula.cluster, *formula.robust_clusters
    values = {name: whole.source.values[name] for part in parts for name in part.columns}
    if not coding.own.all():
        values = {
            name: column[coding.own].reset_index(drop=True) for name, column in values.items()
        }
    restarts = layout.timescale == "gap" and layout.can_be_entered[layout.from_state[position]]
    keeps_subjects = rows.subject is None or np.array_equal(rows.subject, layout.rows.subject[own])
    single_rows = rows.cluster is None or whole.rows.by_cluster(1.0).max() == 1
    return checked_design(
        encoder,
        rows,
        whole.index[own],
        sandwich,
        [] if single_rows else list(_single_stay_notes(rows, layout, position)),
        single_rows_suffice=not single_rows,
        source=replace(whole.source, formula=formula.text, values=values, n_rows=len(rows)),
        clusters=whole.clusters,
        time_label="time in state" if restarts else whole.time_label,
        event_coding=f"{formula.response.event} = {layout.states[destination]}",
        censored_code=None,
        counts=whole.counts,
        subjects=whole.subjects if keeps_subjects else None,
        shared_coding=coding,
    )
