"""What the summary says of who is who."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.lps import LPSFit

_INFERRED = {
    "rows": "one to a row",
    "clusters": "one to a cluster",
    "times": "by joining rows that start where another stops",
}


def subject_facts(fit: Fit) -> Iterator[tuple[str, str]]:
    """Yield the number of subjects, where rows and people may differ, and how they entered."""
    design, rows = fit.design, fit.design.rows
    if design.subjects is not None or rows.start is not None:
        who = rows.subjects
        text = f"{round(who.weight.sum()):,}, "
        if design.subjects is not None:
            text += f"by {design.subjects.name}"
        elif who.doubtful:
            text += f"guessed, {_INFERRED[who.source]}; give subject="
        else:
            text += f"inferred, {_INFERRED[who.source]}"
        yield "Subjects", text
    if isinstance(fit, LPSFit) and fit.settings.left_truncated and rows.cluster is not None:
        text = "left truncated: frailties are conditional on survival to entry"
        if carried := np.count_nonzero(rows.entering < rows.weight):
            text += f"; {carried:,} rows carry on from an earlier row, and are not entries"
        yield "Entry", text
