"""The contents of the reports on a model with one shared frailty."""

from collections.abc import Iterator

import numpy as np

from lpsfrailty._fit.fit import Fit
from lpsfrailty._fit.frailty import FrailtyParameter
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation import data_facts
from lpsfrailty._presentation.model_reports.model_report import (
    Fact,
    FooterRow,
    ModelReport,
    RowLabel,
    interval_row,
)
from lpsfrailty._reporting.estimate_tables import FEW_DF
from lpsfrailty._reporting.formatting import format_range, format_ratio_test
from lpsfrailty._reporting.section import Section


class SharedFrailtyReport(ModelReport):
    """Adds the clusters, the measures of heterogeneity and the test against no frailty."""

    @property
    def name(self) -> str:
        return f"Shared {self.fit.family.label} frailty model"

    @property
    def _variance(self) -> FrailtyParameter[Fit]:
        assert self.fit.frailty.shared is not None
        return self.fit.frailty.shared

    def _cluster_facts(self) -> Iterator[Fact]:
        return data_facts.cluster_facts(self.fit.design)

    def pooled_clusters(self) -> Iterator[Fact]:
        yield "Clusters", format_range([design.rows.n_clusters for design in self.analysis.designs])

    def frailty_sections(self, digits: int | None) -> Iterator[Section]:
        yield self._frailty_measures(digits)
        if test := self.analysis.parameter_test(self._variance):
            yield Section([("Heterogeneity test", format_ratio_test(*test))])

    def _conditioning_notes(self) -> Iterator[str]:
        yield "Hazard ratios are conditional on the frailty (within a cluster)."

    def _interval_notes(self) -> Iterator[str]:
        yield from super()._interval_notes() if self.fit.sandwich else self._model_interval_notes()
        if self.fit.frailty_parameter == 0:
            yield "The variance is estimated at 0, so the coefficients are those without a frailty."

    def _model_interval_notes(self) -> Iterator[str]:
        profiled = self.fit.intervals[0] == "profile"
        yield f"Limits are {self._interval_name} intervals."
        if self.fit.design.names:
            yield f"For coefficients they {self._coefficient_intervals()}."
        how = "are by profile likelihood" if profiled else "are symmetric on the log scale"
        yield f"For the frailty they {how}."
        if (
            profiled
            and np.isnan(self._variance.limits(normal_quantile(self.alpha), quiet=True)).any()
        ):
            yield "Here they are missing, since the model could not be fitted at nearby variances."

    def _coefficient_intervals(self) -> str:
        if not self.fit.has_smooth_baseline:
            return "take the frailty variance as known"
        average = self.fit.uncertainty.average
        if not (average and average.has_finite_df):
            return "use the normal distribution"
        if np.fmin.reduce(self.analysis.coefficients.df) < FEW_DF:
            return (
                "allow for a variance estimated from few clusters, as do their standard errors and "
                "tests; df is Satterthwaite's degrees of freedom for the t distribution"
            )
        return "allow for uncertainty in the variance"

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        bands, pvalue = self._frailty_bands(), self._pvalue(self._variance)
        size = self._variance_row(bands, pvalue)
        return [[size, interval_row(RowLabel("Kendall's tau"), bands["kendall_tau"])]]

    def cluster_counts(self, part: Analysis) -> dict[RowLabel, int]:
        return {RowLabel("Clusters"): part.design.rows.n_clusters}
