"""What an LPS fit says of each of its random terms."""

from functools import wraps
from typing import TYPE_CHECKING, Any

import pandas as pd

from lpsfrailty._frailty.normal.checks import refuse_levels
from lpsfrailty._fit.multilevel import MultilevelFit
from lpsfrailty._inference import components, effects
from lpsfrailty._inference.tables import FrailtyTest
from lpsfrailty._numerics import LIMITS, exp
from lpsfrailty._presentation import estimate_plots
from lpsfrailty._presentation.levels import summarise_levels
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.prediction import Predictions

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Levels(Predictions):
    """A ``term`` is a row of ``variance_components``, and is not needed if there is only one."""

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty; with several levels, that of the exact term."""
        if self._fit.design.random_terms:
            self._fit.require_frailty("frailty_variance")
        return super().frailty_variance

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        ``digits`` sets the decimals of the estimates.
        """
        if isinstance(self._fit, MultilevelFit):
            return summarise_levels(self._fit, alpha, digits)
        return super().summary(alpha, digits=digits)

    @wraps(Predictions.forecast)
    def forecast(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        refuse_levels(self._fit.design, "forecast()", "Use predict(frailty='cluster', start=...).")
        return super().forecast(*arguments, **options)

    @wraps(Predictions.concordance)
    def concordance(self, *arguments: Any, **options: Any) -> float:
        if options.get("frailty") == "cluster":
            refuse_levels(self._fit.design, "concordance(frailty='cluster')", "Use the default.")
        return super().concordance(*arguments, **options)

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, distribution`` for each variance and correlation.

        Rows are named like ``centre``, ``centre:id``, ``x | centre`` and ``correlation(centre)``.
        For normal and lognormal terms the figure is the variance of the log frailty. The limits
        are by profile likelihood. A correlation is NaN if either of its variances is 0.

        Examples
        --------
        >>> from lpsfrailty import datasets, lpsfrail
        >>> fit = lpsfrail("Surv(time, status) ~ treat + (1 | center/id)", datasets.load_cgd())
        >>> fit.variance_components()["distribution"].to_dict()
        {'center': 'normal', 'center:id': 'gamma'}
        """
        return components.variance_components(self._fit, alpha)

    def random_effects(self, term: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, nobs, n_events`` for each group of one term.

        Effects are on the log hazard scale; the exact term's are the logs of ``frailties``.
        """
        return effects.random_effects(self._fit, term, alpha)

    def test_frailty(self, term: str | None = None) -> FrailtyTest:
        """Return ``statistic`` and ``pvalue`` of the likelihood-ratio test of a variance of 0.

        The other terms stay in the model, and the p-value allows for the boundary.
        """
        return components.test_component(self._fit, term)

    def median_hazard_ratio(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper`` for each level of clustering.

        It is the median hazard ratio between the riskier of two random groups and the other,
        with the covariates and the other levels equal, and any random slope's covariate at 0.
        """
        return components.median_hazard_ratio(self._fit, alpha)

    def plot_frailties(
        self, alpha: float = 0.05, *, term: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one term's factors on the hazard, ranked; by default the exact term's frailties."""
        if term is None and (
            self._fit.design.clusters is not None or not self._fit.design.random_terms
        ):
            return super().plot_frailties(alpha, ax=ax)
        components.named(self._fit, term, "plot_frailties()")
        table = self.random_effects(term, alpha)
        table[LIMITS] = exp(table[LIMITS])
        return estimate_plots.caterpillar(table, alpha, ax)
