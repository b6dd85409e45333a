"""The contents of the reports on a model whose frailty changes with time."""

import math
from collections.abc import Iterator
from typing import cast

from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation.model_reports.model_report import (
    FooterRow,
    RowLabel,
    interval_row,
)
from lpsfrailty._presentation.model_reports.shared_report import SharedFrailtyReport
from lpsfrailty._reporting.formatting import format_ratio_test
from lpsfrailty._reporting.section import Section


class ProcessReport(SharedFrailtyReport):
    """Adds the half-life, and the test against a constant frailty."""

    @property
    def name(self) -> str:
        return "Time-varying lognormal frailty model"

    @property
    def _process(self) -> FittedProcess:
        return cast(FittedProcess, self.fit.frailty)

    def frailty_sections(self, digits: int | None) -> Iterator[Section]:
        yield self._frailty_measures(digits)
        names = {"Heterogeneity test": self._variance}
        if self.fit.frailty_parameter:  # without a frailty, there is nothing to be constant
            names["Constancy test"] = self._process.rate
        tests = {name: self.analysis.parameter_test(each) for name, each in names.items()}
        if lines := [(name, format_ratio_test(*test)) for name, test in tests.items() if test]:
            yield Section(lines)

    def _conditioning_notes(self) -> Iterator[str]:
        yield from super()._conditioning_notes()
        yield (
            "The correlation of a cluster's log frailty at two times halves with every half-life "
            "between them, in the unit of the times."
        )

    def _interval_notes(self) -> Iterator[str]:
        yield from super()._interval_notes()
        if self.fit.frailty_parameter and not self._process.rate.value:
            yield "The half-life is infinite, so the fit is that of a constant lognormal frailty."
        yield f"The frailty was followed over {len(self._process.periods)} periods of time."
        yield from self._fast_change_notes()

    def _fast_change_notes(self) -> Iterator[str]:
        """Qualify the variance's limits, if the data allow changes that the periods would miss."""
        fastest = self._process.rate.limits(normal_quantile(self.alpha), quiet=True)[1]
        if fastest == math.inf or not self.fit.frailty_parameter:
            yield (
                "The data do not rule out very fast changes. The variance's limits hold only for "
                f"half-lives above about {self._process.periods.typical_length:.2g}, the length of "
                "a period: a frailty that changes faster could have a far larger variance."
            )

    def table_notes(self) -> Iterator[str]:
        yield from super().table_notes()
        if not math.isnan(self._constancy_pvalue):
            yield "The half-life's p-value is from the test against a constant frailty."
        if not self.analysis.is_pooled:
            yield from self._fast_change_notes()

    @property
    def _constancy_pvalue(self) -> float:
        return self._pvalue(self._process.rate) if self.fit.frailty_parameter else math.nan

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        bands, label = self._frailty_bands(), RowLabel("Half-life of the frailty")
        size = self._variance_row(bands, self._pvalue(self._variance))
        return [[size, interval_row(label, bands["half_life"], self._constancy_pvalue)]]
