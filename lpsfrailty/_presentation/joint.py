"""The summary of a joint fit, and its columns in a manuscript's table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lpsfrailty._fit.joint import NAMES, JointFit, PartFit, joint_problems
from lpsfrailty._inference import joint, smooths, tables
from lpsfrailty._numerics import LIMITS, normal_quantile
from lpsfrailty._presentation.baseline import baseline_facts
from lpsfrailty._presentation.entries import Effects
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._presentation.reported import effects
from lpsfrailty._presentation.summary import coefficient_sections, data_facts
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.numbers import number, ratio_test
from lpsfrailty._reporting.report import Section, Summary

MEASURES = ["variance", "power"]
"""The rows of ``frailty_summary`` that stand under the recurrences, and under death."""
_READING = (
    "Hazard ratios are conditional on the frailty, which multiplies the hazard of a recurrence "
    "and, raised to the power, that of death. N counts subjects."
)


def title(fit: JointFit) -> str:
    """Return the name of the model."""
    return f"Joint {fit.family.label} frailty model"


def power_label(fit: JointFit) -> str:
    """Return the name of the power's row."""
    return "power" + " (fixed)" * (fit.held is not None)


def warning_notes(fit: JointFit) -> list[str]:
    """Return all that the user was warned of."""
    return [f"Warning: {text}" for text, _ in joint_problems(fit)]


def summarise(fit: JointFit, alpha: float, digits: int | None) -> Summary:
    """Return the report on a fit."""
    parts = [Section(list(_facts(fit)))]
    for name, part in zip(NAMES, fit.parts, strict=True):
        table = tables.coefficient_table(part, alpha)
        first, references = coefficient_sections(part.design, table, alpha, digits)
        parts += [first._replace(header=[name, *first.header[1:]]), references]
        if part.design.smooth_terms:
            terms = sections.smooth_terms(smooths.smooth_table(part)[part.design.rows.n_strata :])
            parts.append(terms._replace(header=[name, *terms.header[1:]]))
    table = joint.frailty_summary(fit, alpha).rename({"power": power_label(fit)})
    parts.append(sections.frailty(table.itertuples(), alpha, digits))
    if fit.held is None:
        text = ratio_test(*joint.test_power(fit))
        parts.append(Section([("Test that death is unrelated to frailty", text)]))
    notes = [
        _meaning(fit, alpha),
        "Hazard ratios are conditional on the frailty. Limits are approximate credible intervals: "
        "the coefficients' are normal; the variance's and the power's are by profile likelihood.",
        *warning_notes(fit),
    ]
    return Summary(f"{title(fit)}, by Laplacian-P-splines", parts, notes)


def _fact(part: PartFit, name: str) -> str:
    return next(text for key, text in data_facts(part) if key == name)


def _facts(fit: JointFit) -> Iterator[tuple[str, ...]]:
    (first, second), rows = fit.parts, fit.parts[1].design.rows
    yield "Formula", _fact(first, "Formula")
    yield "Terminal", fit.layout.terminal
    yield "Rows", _fact(second, "Rows")
    yield "Subjects", f"{rows.n_clusters:,}"
    yield "Recurrences", _fact(first, "Events") + "; at most one each" * (not fit.layout.recurs)
    yield "Deaths", _fact(second, "Events")
    gap = fit.layout.timescale == "gap"
    yield "Time scale", "gap time for recurrences, calendar time for death" if gap else "calendar"
    assert rows.start is not None and rows.cluster is not None
    entry = np.full(rows.n_clusters, np.inf)
    np.minimum.at(entry, rows.cluster, rows.start)
    if late := int(np.sum(entry > entry.min())):
        how = "is" if fit.settings.left_truncated else "is not (see left_truncated=)"
        what = "survival" if fit.layout.recurs else "event-free survival"
        yield "Late entry", f"{late:,} subjects; the frailty {how} conditioned on {what} to entry"
    if (gaps := rows.spells.gaps(*rows.spells.neighbours(rows.cluster))).any():
        share = gaps.sum() / (gaps.sum() + np.sum(rows.stop - rows.start))
        count = np.count_nonzero(gaps)
        yield "Gaps", f"{count:,} between rows, {share:.1%} of the time, at risk of neither event"
    for name, part in zip(("recurrences", "death"), fit.parts, strict=True):
        yield from ((f"{key}, {name}", text) for key, text in baseline_facts(part))
    aic = 2 * (fit.n_parameters - first.log_likelihood)
    yield "Log-likelihood", f"{first.log_likelihood:.2f}", "AIC", f"{aic:.2f}"
    yield "Converged", "yes" if first.converged else "NO"


def _meaning(fit: JointFit, alpha: float) -> str:
    """Say in one sentence what the power means."""
    if not (fit.identified and fit.frailty_parameter > 0):
        return "The power links the frailty to death, and these data do not settle its size."
    lower, upper = fit.power_limits(normal_quantile(alpha))
    return (
        f"A power of {number(fit.power)} means that a subject whose frailty doubles their rate "
        f"of recurrence has {number(2**fit.power)} times the hazard of death"
        + (", though the data also allow no link at all." if lower < 0 < upper else ".")
    )


def column(fit: JointFit, own: Effects, measures: pd.DataFrame, notes: list[str]) -> Reported:
    """Return a part's column. ``notes`` holds the model's name, and then any warnings."""
    names = {"variance": "Frailty variance", "power": power_label(fit).capitalize()}
    frailty = measures.reindex(columns=[*LIMITS, "pvalue"]).rename(names)
    sizes, notes = {"Subjects": own.design.rows.n_clusters}, [notes[0], _READING, *notes[1:]]
    return Reported(own._replace(by_subject=True), frailty, sizes, notes)


def reported(fit: JointFit, side: int, measures: list[str], alpha: float) -> Reported:
    """Return one part's column, with the named rows of ``frailty_summary``."""
    table = joint.frailty_summary(fit, alpha).assign(pvalue=np.nan)
    if fit.held is None:
        table.loc["power", "pvalue"] = joint.test_power(fit).pvalue
    name = f"{title(fit)}, by Laplacian-P-splines, with approximate credible intervals."
    own = effects(fit.parts[side], alpha)
    return column(fit, own, table.loc[measures], [name, *warning_notes(fit)])
