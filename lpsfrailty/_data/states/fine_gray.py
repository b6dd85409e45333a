"""The weighted rows on which Cox's partial likelihood is that of Fine and Gray's model.

A subject who has a competing event at T stays in the risk set, and at a later time t has the
weight r(t) / r(T). Here r(t) is the number at risk over the chance of being event-free just before
t. It is proportional to the chance of being under observation, so it allows for late entry too.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpsfrailty._data.design import Design, Subdistribution
from lpsfrailty._data.encoder import Encoder
from lpsfrailty._data.independence import read_sandwich, weak_sandwich
from lpsfrailty._data.rows import Rows
from lpsfrailty._data.states.layout import CENSORED, TransitionLayout
from lpsfrailty._data.subject_checks import risk_table
from lpsfrailty._errors import DataError, FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.formula import Formula, read_formula
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.parsed_formula import parse_formula
from lpsfrailty._formula.table import Table
from lpsfrailty._numerics import Array
from lpsfrailty._numerics.ties import merge_near_ties

_FOR_FEW_CLUSTERS = (
    "A Fine-Gray model can only have robust errors. To allow for few clusters, compare incidences "
    "by standardize() on the msfrail() fit with frailty()."
)


class _AddedRows(NamedTuple):
    """The rows that follow the competing events. ``origin`` is the row that each continues."""

    origin: Array
    start: Array
    stop: Array
    weight: Array


def fine_gray_design(design: Design, layout: TransitionLayout, position: int) -> Design:
    """Return the design of a cause's subdistribution hazard, given that of its transition."""
    _check_cause(design, layout, position)
    paths, source = layout.rows.take(layout.at_risk(position)), design.source
    formula, table = _formula(design), Table(source.columns)
    start, stop = merge_near_ties(paths.start, paths.stop)
    if not stop.min():  # so that everyone is at risk of the events at time 0
        start[start == 0] = -1e-3 * stop[stop > 0].min()
    observed = replace(
        design.rows,
        start=start,
        stop=stop,
        cluster=None,
        subject=paths.subject,
        weights_count_clusters=False,
        all_cluster_copies=None,
    )
    weight = design.sandwich.weighted(observed).weight if design.sandwich else observed.weight
    competes = (paths.to_state != CENSORED) & ~observed.event
    added = _added_rows(observed, weight, competes)
    origin = np.r_[np.arange(len(observed)), added.origin]

    encoder = Encoder(formula, table, observed.weight)
    predictors = encoder.fitted()
    columns = [encoder.linear.names.index(name) for name in design.names]
    observed = replace(
        observed, predictors=replace(predictors, linear=predictors.linear[:, columns])
    )
    units = read_sandwich(formula.robust_clusters, table, observed, (), None, "robust")
    assert units is not None
    rows = replace(
        observed.take(origin),
        start=np.r_[start, added.start],
        stop=np.r_[stop, added.stop],
        event=np.r_[observed.event, np.zeros(len(added.origin), bool)],
    )
    values = {
        name: each.take(origin).reset_index(drop=True) for name, each in source.values.items()
    }
    cause = Subdistribution(layout.names[position], origin, layout.states)
    return replace(
        design,
        source=replace(source, formula=formula.text, values=values, n_rows=len(rows)),
        rows=rows,
        index=design.index[origin],
        clusters=None,
        distribution=None,
        notes=[
            *weak_sandwich(units, observed, design.index, design.names, _FOR_FEW_CLUSTERS),
            *_changing_covariates(observed),
        ],
        sandwich=units._replace(
            unit_of_row=units.unit_of_row[origin], sampling_weights=np.r_[weight, added.weight]
        ),
        coded={
            name: None if each is None else each[origin] for name, each in encoder.coded.items()
        },
        shared_coding=None,
        subdistribution=cause,
    )


def _check_cause(design: Design, layout: TransitionLayout, position: int) -> None:
    origin = layout.from_state[position]
    if layout.can_be_entered[origin]:
        raise FormulaError(
            "fine_gray() is for a subject's first event, but "
            f"{format_value(layout.names[position])} leaves a state that others move into. Give "
            "msfrail() the rows of the first stay alone, or name a transition out of the initial "
            "state."
        )
    if design.smooth_terms:
        raise FormulaError(
            f"fine_gray() fits a Cox model, which cannot have {format_list(design.smooth_terms)}. "
            "Fit with plain terms, or with ns() in place of pspline()."
        )


def _formula(design: Design) -> Formula:
    """Return the transition's formula, with cluster() in the place of any frailty."""
    source = design.source
    parsed, text = parse_formula(source.formula, lambda _: ()), source.formula
    for effect in parsed.effects:
        groups = ", ".join(node.text for node in effect.groups)
        robust = (
            f"cluster(interaction({groups}))" if len(effect.groups) > 1 else f"cluster({groups})"
        )
        if parsed.arguments("cluster") or design.rows.weights_count_clusters:
            robust = "1"  # the units are larger, or are the subjects with their copies
        text = text.replace(effect.text, robust)
    return read_formula(text, source.scope(), source.reserved)


def _added_rows(rows: Rows, weight: Array, competes: Array) -> _AddedRows:
    """Return a row for each competing event, and each later span in which its weight is constant.

    Only the cause's event times matter, so each span ends at one of them.
    """
    assert rows.start is not None
    times, n_events, at_risk = risk_table(rows.start, rows.stop, rows.event | competes, weight)
    event_free = np.cumprod(np.r_[1, 1 - n_events / at_risk])[:-1]
    if np.any(exhausted := event_free < 1e-12 / weight.sum()):
        raise DataError(
            f"Everyone at risk has had an event by time {times[exhausted.argmax() - 1]:.6g}, and "
            "others enter later, so the weights of fine_gray() cannot be estimated. Start the "
            "follow-up later, when more are at risk."
        )
    observation = at_risk / event_free
    of_cause = times.searchsorted(rows.event_times[0])
    changes = np.abs(np.diff(np.log(observation[of_cause]))) > 1e-9
    ends = of_cause[np.r_[changes, True]]

    competing = np.flatnonzero(competes)
    own_time = times.searchsorted(rows.stop[competing])
    first_span = ends.searchsorted(own_time, "right")
    counts = len(ends) - first_span
    if (size := len(rows) + counts.sum()) > limits.FINE_GRAY_ROWS:
        raise DataError(
            f"fine_gray() would need {size:,} weighted rows, since each of {len(competing):,} "
            f"competing events is followed through up to {len(ends):,} changes of weight; the "
            f"limit is {limits.FINE_GRAY_ROWS:,}. Round the times to a coarser unit, or compare "
            "cumulative incidences with standardize()."
        )
    owner = np.repeat(np.arange(len(competing)), counts)
    span = np.arange(len(owner)) - (counts.cumsum() - counts - first_span)[owner]
    start = np.where(span > first_span[owner], ends[span - 1], own_time[owner])
    relative = observation[ends[span]] / observation[own_time[owner]]
    origin = competing[owner]
    return _AddedRows(origin, times[start], times[ends[span]], weight[origin] * relative)


def _changing_covariates(rows: Rows) -> list[str]:
    earlier, later = rows.consecutive_pairs()
    if np.array_equal(rows.predictors.linear[earlier], rows.predictors.linear[later]):
        return []
    return [
        "Covariates change during follow-up, and fine_gray() carries their last values on after a "
        "competing event. Its hazard ratios then do not describe the cumulative incidence. Use "
        "the values at entry, or report the cause-specific hazard ratios."
    ]
