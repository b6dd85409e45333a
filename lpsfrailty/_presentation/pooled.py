"""The summary of pooled fits."""

from collections.abc import Sequence

import numpy as np

from lpsfrailty._fit.base import Fit
from lpsfrailty._inference import pooling
from lpsfrailty._numerics import LIMITS
from lpsfrailty._presentation.robust import robust_facts
from lpsfrailty._presentation.summary import warning_notes
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.report import Section, Summary


def _span(counts: list[int]) -> str:
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def _with_fmi(section: Section, fmi: Sequence[float]) -> Section:
    cells = ["" if np.isnan(share) else f"{share:.2f}" for share in fmi]
    rows = [[*row, cell] for row, cell in zip(section.rows, cells, strict=True)]
    return Section(rows, [*section.header, "fmi"])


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
    parts = [_with_fmi(sections.coefficients(table, alpha, digits), table["fmi"])]
    title, notes = "Proportional hazards", ["fmi: the fraction of missing information."]
    if first.design.clusters is not None:
        facts.append(("Clusters", _span([design.rows.n_clusters for design in designs])))
        table = pooling.frailty_summary(fits, alpha)
        parts.append(_with_fmi(sections.frailty(table[LIMITS], alpha, digits), table["fmi"]))
        title = f"Shared {first.family.label} frailty"
        notes.append("Hazard ratios are conditional on the frailty (within a cluster).")
    notes.append("The coefficients' limits are t intervals, on Barnard and Rubin's df.")
    if first.design.smooth_terms:
        notes.append(f"They are adjusted for {', '.join(first.design.smooth_terms)}, not pooled.")
    warned = [f"Warning: {doubt}" for doubt in doubts]
    warned += dict.fromkeys(note for fit in fits for note in warning_notes(fit))
    return Summary(
        f"{title} model, pooled by Rubin's rules",
        [Section([*facts, *robust_facts(first)]), *parts],
        [" ".join(notes), *warned],
    )
