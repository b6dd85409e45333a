"""The contents of the reports on a model without a frailty, which other models add to."""

import math
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from lpsfrailty._families import Family
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.frailty_tables import frailty_measures
from lpsfrailty._presentation import data_facts
from lpsfrailty._presentation.baseline_facts import baseline_facts
from lpsfrailty._presentation.robust_notes import robust_footnotes, robust_summary_notes
from lpsfrailty._reporting.estimate_tables import interval_section
from lpsfrailty._reporting.formatting import format_range
from lpsfrailty._reporting.section import Section

Fact = tuple[str, ...]
"""A name and its text, perhaps followed by a second name and text for the same line."""
FMI_NOTE = "fmi is the fraction of missing information."
SMOOTH_TERM_NOTE = (
    "For a smooth term, edf is its effective degrees of freedom, and p tests whether it has any "
    "effect. p (shape) tests whether that effect departs from a straight line (pspline) or from a "
    "constant (tvc)."
)
_MEASURE_LABELS = {
    "variance": "variance",
    "kendall_tau": "Kendall's tau",
    "gamma": "gamma (1 / variance)",
    "log_variance": "variance of log frailty",
    "index": "stable index",
    "power": "power",
    "half_life": "half-life",
}
_HEAVY_TIE_EVENTS, _HEAVY_TIE_SHARE = 10, 0.25


def measure_label(name: str, family: Family) -> str:
    """Return how a row of ``frailty_summary`` is printed. A lognormal frailty has two variances."""
    if name == "variance" and family.name == "lognormal":
        return "variance of frailty"
    return _MEASURE_LABELS[name]


class RowLabel(NamedTuple):
    """The label of a row, around any random term whose columns the user may relabel."""

    prefix: str
    term: str = ""
    suffix: str = ""

    @property
    def text(self) -> str:
        """The whole label."""
        return self.prefix + self.term + self.suffix


class FooterRow(NamedTuple):
    """A row under the hazard ratios of a manuscript's table: a variance, or a count."""

    label: RowLabel
    value: tuple[float, float, float] | str
    pvalue: float = math.nan


def interval_row(label: RowLabel, band: Sequence[float], pvalue: float = math.nan) -> FooterRow:
    """Return the row of an estimate; one without limits, such as a fixed power, stands alone."""
    estimate, lower, upper = band
    if math.isnan(lower) and math.isnan(upper):
        return FooterRow(label, f"{estimate:.3g}", pvalue)
    return FooterRow(label, (estimate, lower, upper), pvalue)


