"""The contents of the reports on competing risks and multi-state models."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import NO_MAXIMUM, FrailtyParameter
from lpsfrailty._frailty.transitions.fitted import FittedSharedPowers
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.transitions import transition_table
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation import data_facts
from lpsfrailty._presentation.baseline_facts import baseline_facts
from lpsfrailty._presentation.model_reports.model_report import (
    Fact,
    FooterRow,
    ModelReport,
    RowLabel,
    interval_row,
)
from lpsfrailty._presentation.robust_notes import robust_summary_notes
from lpsfrailty._reporting.estimate_tables import limit_headings
from lpsfrailty._reporting.formatting import format_number, format_pvalue, format_range
from lpsfrailty._reporting.section import Section

_TIME_SCALES = {
    "calendar": "calendar: time since the origin, in every state (Markov)",
    "gap": "gap: time since entering the current state (semi-Markov)",
}


class StateReport(ModelReport):
    """Adds a table of the transitions, and each transition's frailty."""

    @property
    def _layout(self) -> TransitionLayout:
        assert self.fit.transitions is not None
        return self.fit.transitions

    @property
    def _noun(self) -> str:
        return "cause" if self._layout.is_competing_risks else "transition"

    @property
    def _has_frailty(self) -> bool:
        return self.fit.design.clusters is not None

    @property
    def name(self) -> str:
        model = "Competing risks" if self._layout.is_competing_risks else "Multi-state"
        return f"{model} frailty model" if self._has_frailty else f"{model} model"

    @classmethod
    def nonparametric_name(cls, fit: Fit, kind: str) -> str:
        return "Aalen-Johansen"

    def data_facts(self) -> Iterator[Fact]:
        layout, whole = self._layout, self.fit.follow_up_design
        paths, weight = layout.rows, whole.rows.weight
        yield "Rows", data_facts.describe_rows(whole)
        first = paths.rank == 0
        if whole.subjects is not None or whole.rows.start is not None:
            source = "; each row is taken to be one subject"
            if whole.subjects is not None:
                source = f", identified by {whole.subjects.name}"
            yield "Subjects", f"{round(weight[first].sum()):,}{source}"
        yield "Events", data_facts.describe_events(whole)
        if late := round(weight[first & (paths.start > 0)].sum()):
            text = f"{late:,} subjects, who are at risk from their entry"
            if self._has_frailty:
                is_truncated = any(each.left_truncated for each in self.fit.submodels)
                verb = "are" if is_truncated else "are not (see left_truncated=)"
                text += f"; the frailties {verb} conditioned on reaching it"
            yield "Late entry", text
        if not layout.is_competing_risks:
            yield "Time scale", _TIME_SCALES[layout.timescale]
        by_subject = replace(whole.rows, weight=weight * first, weights_count_clusters=False)
        for name, text in data_facts.cluster_facts(replace(whole, rows=by_subject)):
            one_each = whole.rows.weights_count_clusters or whole.rows.n_clusters == first.sum()
            yield name, "each subject is a cluster" if one_each else text
        yield from self._frailty_facts()
        yield from data_facts.robust_facts(whole)

    def _frailty_facts(self) -> Iterator[Fact]:
        if self._has_frailty:
            links = {
                "independent": f"one for each {self._noun}, independent",
                "correlated": f"one for each {self._noun}, correlated",
                "shared": f"one for all {self._noun}s, with a power in each after the first",
            }
            yield "Frailty", f"{self.fit.family.label}; {links[self._layout.dependence]}"

    def baseline_facts(self) -> Iterator[Fact]:
        """Yield what is common to the baselines once, and the rest under each one's name."""
        layout, found = self._layout, []
        for part, origin in zip(self.analysis.parts, layout.from_state, strict=True):
            # Their degrees of freedom are in the table. A later state is always entered late.
            left_out = {"Baseline", "Curves"} if layout.can_be_entered[origin] else {"Baseline"}
            facts = [fact for fact in baseline_facts(part) if fact[0] not in left_out]
            if part.design.strata is not None:
                facts.append(("Strata", f"{len(part.design.strata)}, each with its own baseline"))
            found.append((part.submodel.label, facts))
        common = [fact for fact in found[0][1] if all(fact in facts for _, facts in found)]
        yield from common
        for label, facts in found:
            yield from (
                (name, f"{label}: {text}") for name, text in facts if (name, text) not in common
            )

    def pooled_sizes(self) -> Iterator[Fact]:
        wholes = [fit.follow_up_design.rows for fit in self.analysis.fits]
        yield "Rows", format_range([len(rows) for rows in wholes])
        if not self._layout.is_competing_risks:
            yield "Time scale", _TIME_SCALES[self._layout.timescale]

    def pooled_clusters(self) -> Iterator[Fact]:
        if self._has_frailty:
            counts = [design.rows.n_counted_clusters for design in self.analysis.designs]
            yield "Clusters", format_range(counts)
        yield from self._frailty_facts()

    def data_sections(self) -> Iterator[Section]:
        table, parts = transition_table(self.analysis), self.analysis.parts
        counts = zip(parts, table["subjects"], table["events"], table["person_time"], strict=True)
        rows = [
            [part.submodel.label, f"{subjects:,}", f"{events:,}", _format_time(time)]
            for part, subjects, events, time in counts
        ]
        section = Section(rows, [self._noun.capitalize(), "at risk", "events", "person-time"])
        if not self.analysis.is_pooled:
            edf = [part.spline_submodel.edf[: part.design.rows.n_strata].sum() for part in parts]
            section = section.with_column("baseline df", [f"{value:.2f}" for value in edf])
        yield section

    def _band(self, parameter: FrailtyParameter[Fit]) -> list[float]:
        """Return the reported estimate and limits of a variance, a correlation or a power."""
        band = self.analysis.frailty_parameter(parameter, self.alpha).band(self.alpha)[:, 0]
        return [parameter.as_variance(value) for value in band.tolist()]

    @property
    def _variance_name(self) -> str:
        is_lognormal = self.fit.family.name == "lognormal"
        return "variance of log frailty" if is_lognormal else "frailty variance"

    def _labels_of(self, parameter: FrailtyParameter[Fit]) -> list[str]:
        return [self.fit.submodels[position].label for position in parameter.transitions]

    def frailty_sections(self, digits: int | None) -> Iterator[Section]:
        headings = {
            "variance": self._variance_name.capitalize(),
            "correlation": "Correlation of log frailties",
            "power": "Power (fixed)" if self._powers_are_fixed else "Power",
        }
        for kind, heading in headings.items():
            chosen = [each for each in self.fit.frailty.parameters.values() if each.kind == kind]
            rows = [
                [
                    " with ".join(self._labels_of(each)),
                    *(format_number(value, digits) for value in self._band(each)),
                ]
                for each in chosen
            ]
            section = Section(rows, [heading, "estimate", *limit_headings(self.alpha)])
            pvalues = [self._pvalue(each) for each in chosen]
            if not (self._has_free_powers or all(map(math.isnan, pvalues))):
                section = section.with_column("p", [format_pvalue(each) for each in pvalues])
            if rows:
                yield section
        if self._has_free_powers:
            yield self._implied_variances(digits)

    def _implied_variances(self, digits: int | None) -> Section:
        """Return how much a shared frailty varies in each transition, and the tests of none."""
        frailties = [cast(FittedSharedPowers, fit.frailty) for fit in self.analysis.fits]
        variances = np.mean([each.log_variances for each in frailties], axis=0)
        rows = [
            [submodel.label, format_number(variance, digits)]
            for submodel, variance in zip(self.fit.submodels, variances.tolist(), strict=True)
        ]
        headings = ["Implied variance of log frailty", "estimate"]
        if self.analysis.is_pooled or self.fit.sandwich:
            return Section(rows, headings)
        frailty = self.fit.frailty
        tests = [*map(frailty.test_in, range(len(rows))), frailty.test_all()]
        section = Section([*rows, [f"Any {self._noun}", ""]], headings)
        return section.with_column("p", [format_pvalue(each.pvalue) for each in tests])

    @property
    def _has_free_powers(self) -> bool:
        parameters = self.fit.frailty.parameters.values()
        return any(each.kind == "power" and not each.is_fixed for each in parameters)

    @property
    def _powers_are_fixed(self) -> bool:
        return any(each.is_fixed for each in self.fit.frailty.parameters.values())

    def _conditioning_notes(self) -> Iterator[str]:
        within = ", and in the same cluster" if self._has_frailty else ""
        if self._layout.is_competing_risks:
            yield (
                "Hazard ratios are cause-specific: they compare the rates of a cause in subjects "
                f"who are still free of every event{within}. They are not ratios of its cumulative "
                "incidence, which depends on the other causes too."
            )
        else:
            yield (
                "Hazard ratios compare the rates of a transition in subjects who are in the state "
                f"that it leaves{within}."
            )

    def _interval_notes(self) -> Iterator[str]:
        if self.fit.sandwich:
            df = np.concatenate([part.coefficients.df for part in self.analysis.parts])
            yield from robust_summary_notes(self.fit, df)
            return
        yield "Limits are approximate credible intervals."
        if not self._has_frailty:
            return
        yield (
            "Those of the coefficients allow for the uncertainty of the frailty variances, and "
            "those of the frailties come from the profile likelihood. The p beside a variance "
            "tests whether it is 0."
        )
        if self._has_free_powers:
            yield f"That of any {self._noun} tests whether they all are."
        quantile = normal_quantile(self.alpha)
        limits = [each.limits(quantile, quiet=True) for each in self.fit.frailty.variances.values()]
        if self.fit.converged and np.isnan(limits).any():
            yield f"A variance lacks a limit: {NO_MAXIMUM}"

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        """Put each parameter under the last of the transitions that it belongs to."""
        rows: list[list[FooterRow]] = [[] for _ in self.fit.submodels]
        for parameter in self.fit.frailty.parameters.values():
            label = {
                "variance": self._variance_name.capitalize(),
                "correlation": f"Correlation with {self._labels_of(parameter)[0]}",
                "power": "Frailty's power" + " (fixed)" * parameter.is_fixed,
            }[parameter.kind]
            band = self._band(parameter)
            # A power that may be anything is not 0 only in that its transition has a frailty.
            is_unknown = parameter.kind == "power" and np.isinf(band[1:]).all()
            pvalue = math.nan if is_unknown else self._pvalue(parameter)
            row = interval_row(RowLabel(label), band, pvalue)
            rows[parameter.transitions[-1]].append(row)
        return rows if shown.position is None else [rows[shown.position]]

    def cluster_counts(self, part: Analysis) -> dict[RowLabel, int]:
        rows = part.design.rows
        if rows.cluster is None:
            return super().cluster_counts(part)
        return {RowLabel("Clusters"): round(rows.cluster_copies[np.unique(rows.cluster)].sum())}


def _format_time(time: float) -> str:
    return f"{time:,.0f}" if time >= 1000 else f"{time:.4g}"
