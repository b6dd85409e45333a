"""The words of the summary."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lpsfrailty._data.design import Design
from lpsfrailty._data.term_labels import references, short_names
from lpsfrailty._errors import check_integer
from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.cox import CoxFit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.problems import problems
from lpsfrailty._fit.small_sample import small_sample_correction
from lpsfrailty._inference import smooths, tables
from lpsfrailty._numerics import Array, normal_quantile
from lpsfrailty._presentation.baseline import baseline_facts
from lpsfrailty._presentation.robust import robust_facts, robust_notes
from lpsfrailty._presentation.subjects import subject_facts
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.numbers import MOST_DIGITS, ratio_test
from lpsfrailty._reporting.report import Section, Summary


def default_interval(fit: Fit) -> str:
    """Return the kind of interval that the fit's method gives the frailty variance."""
    paper = isinstance(fit, LPSFit) and fit.settings.method == "paper"
    return "wald" if paper or fit.sandwich else "profile"


def title(fit: Fit) -> str:
    """Return the name of the model and its method."""
    model = "Proportional hazards"
    if fit.design.random_terms:
        model = "Multilevel frailty"
    elif fit.design.clusters is not None:
        model = f"Shared {fit.family.label} frailty"
    method = "Laplacian-P-splines" if isinstance(fit, LPSFit) else "Cox's partial likelihood"
    return f"{model} model, by {method}"


def coefficient_sections(
    design: Design, table: sections.Columns, alpha: float, digits: int | None
) -> list[Section]:
    """Return the ``coefficient_columns`` laid out, and under it the reference levels."""
    if digits is not None:
        check_integer("digits", digits, 0, MOST_DIGITS)
    levels = "; ".join(references(design))
    return [
        sections.coefficients(design.names, table, alpha, digits, short_names(design)),
        Section([("Reference", levels)] * bool(levels)),
    ]


def summarise(fit: Fit, alpha: float, digits: int | None = None) -> Summary:
    """Return the report on a fit."""
    design, has_frailty = fit.design, fit.design.clusters is not None
    columns = tables.coefficient_columns(fit, alpha)
    parts = [
        Section([*data_facts(fit), *_model_facts(fit)]),
        *coefficient_sections(design, columns, alpha, digits),
    ]
    if isinstance(fit, LPSFit) and design.smooth_terms:
        parts.append(sections.smooth_terms(smooths.smooth_table(fit).iloc[design.rows.n_strata :]))
    if has_frailty:
        band = tables.frailty_band(fit, alpha, default_interval(fit))
        parts.append(sections.frailty(tables.heterogeneity(fit.family, *band), alpha, digits))
    if has_frailty and not fit.sandwich:
        test = tables.test_frailty(fit)
        text = ratio_test(test.statistic, test.pvalue)
        parts.append(Section([("Heterogeneity test", text)]))
    reading = " ".join(_reading_notes(fit, alpha, columns["df"]))
    return Summary(title(fit), parts, [reading, *warning_notes(fit)])


def warning_notes(fit: Fit) -> list[str]:
    """Return all that the user was warned of."""
    return [
        f"Warning: {note}" for note in (*fit.design.notes, *(text for text, _ in problems(fit)))
    ]