class ModelReport:
    """Supplies the summary and the manuscript's table with all that depends on the model.

    Attributes
    ----------
    curve_names
        The axis label for each kind of marginal curve.
    """

    curve_names: ClassVar[dict[str, str]] = {
        "survival": "Survival",
        "risk": "Risk (1 - survival)",
        "expected_events": "Mean number of events",
    }

    def __init__(self, analysis: Analysis, alpha: float) -> None:
        self.analysis = analysis
        self.fit = analysis.fit
        self.alpha = alpha

    @property
    def name(self) -> str:
        """The name of the model."""
        return "Proportional hazards model"

    @property
    def title(self) -> str:
        """The name of the model, with how it was estimated."""
        if self.analysis.is_pooled:
            return f"{self.name}, pooled by Rubin's rules"
        method = (
            "Laplacian-P-splines" if self.fit.has_smooth_baseline else "Cox's partial likelihood"
        )
        return f"{self.name}, by {method}"

    @classmethod
    def nonparametric_name(cls, fit: Fit, kind: str) -> str:
        """Return the legend's name for the step estimate of a kind of marginal curve."""
        if kind == "expected_events":
            return "Nelson-Aalen"
        rows = fit.design.rows
        name = "Kaplan-Meier" if rows.upper is None else "Turnbull"
        recurrent_gap_times = rows.start is None and rows.subjects.after_event.any()
        return f"{name} (first event)" if recurrent_gap_times else name

    def data_facts(self) -> Iterator[Fact]:
        """Yield the lines that describe the data of a single fit."""
        design = self.fit.design
        yield "Rows", data_facts.describe_rows(design)
        yield "Events", data_facts.describe_events(design)
        yield from data_facts.subject_facts(self.analysis.submodel)
        yield from self._cluster_facts()
        if design.strata is not None:
            yield "Strata", f"{design.rows.n_strata}, each with its own baseline"
        yield from data_facts.robust_facts(design)

    def _cluster_facts(self) -> Iterator[Fact]:
        yield from ()

    def baseline_facts(self) -> Iterator[Fact]:
        """Yield the lines that describe each baseline hazard."""
        for part in self.analysis.parts:
            suffix = f", {part.submodel.label.lower()}" if part.submodel.label else ""
            yield from ((name + suffix, text) for name, text in baseline_facts(part))

    def data_sections(self) -> Iterator[Section]:
        """Yield any tables that describe the data."""
        yield from ()

    def pooled_sizes(self) -> Iterator[Fact]:
        """Yield the sizes of the imputed data sets."""
        designs = self.analysis.designs
        yield "Rows", format_range([len(design.rows) for design in designs])
        yield "Events", format_range([design.rows.n_events for design in designs])

    def pooled_clusters(self) -> Iterator[Fact]:
        """Yield their numbers of clusters."""
        yield from ()

    def frailty_sections(self, digits: int | None) -> Iterator[Section]:
        """Yield the summary's tables and tests of the frailty."""
        yield from ()

    def _frailty_measures(self, digits: int | None) -> Section:
        """Return the table of ``frailty_summary``."""
        names, measures = frailty_measures(self.analysis, self.alpha)
        labels = [self._measure_label(name) for name in names]
        return interval_section("Frailty", labels, measures, self.alpha, digits)

    def _frailty_bands(self) -> dict[str, list[float]]:
        """Return the estimate and the limits in each row of ``frailty_summary``."""
        names, measures = frailty_measures(self.analysis, self.alpha)
        return dict(zip(names, measures.band(self.alpha).T.tolist(), strict=True))

    def _variance_row(self, bands: dict[str, list[float]], pvalue: float = math.nan) -> FooterRow:
        """Return a manuscript's row for the spread of the frailty, on its family's usual scale."""
        if not self.fit.family.finite_mean:  # the variance is infinite, so the index stands in
            return interval_row(RowLabel("Stable index"), bands["index"], pvalue)
        if "log_variance" in bands:
            return interval_row(RowLabel("Variance of log frailty"), bands["log_variance"], pvalue)
        return interval_row(RowLabel("Frailty variance"), bands["variance"], pvalue)

    def _pvalue(self, parameter: FrailtyParameter[Fit]) -> float:
        test = self.analysis.parameter_test(parameter)
        return test.pvalue if test else math.nan

    def _measure_label(self, name: str) -> str:
        return measure_label(name, self.fit.family)

    def notes(self) -> list[str]:
        """Return the paragraphs that say how to read the summary of a single fit."""
        sentences = [*self._conditioning_notes(), *self._interval_notes(), *self._tie_notes()]
        sentences += self._infinite_notes()
        if any(submodel.design.smooth_terms for submodel in self.fit.submodels):
            sentences.append(SMOOTH_TERM_NOTE)
        return [" ".join(sentences)]

    def _infinite_notes(self) -> Iterator[str]:
        """Say what is shown for a coefficient whose likelihood is monotone."""
        bounded = [
            f"{name} ({each.label})" if each.label else name
            for each in self.fit.submodels
            for name in np.array(each.design.names)[each.bounded_by_prior]
        ]
        if bounded:
            yield f"Only the prior bounds {', '.join(bounded)}, as when a level has no events."
            if self.fit.sandwich:
                yield "Its robust limits and p-value cannot be trusted: its residuals are near 0."
            else:
                yield "Its limits and p-value are from the profile of the posterior."
        if not (self.fit.converged and any(each.infinite.any() for each in self.fit.submodels)):
            return
        if self.fit.sandwich:
            yield "A coefficient with no finite estimate has no robust limits or test."
        else:
            yield (
                "A coefficient with no finite estimate has a one-sided profile limit, and the "
                "p-value of a likelihood ratio test."
            )

    def _tie_notes(self) -> Iterator[str]:
        """Say so if the ties are too heavy for a partial likelihood."""
        if self.fit.has_smooth_baseline:
            return
        rows = self.fit.design.rows
        largest = np.bincount(pd.factorize(rows.stop[rows.event])[0], rows.weight[rows.event]).max()
        share = largest / rows.n_events
        if largest >= _HEAVY_TIE_EVENTS and share > _HEAVY_TIE_SHARE:
            yield (
                f"One time holds {share:.0%} of the events. With ties this heavy, "
                f"{self.fit.estimator.capitalize()}'s rule shrinks the coefficients toward 0."
            )

    def _conditioning_notes(self) -> Iterator[str]:
        """Say what the hazard ratios are conditional on."""
        yield from ()

    def _interval_notes(self) -> Iterator[str]:
        """Say how the limits were found."""
        if self.fit.sandwich:
            yield from robust_summary_notes(self.fit, self.analysis.coefficients.df)
        elif self._has_posterior:
            yield "Limits are approximate credible intervals."
        else:
            yield "Limits are Wald confidence intervals."

    @property
    def _interval_name(self) -> str:
        return "approximate credible" if self._has_posterior else "confidence"

    @property
    def _has_posterior(self) -> bool:
        return self.fit.has_smooth_baseline or self.fit.design.prior is not None

    def pooled_notes(self) -> list[str]:
        """Return the paragraphs that say how to read the summary of pooled fits."""
        intervals = (
            "The coefficients' limits use a t distribution with Barnard and Rubin's degrees of "
            "freedom."
        )
        return [" ".join([FMI_NOTE, intervals, *self._pooled_reading()])]

    def _pooled_reading(self) -> Iterator[str]:
        yield from self._conditioning_notes()
        if self.fit.sandwich:
            yield from robust_footnotes(self.fit, "Each fit")
        terms = dict.fromkeys(t for each in self.fit.submodels for t in each.design.smooth_terms)
        if terms:
            yield f"There is no pooled test of {', '.join(terms)}: see contrast()."

    def warnings(self) -> list[str]:
        """Return all that the user was warned of when the model was fitted or pooled."""
        return [f"Warning: {text}" for text in self.analysis.warnings()]

    def caveats(self) -> list[str]:
        """Return any doubts about the variances, which close the summary of a single fit."""
        return [] if self.analysis.is_pooled else self.fit.frailty.notes()

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        """Return a manuscript table's rows on the frailty, for each hazard that it shows."""
        return [[]]

    def cluster_counts(self, part: Analysis) -> dict[RowLabel, int]:
        """Return a manuscript table's counts of clusters, for one hazard."""
        sandwich = self.fit.sandwich
        if sandwich and sandwich.n_clusters:
            return {RowLabel("Clusters"): sandwich.n_clusters}
        return {}

    def table_notes(self) -> Iterator[str]:
        """Yield the footnotes of a manuscript's table."""
        if self.analysis.is_pooled:
            count = len(self.analysis.fits)
            yield f"{self.title} over {count} imputations, whose counts are averaged."
            yield from self._pooled_reading()
            return
        if self.fit.sandwich:
            yield from robust_footnotes(self.fit, self.title)
        else:
            yield f"{self.title}, with {self._interval_name} intervals."
        yield from self._infinite_notes()
        yield from self._conditioning_notes()
