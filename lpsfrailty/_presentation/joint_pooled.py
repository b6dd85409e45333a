"""The summary of pooled joint fits, and their columns in a manuscript's table."""

from collections.abc import Sequence

from lpsfrailty._fit.joint import NAMES, JointFit
from lpsfrailty._inference import pooling
from lpsfrailty._inference.joint import pooled_summary
from lpsfrailty._numerics import LIMITS
from lpsfrailty._presentation import joint
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._presentation.pooled import _span, _with_fmi, effects
from lpsfrailty._presentation.summary import coefficient_sections
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.report import Section, Summary


def _warnings(fits: Sequence[JointFit], doubts: list[str]) -> list[str]:
    own = dict.fromkeys(note for fit in fits for note in joint.warning_notes(fit))
    return [*(f"Warning: {doubt}" for doubt in doubts), *own]


def summarise(
    fits: Sequence[JointFit], doubts: list[str], alpha: float, digits: int | None
) -> Summary:
    """Return the report on pooled fits."""
    first, notes = fits[0], ["fmi: the fraction of missing information."]
    facts = [
        ("Formula", first.parts[0].design.source.formula),
        ("Terminal", first.layout.terminal),
        ("Imputations", str(len(fits))),
        ("Subjects", _span([fit.parts[1].design.rows.n_clusters for fit in fits])),
    ]
    tables = []
    for name, parts in zip(NAMES, zip(*(fit.parts for fit in fits), strict=True), strict=True):
        design, table = parts[0].design, pooling.coefficient_table(parts, alpha)
        facts.append((name, f"{_span([part.design.rows.n_events for part in parts])} events"))
        own, references = coefficient_sections(design, table, alpha, digits)
        tables += [
            _with_fmi(own._replace(header=[name, *own.header[1:]]), table["fmi"]),
            references,
        ]
        if design.smooth_terms:
            notes.append(f"{name}: adjusted for {', '.join(design.smooth_terms)}, not pooled.")
    if any(dropped := [fit.parts[1].design.counts.missing for fit in fits]):
        facts.append(("Still missing", f"{_span(dropped)} rows, which were dropped"))
    table = pooled_summary(fits, alpha).rename({"power": joint.power_label(first)})
    tables.append(
        _with_fmi(sections.frailty(table[LIMITS].itertuples(), alpha, digits), table["fmi"])
    )
    notes.append("Hazard ratios are conditional on the frailty.")
    return Summary(
        f"{joint.title(first)}, pooled by Rubin's rules",
        [Section(facts), *tables],
        [" ".join(notes), *_warnings(fits, doubts)],
    )


def reported(
    fits: Sequence[JointFit], side: int, measures: list[str], doubts: list[str], alpha: float
) -> Reported:
    """Return one part's column, with the named rows of ``frailty_summary``."""
    name = f"{joint.title(fits[0])}, pooled over {len(fits)} imputations by Rubin's rules."
    own, table = effects([fit.parts[side] for fit in fits], alpha), pooled_summary(fits, alpha)
    return joint.column(fits[0], own, table.loc[measures], [name, *_warnings(fits, doubts)])
