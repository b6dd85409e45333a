"""Build the summary of any model: its facts, each hazard's terms, its frailty and its notes."""

from collections.abc import Iterator

from lpsfrailty._data.term_labels import references, short_names
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._presentation.baseline_facts import term_smoothness_facts
from lpsfrailty._presentation.effect_rows import ratio_name
from lpsfrailty._presentation.model_reports import report_for
from lpsfrailty._presentation.model_reports.model_report import Fact, ModelReport
from lpsfrailty._presentation.prior_notes import PRIOR_READING, describe_priors
from lpsfrailty._reporting import estimate_tables
from lpsfrailty._reporting.formatting import check_digits, format_range
from lpsfrailty._reporting.report import Summary
from lpsfrailty._reporting.section import Section


def summarise(analysis: Analysis, alpha: float, digits: int | None) -> Summary:
    """Return the report on the whole model, even if the analysis is of one of its hazards."""
    if digits is not None:
        check_digits(digits)
    report = report_for(analysis, alpha)
    if analysis.is_pooled:
        facts, notes = _pooled_facts(report), report.pooled_notes()
    else:
        facts, notes = _facts(report), report.notes()
    if any(submodel.design.prior for submodel in analysis.fit.submodels):
        notes.append(PRIOR_READING)
    sections = [Section(list(facts)), *report.data_sections()]
    for part in report.analysis.parts:
        sections += _hazard_sections(part, alpha, digits)
    sections += report.frailty_sections(digits)
    return Summary(report.title, sections, [*notes, *report.warnings(), *report.caveats()])


def _facts(report: ModelReport) -> Iterator[Fact]:
    fit = report.fit
    yield from fit.formulas.items()
    yield from report.data_facts()
    yield from report.baseline_facts()
    if not (fit.sandwich and fit.sandwich.sampling_weights is not None):
        aic = 2 * (fit.n_parameters - fit.log_likelihood)
        yield "Log-likelihood", f"{fit.log_likelihood:.2f}", "AIC", f"{aic:.2f}"
    yield "Converged", "yes" if fit.converged and fit.frailty.is_settled else "NO"


def _pooled_facts(report: ModelReport) -> Iterator[Fact]:
    fits = report.analysis.fits
    yield from report.fit.formulas.items()
    yield "Imputations", str(len(fits))
    yield from report.pooled_sizes()
    if any(dropped := [fit.follow_up_design.counts.missing for fit in fits]):
        yield "Still missing", f"{format_range(dropped)} rows, which were dropped"
    yield from report.pooled_clusters()


def _hazard_sections(part: Analysis, alpha: float, digits: int | None) -> Iterator[Section]:
    """Yield one hazard's coefficients, their reference levels, and its smooth terms."""
    design, heading = part.design, part.submodel.label
    yield estimate_tables.coefficient_section(
        heading,
        design.names,
        short_names(design),
        part.coefficients,
        alpha,
        digits,
        ratio_name(design).short,
    )
    about = {
        "Reference": "; ".join(references(design)),
        "Prior": describe_priors(design, short_names(design)),
    }
    if stated := [(name, text) for name, text in about.items() if text]:
        yield Section(stated)
    if (tests := part.smooth_term_tests()) is not None:
        yield estimate_tables.smooth_term_section(heading or "Smooth term", tests)
        if not part.is_pooled and (facts := term_smoothness_facts(part.spline_submodel)):
            yield Section(facts)
