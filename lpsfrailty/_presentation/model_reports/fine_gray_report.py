"""The contents of the reports on a Fine-Gray model."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from lpsfrailty._presentation.model_reports.model_report import Fact, ModelReport


class FineGrayReport(ModelReport):
    """Counts the subjects, and not the weighted rows, and says what the ratios mean."""

    curve_names: ClassVar[dict[str, str]] = ModelReport.curve_names | {
        "survival": "1 - cumulative incidence",
        "risk": "Cumulative incidence",
    }

    @property
    def name(self) -> str:
        return "Fine-Gray model"

    def data_facts(self) -> Iterator[Fact]:
        design = self.fit.design
        rows, cause, sandwich = design.rows, design.subdistribution, design.sandwich
        assert cause is not None and sandwich is not None and rows.subject is not None
        first_rows = np.unique(rows.subject, return_index=True)[1]
        yield "Subjects", f"{round(rows.weight[first_rows].sum()):,}"
        yield "Events", f"{rows.n_events:,}; event: {design.event_coding}"
        yield (
            "Competing events",
            "stay at risk, weighted by the chance of being still under observation",
        )
        if design.strata is not None:
            yield "Strata", f"{rows.n_strata}, each with its own baseline"
        yield "Errors", f"robust (sandwich), over {sandwich.n_units:,} {sandwich.label}"

    def pooled_sizes(self) -> Iterator[Fact]:
        return (fact for fact in super().pooled_sizes() if fact[0] != "Rows")

    def _conditioning_notes(self) -> Iterator[str]:
        yield (
            "The ratios are of subdistribution hazards: one above 1 means a higher cumulative "
            "incidence, whether from a higher rate of this cause or from lower rates of others."
        )
        if self.fit.sandwich and self.fit.sandwich.n_clusters:
            yield "They are marginal: they compare populations, and not subjects in one cluster."
            yield "The model has no frailty, so any frailty() was replaced by cluster()."

    def _interval_notes(self) -> Iterator[str]:
        yield "Limits are robust Wald confidence intervals, which take the weights as known."

    def _pooled_reading(self) -> Iterator[str]:
        assert self.fit.sandwich is not None
        yield f"Each fit has robust errors over {self.fit.sandwich.label}."
        yield from self._conditioning_notes()

    def table_notes(self) -> Iterator[str]:
        assert self.fit.sandwich is not None
        yield f"{self.title}, with robust confidence intervals over {self.fit.sandwich.label}."
        yield from self._infinite_notes()
        yield from self._conditioning_notes()
