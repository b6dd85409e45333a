"""The summary and the plots of a joint fit."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpsfrailty._errors import check_choice
from lpsfrailty._fit.joint import NAMES, JointFit, joint_problems
from lpsfrailty._inference import joint, smooths, tables
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._prediction.joint.curves import curves_by_group
from lpsfrailty._prediction.joint.outlook import Outlook
from lpsfrailty._presentation.baseline import baseline_facts
from lpsfrailty._presentation.summary import coefficient_sections, data_facts
from lpsfrailty._reporting import curves, sections
from lpsfrailty._reporting.numbers import number, pvalue
from lpsfrailty._reporting.report import Section, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    label = "power" + " (fixed)" * (fit.held is not None)
    table = joint.frailty_summary(fit, alpha).rename({"power": label})
    parts.append(sections.frailty(table, alpha, digits))
    if fit.held is None:
        statistic, p = joint.test_power(fit)
        text = pvalue(p).replace("<", "< ") if p < 0.001 else f"= {pvalue(p) or 'unknown'}"
        text = f"likelihood ratio {statistic:.2f}, p {text}"
        parts.append(Section([("Test that death is unrelated to frailty", text)]))
    notes = [
        _meaning(fit, alpha),
        "Hazard ratios are conditional on the frailty. Limits are approximate credible intervals: "
        "the coefficients' are normal; the variance's and the power's are by profile likelihood.",
        *(f"Warning: {text}" for text, _ in joint_problems(fit)),
    ]
    return Summary(f"Joint {fit.family.label} frailty model, by Laplacian-P-splines", parts, notes)


def _facts(fit: JointFit) -> Iterator[tuple[str, ...]]:
    first, second = fit.parts
    facts, rows = [dict(data_facts(part)) for part in fit.parts], second.design.rows
    yield "Formula", facts[0]["Formula"]
    yield "Terminal", fit.layout.terminal
    yield "Rows", facts[1]["Rows"]
    yield "Subjects", f"{rows.n_clusters:,}"
    yield "Recurrences", facts[0]["Events"] + "; at most one each" * (not fit.layout.recurs)
    yield "Deaths", facts[1]["Events"]
    gap = fit.layout.timescale == "gap"
    yield "Time scale", "gap time for recurrences, calendar time for death" if gap else "calendar"
    assert rows.start is not None and rows.cluster is not None
    entry = np.full(rows.n_clusters, np.inf)
    np.minimum.at(entry, rows.cluster, rows.start)
    if late := int(np.sum(entry > entry.min())):
        how = "is" if fit.settings.left_truncated else "is not (see left_truncated=)"
        yield "Late entry", f"{late:,} subjects; the frailty {how} conditioned on survival to entry"
    for name, part in zip(("recurrences", "death"), fit.parts, strict=True):
        yield from ((f"{key}, {name}", text) for key, text in baseline_facts(part))
    aic = 2 * (fit.n_parameters - first.log_likelihood)
    yield "Log-likelihood", f"{first.log_likelihood:.2f}", "AIC", f"{aic:.2f}"
    yield "Converged", "yes" if first.converged else "NO"


def _meaning(fit: JointFit, alpha: float) -> str:
    """Say in one sentence what the power means."""
    if not (fit.identified and fit.v > 0):
        return "The power links the frailty to death, and these data do not settle its size."
    lower, upper = fit.power_limits(normal_quantile(alpha))
    return (
        f"A power of {number(fit.power)} means that a subject whose frailty doubles their rate "
        f"of recurrence has {number(2**fit.power)} times the hazard of death"
        + (", though the data also allow no link at all." if lower < 0 < upper else ".")
    )


def plot(
    outlook: Outlook, by: str | None, observed: bool, at: Mapping[str, Any], ax: "Axes | None"
) -> "Axes":
    """Draw each group's mean curve, beside its nonparametric estimate if that is wanted."""
    survival = outlook.kind == "survival"
    check_choice("km" if survival else "observed", observed, (True, False))
    found = curves_by_group(outlook, by, at)
    fitted, steps = ({label: pair[k] for label, pair in found.items()} for k in (0, 1))
    label = "Survival" if survival else "Mean number of events, allowing for death"
    labels = outlook.fit.parts[1].design.time_label, label
    names = "Model (marginal)", "Kaplan-Meier" if survival else "Nonparametric mean"
    ax = curves.draw_curves(ax, fitted, labels, by, steps if observed else None, names)
    curves.fit_vertical(ax, fitted, outlook.kind)
    return ax
