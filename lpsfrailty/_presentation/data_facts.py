"""The lines of a summary that describe the data."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._data.design import Design
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._reporting.formatting import format_range

_HOW_SUBJECTS_WERE_FOUND = {
    "rows": "each row is taken to be one subject",
    "clusters": "each cluster is taken to be one subject",
    "times": "a row that starts where another stops is taken to be the same subject",
}


def describe_rows(design: Design) -> str:
    """Say how many rows were used, and why the others were not."""
    rows, counts = design.rows, design.counts
    text = f"{len(rows):,} used"
    if rows.weight.max() > 1:
        text += f" ({round(rows.weight.sum()):,} with their weights)"
    text += f", {counts.missing:,} dropped"
    if counts.missing:
        causes = ", ".join(f"{name}: {count:,}" for name, count in counts.missing_in.items())
        text += f" for missing values ({causes})"
    empty = counts.given - counts.outside_subset - counts.missing - counts.zero_weight - len(rows)
    left_out = {
        "outside the subset": counts.outside_subset,
        "of length 0": empty,
        "of weight 0": counts.zero_weight,
    }
    return text + "".join(f", {count:,} {why}" for why, count in left_out.items() if count)


def describe_events(design: Design) -> str:
    """Say how many events there are, and how they were recorded."""
    rows = design.rows
    if rows.upper is None:
        return f"{rows.n_events:,}; event: {design.event_coding}"
    exact = round(rows.weight[rows.event].sum())
    censored = rows.n_events - exact
    return f"{rows.n_events:,}: {exact:,} at exact times, {censored:,} interval-censored"


def subject_facts(submodel: Submodel[Fit]) -> Iterator[tuple[str, str]]:
    """Yield the number of subjects, where it may differ from that of rows, and how they entered."""
    design, rows = submodel.design, submodel.design.rows
    if design.subjects is not None or rows.start is not None:
        subjects = rows.subjects
        if design.subjects is not None:
            source = f", identified by {design.subjects.name}"
        else:
            source = f"; {_HOW_SUBJECTS_WERE_FOUND[subjects.source]}"
            if design.random_terms:  # several levels have clusters, so say which
                source = source.replace("cluster", f"{design.cluster_name} group")
            if subjects.n_doubtful:
                source += ". This is a guess: name the ID column with subject="
        yield "Subjects", f"{round(subjects.weight.sum()):,}{source}"
    if submodel.left_truncated and rows.cluster is not None:
        text = (
            "left truncated, so each frailty is conditional on its cluster's survival to entry. "
            "Curves are for clusters that are wholly alive at the first entry"
        )
        if continuing := np.count_nonzero(rows.entry_weight < rows.weight):
            text += f". {continuing:,} rows continue an earlier row, and do not count as entries"
        yield "Entry", text


def cluster_facts(design: Design) -> Iterator[tuple[str, str]]:
    """Yield the number and sizes of the clusters of a shared frailty."""
    if design.clusters is not None:
        sizes = design.rows.by_cluster(1.0)
        text = format_range([sizes.min(), sizes.max()], ",.0f")
        if np.ptp(sizes):
            text += f" (median {np.median(sizes):,.10g})"
        yield "Clusters", f"{design.rows.n_clusters:,}, of size {text}"


def robust_facts(design: Design) -> Iterator[tuple[str, str]]:
    """Yield the sampling weights and the units of a sandwich, if the errors are robust."""
    if (sandwich := design.sandwich) is None:
        return
    if (weight := sandwich.sampling_weights) is not None:
        relative = weight / weight.mean()
        effective_events = weight[design.rows.failed].sum()
        yield (
            "Sampling weights",
            f"{relative.min():.3g} to {relative.max():.3g} times their mean; "
            f"the events are worth {effective_events:,.0f} equally weighted ones",
        )
    yield "Errors", f"robust (sandwich), over {sandwich.n_units:,} {sandwich.label}"
