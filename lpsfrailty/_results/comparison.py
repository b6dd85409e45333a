"""The result of ``compare_cox``."""

from typing import TYPE_CHECKING

import pandas as pd

from lpsfrailty._data.term_labels import short_names
from lpsfrailty._errors import FormulaError
from lpsfrailty._fit.lps import LPSFit
from lpsfrailty._fit.running import run_cox
from lpsfrailty._fit.small_sample import small_sample_correction
from lpsfrailty._inference.versus import side_by_side
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation import plots, summary
from lpsfrailty._reporting import sections
from lpsfrailty._reporting.report import Section, Summary
from lpsfrailty._results.cox import CoxFrailtyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOTABLE = 0.5


class CoxComparison(Summary):
    """An LPS fit beside the gamma-frailty Cox model of the same rows and design.

    It prints as a table, and has the ``as_*`` methods of a summary.

    Attributes
    ----------
    cox : CoxFrailtyResults
        The Cox fit.

    Examples
    --------
    >>> from lpsfrailty import datasets, lpsfrail
    >>> fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
    >>> bool(fit.compare_cox().table["difference_se"].abs().max() < 0.5)
    True
    """

    def __init__(self, fit: LPSFit, ties: str, alpha: float) -> None:
        normal_quantile(alpha)
        if fit.settings.left_truncated and fit.design.clusters is not None:
            raise FormulaError(
                "compare_cox() cannot be combined with left_truncated=True: the Cox model does "
                "not condition the frailty on survival to entry."
            )
        cox = run_cox(fit.design, ties, "auto", "compare_cox()")
        self._fit, self._alpha, self.cox = fit, alpha, CoxFrailtyResults(cox)
        self._table = table = side_by_side(fit, cox, alpha, summary.default_interval(fit))
        names = fit.design.names
        labels = names + [sections.FRAILTY_LABELS[name] for name in table.index[len(names) :]]
        title, notes = "Laplacian-P-splines beside the Cox model", []
        if fit.design.clusters is not None:
            title = f"LPS ({fit.family.label} frailty) beside Cox (gamma frailty)"
            notes.append("Hazard ratios are conditional on the frailty.")
        key = "CI: robust" if fit.sandwich else "CrI: approximate credible interval. CI:"
        notes.append(
            f"{key} confidence interval. diff/SE: LPS less Cox, in standard errors of the LPS "
            "estimate."
        )
        if small_sample_correction(fit).v_variance:
            notes.append(
                "The coefficients' LPS intervals allow for the estimated variance; Cox's take it "
                "as known."
            )
        if fit.family.name != "gamma":
            notes.append("The Cox frailty is always gamma: compare the two by Kendall's tau.")
        gaps = zip(labels[: len(names) + 1], table["difference_se"], strict=False)
        if apart := [label for label, gap in gaps if abs(gap) > _NOTABLE]:
            notes.append(
                "The two models disagree by more than half a standard error on "
                f"{', '.join(apart)}. Look at .plot() for a baseline that the spline does not "
                "follow, and for heavy ties."
            )
        notes += dict.fromkeys(summary.warning_notes(fit) + summary.warning_notes(cox))
        facts = Section([*summary.data_facts(fit), ("Ties (Cox)", ties.capitalize())])
        short = short_names(fit.design) + labels[len(names) :]
        parts = sections.comparison(table, labels, short, alpha, fit.sandwich is not None)
        super().__init__(title, [facts, *parts], notes)

    def __reduce__(self) -> tuple[object, ...]:
        raise TypeError("A comparison is not saved: save the fit, and call compare_cox() again.")

    @property
    def table(self) -> pd.DataFrame:
        """One row for each coefficient and each measure of heterogeneity.

        The columns are ``lps, lps_lower, lps_upper, lps_hazard_ratio``, the same for
        ``cox``, and ``difference_se``.
        """
        return self._table.copy()

    def plot(self, kind: str = "survival", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the smooth baseline over the Breslow steps, as survival or cumulative hazard."""
        return plots.baseline(self._fit, kind, self._alpha, None, ax, self.cox.baseline(kind=kind))