def data_facts(fit: Fit) -> Iterator[tuple[str, str]]:
    """Yield the lines that describe the data."""
    design, rows, counts = fit.design, fit.design.rows, fit.design.counts
    yield "Formula", design.source.formula
    text = f"{len(rows):,} used"
    if rows.weight.max() > 1:
        text += f" ({round(rows.weight.sum()):,} with their weights)"
    text += f", {counts.missing:,} dropped"
    if counts.missing:
        causes = ", ".join(f"{name}: {count:,}" for name, count in counts.missing_in.items())
        text += f" for missing values ({causes})"
    text += f", {counts.outside_subset:,} outside the subset" * bool(counts.outside_subset)
    empty = counts.given - counts.outside_subset - counts.missing - counts.zero_weight - len(rows)
    text += f", {empty:,} of length 0" * bool(empty)
    yield "Rows", text + f", {counts.zero_weight:,} of weight 0" * bool(counts.zero_weight)
    coding = f"; event: {design.event_coding}"
    if rows.upper is not None:
        exact = round(rows.weight[rows.event].sum())
        coding = f": {exact:,} at exact times, {rows.n_events - exact:,} interval-censored"
    yield "Events", f"{rows.n_events:,}{coding}"
    yield from subject_facts(fit)
    if design.clusters is not None:
        sizes = rows.by_cluster(1.0)
        span = f"{sizes.min():,.0f} to {sizes.max():,.0f} (median {np.median(sizes):,.10g})"
        span = span if np.ptp(sizes) else f"{sizes[0]:,.0f}"
        yield "Clusters", f"{rows.n_clusters:,}, of size {span}"
    if design.strata is not None:
        yield "Strata", f"{rows.n_strata}, each with its own baseline"
    yield from robust_facts(fit)


def _model_facts(fit: Fit) -> Iterator[tuple[str, ...]]:
    if isinstance(fit, CoxFit):
        yield "Ties", fit.ties.capitalize()
    if isinstance(fit, LPSFit):
        yield from baseline_facts(fit)
    if not (fit.sandwich and fit.sandwich.sampling is not None):
        aic = 2 * (fit.n_parameters - fit.log_likelihood)
        yield "Log-likelihood", f"{fit.log_likelihood:.2f}", "AIC", f"{aic:.2f}"
    yield "Converged", "yes" if fit.converged else "NO"


def _largest_tie(fit: Fit) -> float:
    """Return the largest share of the events at one time, unless they are very few."""
    rows = fit.design.rows
    largest = np.bincount(pd.factorize(rows.stop[rows.event])[0], rows.weight[rows.event]).max()
    return float(largest / rows.n_events) if largest >= 10 else 0.0


def _coefficient_intervals(fit: Fit, least: float) -> str:
    if not isinstance(fit, LPSFit):
        return "take the variance as known"
    if not small_sample_correction(fit).v_variance:
        return "are normal, with no small-sample correction"
    if least < sections.FEW_DEGREES:
        return (
            "allow for a variance estimated from few clusters, as do their errors and tests "
            "(t on Satterthwaite's df)"
        )
    return f"allow for the estimated variance (t, {int(min(least, 1000))}+ df)"


def _reading_notes(fit: Fit, alpha: float, df: Array) -> Iterator[str]:
    has_frailty = fit.design.clusters is not None
    kind = "approximate credible" if isinstance(fit, LPSFit) else "confidence"
    if fit.sandwich:
        yield from robust_notes(fit)
    elif has_frailty:
        profiled = default_interval(fit) == "profile"
        ways = "the frailty's are " + ("by profile likelihood" if profiled else "on the log scale")
        if fit.design.names:
            ways = f"the coefficients' {_coefficient_intervals(fit, np.fmin.reduce(df))}; {ways}"
        yield "Hazard ratios are conditional on the frailty (within a cluster)."
        yield f"Limits are {kind} intervals: {ways}."
        if profiled and np.isnan(fit.limits(normal_quantile(alpha))).any():
            yield "Here there are none, as the model has no finite maximum at nearby variances."
    else:
        yield f"Limits are {kind if isinstance(fit, LPSFit) else 'Wald confidence'} intervals."
    if has_frailty and fit.frailty_parameter == 0:
        yield "The variance is estimated at 0, so the coefficients are those without a frailty."
    if isinstance(fit, CoxFit) and (share := _largest_tie(fit)) > 0.25:
        yield (
            f"One time holds {share:.0%} of the events. With ties this heavy, "
            f"{fit.ties.capitalize()}'s rule shrinks the coefficients toward 0."
        )
    if fit.design.smooth_terms:
        yield (
            "For a smooth term, p tests no effect, and p (shape) a straight line (pspline) or "
            "a constant effect (tvc)."
        )
