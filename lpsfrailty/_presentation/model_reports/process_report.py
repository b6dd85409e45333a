"""The contents of the reports on a model whose frailty changes with time."""

from collections.abc import Iterator
from typing import cast

from lpsfrailty._frailty.process.fitted import FittedProcess
from lpsfrailty._inference.analysis import Analysis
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
        names = {"Heterogeneity test": self._variance, "Constancy test": self._process.rate}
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

    def frailty_rows(self, shown: Analysis) -> list[list[FooterRow]]:
        bands, label = self._frailty_bands(), RowLabel("Half-life of the frailty")
        size = self._variance_row(bands, self._pvalue(self._variance))
        return [[size, interval_row(label, bands["half_life"], self._pvalue(self._process.rate))]]
