"""What a fit brings to a manuscript's table."""

import numpy as np
import pandas as pd

from lpsfrailty._fit.base import Fit
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._inference import components, smooths, tables, wald
from lpsfrailty._presentation import summary
from lpsfrailty._presentation.entries import Effects, curved_terms
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._presentation.robust import robust_counts, robust_footnotes


def effects(fit: Fit, alpha: float) -> Effects:
    """Return the hazard ratios, and a joint test of each curve."""
    design, curves = fit.design, {}
    for term in curved_terms(design):
        matrix = np.eye(len(design.names))[np.array(design.term_of) == term]
        curves[term] = float(wald.wald_test(fit, matrix).pvalue)
    if isinstance(fit, LPSFit) and design.smooth_terms:
        curves |= smooths.smooth_table(fit)["pvalue"][design.smooth_terms].to_dict()
    return Effects(design, tables.hazard_ratios(fit, alpha), curves)


def frailty_rows(measures: pd.DataFrame, pvalue: float = np.nan) -> pd.DataFrame:
    """Return the variance and Kendall's tau; a variance that is always infinite is left out."""
    variance = (
        ("index", "Stable index") if "index" in measures.index else ("variance", "Frailty variance")
    )
    names = dict([variance, ("kendall_tau", "Kendall's tau")])
    return measures.loc[list(names)].rename(index=names).assign(pvalue=[pvalue, np.nan])


def _component_rows(fit: MultilevelFit, alpha: float) -> pd.DataFrame:
    """Return each variance, under the name of its law, with its test; and each correlation."""
    table = components.variance_components(fit, alpha)
    labels, pvalues = [], []
    for name, law in table.pop("distribution").items():
        tested = name in fit.components
        labels.append(f"Variance of {name} ({law.replace('_', ' ')})" if tested else name)
        pvalues.append(components.test_component(fit, str(name)).pvalue if tested else np.nan)
    return table.set_axis(labels).assign(pvalue=pvalues)


def _group_counts(fit: MultilevelFit) -> dict[str, int]:
    design = fit.design
    counts = {
        own.name: term.size
        for own, term in zip(design.random_terms, design.rows.random_terms, strict=True)
    }
    if design.clusters is not None:
        counts[design.cluster_name] = design.rows.n_clusters
    return {f"Groups of {name}": count for name, count in counts.items()}


def reported(fit: Fit, alpha: float) -> Reported:
    """Return the effects, the frailty, the counts and the notes."""
    frailty, sizes = pd.DataFrame(), {}
    kind = "approximate credible" if isinstance(fit, LPSFit) else "confidence"
    notes = [f"{summary.title(fit)}, with {kind} intervals."]
    if fit.sandwich:
        notes, sizes = robust_footnotes(fit, summary.title(fit)), robust_counts(fit)
    if isinstance(fit, MultilevelFit):
        frailty, sizes = _component_rows(fit, alpha), _group_counts(fit)
        notes.append("Hazard ratios are conditional on all the random effects.")
        notes.append("A normal or lognormal variance is that of the log hazard.")
    elif fit.design.clusters is not None:
        measures = tables.frailty_summary(fit, alpha, summary.default_interval(fit))
        frailty = frailty_rows(
            measures, np.nan if fit.sandwich else tables.test_frailty(fit).pvalue
        )
        sizes["Clusters"] = fit.design.rows.n_clusters
        notes.append("Hazard ratios are conditional on the frailty (within a cluster).")
    return Reported(effects(fit, alpha), frailty, sizes, notes + summary.warning_notes(fit))
