"""The counts of a multi-state model's transitions."""

import numpy as np
import pandas as pd

from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.analysis import Analysis


def transition_table(analysis: Analysis) -> pd.DataFrame:
    """Return each transition's states and counts; for a pool, the means over the imputations."""
    layout = analysis.fit.transitions
    assert layout is not None
    subjects, events, time = np.mean([_counts(fit) for fit in analysis.fits], axis=0).T
    columns = {
        "from": [layout.states[state] for state in layout.from_state],
        "to": [layout.states[state] for state in layout.to_state],
        "subjects": np.rint(subjects).astype(np.int64),
        "events": np.rint(events).astype(np.int64),
        "person_time": time,
    }
    return pd.DataFrame(columns, pd.Index(layout.names, name="transition"))


def _counts(fit: Fit) -> list[tuple[float, float, float]]:
    """Return the subjects who were ever at risk of each transition, its events and its time."""
    assert fit.transitions is not None
    paths, weight = fit.transitions.rows, fit.follow_up_design.rows.weight
    counts: list[tuple[float, float, float]] = []
    for position, submodel in enumerate(fit.submodels):
        own = fit.transitions.at_risk(position)
        subject_weight = np.zeros(paths.subject.max() + 1)
        subject_weight[paths.subject[own]] = weight[own]
        time = weight[own] @ (paths.stop[own] - paths.start[own])
        counts.append((subject_weight.sum(), submodel.design.rows.n_events, time))
    return counts
