"""What the summary says of several levels."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._data.random_terms import INTERCEPT
from lpsfrailty._frailty.normal.checks import doubts
from lpsfrailty._fit.multilevel import NO_MAXIMUM, MultilevelFit
from lpsfrailty._fit.small_sample import contrast
from lpsfrailty._frailty.normal.holder import EXACT
from lpsfrailty._inference import components, smooths, tables
from lpsfrailty._numerics import exp, normal_quantile
from lpsfrailty._numerics.tails import t_quantile
from lpsfrailty._presentation.summary import (
    _model_facts,
    coefficient_sections,
    data_facts,
    warning_notes,
)
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.numbers import level, number, pvalue, ratios
from lpsfrailty._reporting.report import Section, Summary


def summarise_levels(fit: MultilevelFit, alpha: float, digits: int | None) -> Summary:
    """Return the report on a fit with normal effects."""
    facts = [fact for fact in data_facts(fit) if fact[0] != "Clusters"]
    parts = [
        Section([*facts, *_group_facts(fit), *_model_facts(fit)]),
        *coefficient_sections(fit.design, tables.coefficient_table(fit, alpha), alpha, digits),
    ]
    if fit.design.smooth_terms:
        terms = smooths.smooth_table(fit).iloc[fit.design.rows.n_strata :]
        parts.append(sections.smooth_terms(terms))
    parts.append(_components(fit, alpha, digits))
    if ranges := list(_slope_ranges(fit, alpha, digits)):
        limits = [f"{side} {level(alpha)}" for side in ("lower", "upper")]
        parts.append(Section(ranges, ["Hazard ratio in a new group", "typical", *limits]))
    title = "Multilevel frailty model, by Laplacian-P-splines"
    return Summary(
        title, parts, [" ".join(_notes(fit, alpha)), *warning_notes(fit), *doubts(fit.design)]
    )


def _group_facts(fit: MultilevelFit) -> Iterator[tuple[str, str]]:
    design, rows, groupings = fit.design, fit.design.rows, {}
    assert rows.predictors.groups is not None
    if rows.cluster is not None:
        groupings[design.cluster_name] = rows.cluster
    groupings |= {
        own.name: rows.predictors.groups[:, k] for k, own in enumerate(design.random_terms)
    }
    for name, codes in sorted(groupings.items(), key=lambda item: item[1].max()):
        sizes = np.bincount(codes, rows.weight)
        span = f"{sizes.min():,.0f}" + f" to {sizes.max():,.0f}" * bool(np.ptp(sizes))
        known = ", with a known correlation" * (name in design.source.related)
        yield f"Groups of {name}", f"{len(sizes):,}, of size {span}{known}"


def _components(fit: MultilevelFit, alpha: float, digits: int | None) -> Section:
    table, rows = components.variance_components(fit, alpha), []
    medians = components.median_hazard_ratio(fit, alpha)["estimate"]
    for name, (*values, kind) in zip(table.index, table.to_numpy().tolist(), strict=True):
        median = ratios([medians[name]], digits)[0] if name in medians else ""
        p = pvalue(components.test_component(fit, name).pvalue) if name in fit.components else ""
        rows.append(
            [name, kind.replace("_", " "), *(number(value, digits) for value in values), median, p]
        )
    limits = [f"{side} {level(alpha)}" for side in ("lower", "upper")]
    return Section(rows, ["Variance", "law", "estimate", *limits, "median HR", "p"])


def _slope_ranges(fit: MultilevelFit, alpha: float, digits: int | None) -> Iterator[list[str]]:
    """Yield prediction intervals, by t on the groups less two as in meta-analysis."""
    design = fit.design
    for name, part in fit.components.items():
        if (
            part.term == EXACT
            or (term := design.rows.random_terms[part.term]).columns[part.column] == INTERCEPT
        ):
            continue
        column = name.removesuffix(f" | {design.random_terms[part.term].name}")
        own = np.array([column == other for other in design.names], dtype=float)
        variance, centre = fit.variance(part) * term.typical, float(own @ fit.coefficients)
        if own.any():
            variance += contrast(fit, own[None]).covariance[0, 0]
        else:
            name += " (relative to its mean effect)"
        margin = t_quantile(alpha, np.full(1, max(term.size - 2.0, 1)))[0] * np.sqrt(variance)
        yield [name, *ratios(exp([centre, centre - margin, centre + margin]).tolist(), digits)]


def _notes(fit: MultilevelFit, alpha: float) -> Iterator[str]:
    yield "Hazard ratios are conditional on all the random effects."
    yield (
        "Limits are approximate credible intervals: the coefficients' allow for the estimated "
        "variances (t on Satterthwaite's df); the variances' are by profile likelihood."
    )
    limits = [fit.quiet_limits_of(part, normal_quantile(alpha)) for part in fit.components.values()]
    if fit.converged and np.isnan(limits).any():
        yield f"A variance lacks a limit: {NO_MAXIMUM}"
    yield "A normal or lognormal variance is that of the log hazard, and p tests it against 0."
    yield "The median HR compares the riskier of two groups with the other."
    if fit.design.smooth_terms:
        yield "For a smooth term, p tests no effect, and p (shape) a straight line or a constant."
