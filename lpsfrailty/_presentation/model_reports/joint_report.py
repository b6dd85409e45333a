"""The contents of the reports on a joint model of recurrences and death."""

from collections.abc import Iterator
from typing import ClassVar, cast

import numpy as np

from lpsfrailty._data.joint import JointLayout
from lpsfrailty._fit.fit import Fit
from lpsfrailty._frailty.powers.fitted import FittedPoweredFrailty, Power
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._models.joint import RecurrenceAndDeath
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation import data_facts
from lpsfrailty._presentation.model_reports.model_report import (
    FMI_NOTE,
    SMOOTH_TERM_NOTE,
    Fact,
    FooterRow,
    ModelReport,
    RowLabel,
    interval_row,
)
from lpsfrailty._presentation.robust_notes import robust_footnotes, robust_summary_notes
from lpsfrailty._reporting.formatting import format_number, format_range, format_ratio_test
from lpsfrailty._reporting.section import Section

_CONDITIONAL = "Hazard ratios are conditional on the frailty."


class JointReport(ModelReport):
    """Describes the subjects' follow-up, and adds the power that links the frailty to death."""

    curve_names: ClassVar[dict[str, str]] = {
        "survival": "Survival",
        "risk": "Risk of death",
        "expected_events": "Mean number of events, allowing for death",
    }

    @property
    def name(self) -> str:
        return f"Joint {self.fit.family.label} frailty model"

    @classmethod
    def nonparametric_name(cls, fit: Fit, kind: str) -> str:
        return "Nonparametric mean" if kind == "expected_events" else "Kaplan-Meier"

    @property
    def _power(self) -> Power:
        return cast(FittedPoweredFrailty, self.fit.frailty).power

    @property
    def _layout(self) -> JointLayout:
        return cast(RecurrenceAndDeath, self.analysis.spline_submodel.fit.specification).layout

    def data_facts(self) -> Iterator[Fact]:
        recurrent, terminal = self.fit.submodels
        layout, rows = self._layout, terminal.design.rows
        yield "Rows", data_facts.describe_rows(terminal.design)
        yield "Subjects", f"{rows.n_counted_clusters:,}"
        at_most_one = "" if layout.recurs else "; at most one each"
        yield "Recurrences", data_facts.describe_events(recurrent.design) + at_most_one
        yield "Deaths", data_facts.describe_events(terminal.design)
        if layout.timescale == "gap":
            yield "Time scale", "gap time for recurrences, calendar time for death"
        else:
            yield "Time scale", "calendar"
        assert rows.start is not None and rows.cluster is not None
        entry = np.full(rows.n_clusters, np.inf)
        np.minimum.at(entry, rows.cluster, rows.start)
        if late := round(rows.cluster_copies @ (entry > entry.min())):
            verb = "is" if terminal.left_truncated else "is not (see left_truncated=)"
            survival = "survival" if layout.recurs else "event-free survival"
            text = f"{late:,} subjects; the frailty {verb} conditioned on {survival} to entry"
            yield "Late entry", text
        earlier, later = rows.start_stop.consecutive_pairs(rows.cluster)
        gaps, weight = rows.start_stop.gaps(earlier, later), rows.weight[later]
        if count := round(weight @ (gaps != 0)):
            share = weight @ gaps / (weight @ gaps + rows.weight @ (rows.stop - rows.start))
            text = (
                f"{count:,} between rows, making up {share:.1%} of the time; in them a subject is "
                "at risk of neither event"
            )
            yield "Gaps", text
        yield from data_facts.robust_facts(terminal.design)

    def pooled_sizes(self) -> Iterator[Fact]:
        fits = self.analysis.fits
        yield (
            "Subjects",
            format_range([fit.follow_up_design.rows.n_counted_clusters for fit in fits]),
        )
        for part in self.analysis.parts:
            events = format_range([design.rows.n_events for design in part.designs])
            yield part.submodel.label, f"{events} events"

    def _measure_label(self, name: str) -> str:
        if name == self._power.name and self._power.is_fixed:
            return "power (fixed)"
        return super()._measure_label(name)

    def frailty_sections(self, digits: int | None) -> Iterator[Section]:
        yield self._frailty_measures(digits)
        if test := self.analysis.parameter_test(self._power):
            yield Section([("Test that death is unrelated to frailty", format_ratio_test(*test))])

    def notes(self) -> list[str]:
        sentences = [_CONDITIONAL, *self._interval_notes(), *self._infinite_notes()]
        if any(submodel.design.smooth_terms for submodel in self.fit.submodels):
            sentences.append(SMOOTH_TERM_NOTE)
        return [self._meaning_of_power(), " ".join(sentences)]

    def _interval_notes(self) -> Iterator[str]:
        if self.fit.sandwich:
            df = np.concatenate([part.coefficients.df for part in self.analysis.whole.parts])
            yield from robust_summary_notes(self.fit, df)
            return
        yield (
            "Limits are approximate credible intervals. Those of the coefficients allow for the "
            "uncertainty of the frailty variance. Those of the variance and the power come from "
            "the profile likelihood."
        )

    def _meaning_of_power(self) -> str:
        if not (self._power.is_identified and self.fit.frailty_parameter > 0):
            return "The power links the frailty to death, and these data do not settle its size."
        power = self._power.value
        lower, upper = self._power.limits(normal_quantile(self.alpha), quiet=True)
        return (
            f"A power of {format_number(power)} means that a subject whose frailty doubles their "
            f"rate of recurrence has {format_number(2**power)} times the hazard of death"
            + (", though the data also allow no link at all." if lower < 0 < upper else ".")
        )

    def pooled_notes(self) -> list[str]:
        unpooled = [
            f"{each.label}: there is no pooled test of {', '.join(each.design.smooth_terms)}."
            for each in self.fit.submodels
            if each.design.smooth_terms
        ]
        return [" ".join([FMI_NOTE, *unpooled, _CONDITIONAL])]

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        """Put the variance under recurrences and the power under death, or both under one part."""
        bands = self._frailty_bands()
        variance = self._variance_row(bands)
        label = RowLabel(self._measure_label(self._power.name).capitalize())
        power = interval_row(label, bands[self._power.name], self._pvalue(self._power))
        return [[variance], [power]] if len(shown.parts) > 1 else [[variance, power]]

    def cluster_counts(self, part: Analysis) -> dict[RowLabel, int]:
        return {RowLabel("Subjects"): part.design.rows.n_counted_clusters}

    def table_notes(self) -> Iterator[str]:
        if self.analysis.is_pooled:
            count = len(self.analysis.fits)
            yield f"{self.name}, pooled over {count} imputations by Rubin's rules."
        elif self.fit.sandwich:
            yield from robust_footnotes(self.fit, self.title)
        else:
            yield f"{self.title}, with {self._interval_name} intervals."
        if not self.analysis.is_pooled:
            yield from self._infinite_notes()
        yield (
            "Hazard ratios are conditional on the frailty, which multiplies the hazard of a "
            "recurrence and, raised to the power, that of death."
        )
        yield "The row Power is that exponent, and not the power of a test."
        if not np.isnan(self._pvalue(self._power)):
            yield "Its p tests whether death is unrelated to the frailty."
