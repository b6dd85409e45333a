"""The contents of the reports on a model with several levels, random slopes or relatives."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import NO_MAXIMUM, FrailtyParameter
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.frailty_tables import component_estimates
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation.model_reports.model_report import (
    SMOOTH_TERM_NOTE,
    Fact,
    FooterRow,
    ModelReport,
    RowLabel,
    interval_row,
)
from lpsfrailty._reporting.estimate_tables import (
    format_hazard_ratios,
    interval_section,
    limit_headings,
)
from lpsfrailty._reporting.formatting import (
    format_number,
    format_pvalue,
    format_range,
    format_ratios,
)
from lpsfrailty._reporting.section import Section

_CONDITIONAL = "Hazard ratios are conditional on all the random effects."
_LOG_SCALE = "A normal or lognormal variance is that of the effects on the log hazard."


def _distribution(parameter: FrailtyParameter[Fit]) -> str:
    return parameter.distribution.replace("_", " ")


class MultilevelReport(ModelReport):
    """Adds the groups of each level, the variance components and the range of random slopes."""

    @property
    def name(self) -> str:
        return "Multilevel frailty model"

    def data_facts(self) -> Iterator[Fact]:
        yield from super().data_facts()
        design, rows = self.fit.design, self.fit.design.rows
        assert rows.predictors.groups is not None
        groupings = {} if rows.cluster is None else {design.cluster_name: rows.cluster}
        for term, codes in zip(design.random_terms, rows.predictors.groups.T, strict=True):
            groupings[term.name] = codes
        for name, codes in sorted(groupings.items(), key=lambda item: item[1].max()):
            sizes = np.bincount(codes, rows.weight)
            text = f"{len(sizes):,}, of size {format_range([sizes.min(), sizes.max()], ',.0f')}"
            if name in design.source.related:
                text += ", with a known correlation"
            yield f"Groups of {name}", text

    def _components(self) -> Iterator[tuple[FrailtyParameter[Fit], list[float]]]:
        """Return each variance and correlation, with its reported estimate and limits."""
        components = component_estimates(self.analysis, self.alpha).estimate
        bands = components.band(self.alpha).T.tolist()
        return zip(self.fit.frailty.parameters.values(), bands, strict=True)

    def frailty_sections(self, digits: int | None) -> Iterator[Section]:
        parameters = self.fit.frailty.parameters.values()
        if self.analysis.is_pooled:
            labels = [f"{each.name} ({_distribution(each)})" for each in parameters]
            estimates = component_estimates(self.analysis, self.alpha).estimate
            yield interval_section("Variance", labels, estimates, self.alpha, digits)
        else:
            yield self._component_section(digits)
            yield self._slope_section(digits)

    def _component_section(self, digits: int | None) -> Section:
        rows = []
        for parameter, band in self._components():
            median = (
                parameter.median_hazard_ratio(parameter.value) if parameter.is_intercept else None
            )
            rows.append(
                [
                    parameter.name,
                    _distribution(parameter),
                    *(format_number(value, digits) for value in band),
                    "" if median is None else format_ratios([median], digits)[0],
                    format_pvalue(self._pvalue(parameter)),
                ]
            )
        limits = limit_headings(self.alpha)
        return Section(rows, ["Variance", "distribution", "estimate", *limits, "median HR", "p"])

    def _slope_section(self, digits: int | None) -> Section:
        """Return a prediction interval for the hazard ratio of each random slope's covariate."""
        rows = []
        for name, variance in self.fit.frailty.variances.items():
            if slope := variance.slope_in_new_group():
                label = name if slope.has_mean else f"{name} (relative to its mean effect)"
                band = slope.effect.band(self.alpha)[:, 0]
                rows.append([label, *format_hazard_ratios(band, digits)])
        limits = limit_headings(self.alpha)
        return Section(rows, ["Hazard ratio in a new group", "typical", *limits])

    def _interval_notes(self) -> Iterator[str]:
        if self.fit.sandwich:
            yield from super()._interval_notes()
            return
        yield (
            "Limits are approximate credible intervals. Those of the coefficients allow for the "
            "uncertainty of the variances, by a t distribution with Satterthwaite's degrees of "
            "freedom. Those of the variances come from the profile likelihood."
        )
        quantile = normal_quantile(self.alpha)
        limits = [each.limits(quantile, quiet=True) for each in self.fit.frailty.variances.values()]
        if self.fit.converged and np.isnan(limits).any():
            yield f"A variance lacks a limit: {NO_MAXIMUM}"

    def notes(self) -> list[str]:
        sentences = [_CONDITIONAL, *self._interval_notes()]
        sentences += [*self._infinite_notes(), *self._scale_notes()]
        if not self.fit.sandwich:
            sentences.append("The p beside a variance tests whether it is 0.")
        sentences.append(
            "The median HR is the typical hazard ratio between two groups chosen at random, with "
            "the riskier one on top."
        )
        sentences += self._correlation_notes()
        if self.fit.design.smooth_terms:
            sentences.append(SMOOTH_TERM_NOTE)
        return [" ".join(sentences)]

    def _correlation_notes(self) -> Iterator[str]:
        for parameter, (_, lower, upper) in self._components():
            if parameter.kind == "correlation" and (lower, upper) == parameter.bounds:
                yield (
                    f"The data cannot determine {parameter.name}, so ignore its estimate. To "
                    "leave it out, write || in place of | in its term."
                )

    def _conditioning_notes(self) -> Iterator[str]:
        yield _CONDITIONAL
        yield from self._scale_notes()

    def _scale_notes(self) -> Iterator[str]:
        yield _LOG_SCALE
        for variance in self.fit.frailty.variances.values():
            if variance.distribution not in ("normal", "lognormal"):
                yield (
                    f"The {_distribution(variance)} variance is that of the frailty itself, which "
                    "multiplies the hazard."
                )

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        rows = []
        for parameter, band in self._components():
            label = RowLabel("", parameter.name)
            if parameter.kind == "variance":
                label = RowLabel("Variance of ", parameter.name, f" ({_distribution(parameter)})")
            elif parameter.kind == "correlation":
                terms = parameter.name.removeprefix("correlation(").removesuffix(")")
                label = RowLabel("Correlation of the effects of ", terms)
            rows.append(interval_row(label, band, self._pvalue(parameter)))
        return [rows]

    def cluster_counts(self, part: Analysis) -> dict[RowLabel, int]:
        design = part.design
        counts = {term.name: len(term.labels) for term in design.random_terms}
        if design.clusters is not None:
            counts[design.cluster_name] = design.rows.n_clusters
        return {RowLabel("Groups of ", name): count for name, count in counts.items()}
