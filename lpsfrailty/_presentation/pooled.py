"""The summary of pooled fits, and their part in a manuscript's table."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from lpsfrailty._fit.base import Fit
from lpsfrailty._inference import pooling
from lpsfrailty._numerics import LIMITS
from lpsfrailty._presentation import reported
from lpsfrailty._presentation.entries import Effects, curved_terms
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._presentation.robust import robust_counts, robust_footnotes
from lpsfrailty._presentation.summary import coefficient_sections, title, warning_notes
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.report import Section, Summary


def _span(counts: list[int]) -> str:
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _with_fmi(section: Section, fmi: Sequence[float]) -> Section:
    cells = ["" if np.isnan(share) else f"{share:.2f}" for share in fmi]
    rows = [[*row, cell] for row, cell in zip(section.rows, cells, strict=True)]
    return section._replace(rows=rows, header=[*section.header, "fmi"])


def _title(fit: Fit) -> str:
    return f"{title(fit).partition(', by ')[0]}, pooled by Rubin's rules"


def _components(fits: Sequence[Fit], alpha: float, digits: int | None) -> Section:
    table = pooling.variance_components(fits, alpha)
    laws = table["distribution"].str.replace("_", " ")
    named = table[LIMITS].set_axis([f"{name} ({law})" for name, law in laws.items()])
    section = _with_fmi(sections.frailty(named.itertuples(), alpha, digits), table["fmi"])
    return section._replace(header=["Variance", *section.header[1:]])


def _reading(fit: Fit) -> Iterator[str]:
    if fit.design.random_terms:
        yield "Hazard ratios are conditional on all the random effects."
        yield "A normal or lognormal variance is that of the log hazard."
    elif fit.design.clusters is not None:
        yield "Hazard ratios are conditional on the frailty (within a cluster)."
    if fit.sandwich:
        yield from robust_footnotes(fit, "Each fit")
    if fit.design.smooth_terms:
        yield f"There is no pooled test of {', '.join(fit.design.smooth_terms)}: see contrast()."


def _warnings(fits: Sequence[Fit], doubts: list[str]) -> list[str]:
    own = dict.fromkeys(note for fit in fits for note in warning_notes(fit))
    return [*(f"Warning: {doubt}" for doubt in doubts), *own]


def summarise(fits: Sequence[Fit], doubts: list[str], alpha: float, digits: int | None) -> Summary:
    """Return the report on pooled fits."""
    first, designs = fits[0], [fit.design for fit in fits]
    facts = [
        ("Formula", first.design.source.formula),
        ("Imputations", str(len(fits))),
        ("Rows", _span([len(design.rows) for design in designs])),
        ("Events", _span([design.rows.n_events for design in designs])),
    ]
    if any(dropped := [design.counts.missing for design in designs]):
        facts.append(("Still missing", f"{_span(dropped)} rows, which were dropped"))
    table = pooling.coefficient_table(fits, alpha)
    coefficients, references = coefficient_sections(first.design, table, alpha, digits)
    parts = [_with_fmi(coefficients, table["fmi"]), references]
    if first.design.random_terms:
        parts.append(_components(fits, alpha, digits))
    elif first.design.clusters is not None:
        facts.append(("Clusters", _span([design.rows.n_clusters for design in designs])))
        table = pooling.frailty_summary(fits, alpha)
        parts.append(
            _with_fmi(sections.frailty(table[LIMITS].itertuples(), alpha, digits), table["fmi"])
        )
    notes = [
        "fmi: the fraction of missing information.",
        "The coefficients' limits are t intervals, on Barnard and Rubin's df.",
        *_reading(first),
    ]
    return Summary(
        _title(first), [Section(facts), *parts], [" ".join(notes), *_warnings(fits, doubts)]
    )


def effects(fits: Sequence[Fit], alpha: float) -> Effects:
    """Return the pooled hazard ratios, and a joint test of each spline with fixed knots."""
    design = fits[0].design
    curves = dict.fromkeys(design.smooth_terms, np.nan)
    for term in curved_terms(design):
        matrix = np.eye(len(design.names))[np.array(design.term_of) == term]
        curves[term] = pooling.joint_test(fits, matrix)[1]
    others = [fit.design for fit in fits[1:]]
    return Effects(design, pooling.hazard_ratios(fits, alpha), curves, others)


def for_table(fits: Sequence[Fit], doubts: list[str], alpha: float) -> Reported:
    """Return what pooled fits bring to a manuscript's table, in the rows of a single fit's."""
    first, frailty = fits[0], pd.DataFrame()
    sizes = robust_counts(first) if first.sandwich else {}
    if first.design.random_terms:
        single = reported.reported(first, alpha)
        table = pooling.variance_components(fits, alpha)[LIMITS]
        frailty, sizes = table.set_axis(single.frailty.index).assign(pvalue=np.nan), single.sizes
    elif first.design.clusters is not None:
        frailty = reported.frailty_rows(pooling.frailty_summary(fits, alpha)[LIMITS])
        sizes = {"Clusters": first.design.rows.n_clusters}
    notes = [f"{_title(first)} over {len(fits)} imputations, whose counts are averaged."]
    notes += [*_reading(first), *_warnings(fits, doubts)]
    return Reported(effects(fits, alpha), frailty, sizes, notes)
