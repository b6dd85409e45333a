"""The results of ``jointfrail``."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import pandas as pd

from lpsfrailty._errors import check_choice
from lpsfrailty._fit.joint import NAMES, JointFit
from lpsfrailty._inference import joint
from lpsfrailty._io import archive
from lpsfrailty._prediction.joint import curves
from lpsfrailty._prediction.joint.forecast import forecast
from lpsfrailty._prediction.joint.outlook import KINDS, Outlook
from lpsfrailty._presentation.joint import MEASURES, reported, summarise
from lpsfrailty._presentation.joint_plots import plot
from lpsfrailty._presentation.manuscript import Reported
from lpsfrailty._presentation.plots import Groups
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.joint_part import JointPart
from lpsfrailty._results.joint_pooled import PooledJointResults
from lpsfrailty._results.lps import LPSFrailtyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_NEITHER = "concordance", "test_frailty", "bic", "fit"


def _absent(name: str) -> str:
    """Say where to find what a fit by ``lpsfrail`` has under this name."""
    if name.startswith("_") or not hasattr(LPSFrailtyResults, name):
        return f"'JointFrailtyResults' object has no attribute {name!r}"
    if hasattr(JointPart, name) and name not in _NEITHER:
        return f"Each part of a joint fit has its own: use .recurrent.{name} or .terminal.{name}."
    return (
        f"{name} is not available for a joint fit. It has predict(), forecast() and standardize(), "
        "and is checked by plot_survival() and plot_expected_events()."
    )


class JointFrailtyResults:
    """A fitted model of recurrences and death, as ``jointfrail`` returns it.

    Attributes
    ----------
    recurrent, terminal
        Each has ``params``, ``bse``, ``conf_int``, ``hazard_ratios``, ``contrast``, the Wald
        tests, ``baseline`` and ``effect``, as a fit by ``lpsfrail`` does.
    power : float
        The frailty U multiplies the hazard of a recurrence, and U ** power that of death.
    frailty_variance : float
        The variance of U, whose mean is 1.
    llf, df_model, aic, converged, nobs, n_clusters, n_dropped
        As for ``lpsfrail``; the clusters are the subjects.
    """

    _joint = True

    def __init__(self, fit: JointFit) -> None:
        self._fit, self.power = fit, fit.power
        self.recurrent = JointPart(fit.parts[0], self, "recurrent")
        self.terminal = part = JointPart(fit.parts[1], self, "terminal")
        self.frailty_variance, self.converged = part.frailty_variance, part.converged
        self.llf, self.df_model, self.aic = part.llf, part.df_model, part.aic
        self.nobs, self.n_clusters, self.n_dropped = part.nobs, part.n_clusters, part.n_dropped

    def __repr__(self) -> str:
        formulas = f"{self.recurrent.model.formula}; {self._fit.layout.terminal}"
        return f"<{type(self).__name__}: {formulas}; print .summary() for the report>"

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(_absent(name))

    def _reported(self, alpha: float) -> dict[str, Reported]:
        return {
            name: reported(self._fit, side, [measure], alpha)
            for side, (name, measure) in enumerate(zip(NAMES, MEASURES, strict=True))
        }

    @staticmethod
    def _pooled(fits: list["JointFrailtyResults"]) -> PooledJointResults:
        return PooledJointResults(fits)

    def summary(self, alpha: float = 0.05, *, digits: int | None = None) -> Summary:
        """Return the report, with ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``."""
        return summarise(self._fit, alpha, digits)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return both parts' hazard ratios, under ``"recurrent"`` and ``"terminal"``."""
        parts = {"recurrent": self.recurrent, "terminal": self.terminal}
        return pd.concat({name: part.hazard_ratios(alpha) for name, part in parts.items()})

    def frailty_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper`` for the variance, the own parameter and the power.

        The limits are by profile likelihood. Those of a fixed power are NaN.
        """
        return joint.frailty_summary(self._fit, alpha)

    def test_power(self) -> joint.PowerTest:
        """Return ``statistic`` and ``pvalue`` of the test that death is unrelated to frailty."""
        return joint.test_power(self._fit)

    def frailties(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate, lower, upper, nobs, n_events, died`` for each subject.

        They describe U given the subject's rows, and take the fitted parameters as known.
        """
        return joint.frailties(self._fit, alpha)

    def predict(
        self,
        newdata: Any = None,
        times: Any = None,
        *,
        kind: str = "survival",
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return each row's curve from entry, averaged over the frailty.

        Parameters
        ----------
        newdata : table, optional
            The covariates of both formulas; by default those with which each subject entered.
        times : array_like, optional
            Times on the clock of death; by default 101 across the follow-up.
        kind : {"survival", "risk", "expected_events"}
            The first two are of death. The last is the mean number of recurrences, which stop
            at death; for an event that happens once, it is the cumulative incidence.
        alpha, extrapolate
            As for ``lpsfrail``'s ``predict``.

        Returns
        -------
        pandas.DataFrame
            Columns ``row, time, estimate, lower, upper``.
        """
        return curves.predict(Outlook(self._fit, kind, alpha, extrapolate), newdata, times)

    def forecast(
        self,
        history: Any,
        times: Any,
        *,
        kind: str = "survival",
        ahead: bool = False,
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return ``subject, time, estimate, lower, upper`` from the end of each one's rows.

        ``history`` has rows like those of the fit, for living subjects, whose last covariates
        carry on. ``kind="risk"`` is their risk of death, given their recurrences so far.
        ``ahead`` counts ``times`` from the end of each history. The limits are for the average
        subject with that history, and not for one subject's unknown frailty.
        """
        return forecast(Outlook(self._fit, kind, alpha, extrapolate), history, times, ahead)

    def standardize(
        self,
        variable: str,
        times: Any = None,
        *,
        levels: Any = None,
        newdata: Any = None,
        kind: str = "survival",
        alpha: float = 0.05,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Return the mean of ``predict`` with everyone given each level of ``variable``.

        ``kind`` may also be ``"rmst"``, the mean time alive up to each time. The other options and
        the columns are those of ``lpsfrail``'s ``standardize``.
        """
        check_choice("kind", kind, (*KINDS, "rmst"))
        outlook = Outlook(self._fit, kind.replace("rmst", "survival"), alpha, extrapolate)
        return curves.standardize(outlook, variable, times, levels, newdata, kind == "rmst")

    def plot_survival(
        self,
        by: str | list[str] | None = None,
        km: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        kind: str = "survival",
        at_risk: Any = False,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw the mean survival, or risk of death, of each group of ``by``, beside Kaplan-Meier.

        The options are those of ``lpsfrail``'s ``plot_survival``.
        """
        check_choice("kind", kind, ("survival", "risk"))
        return plot(Outlook(self._fit, kind, alpha, False), Groups(by, at, at_risk, labels), km, ax)

    def plot_expected_events(
        self,
        by: str | list[str] | None = None,
        observed: bool = True,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
        at_risk: Any = False,
        labels: Mapping[Any, str] | None = None,
    ) -> "Axes":
        """Draw each group's mean count allowing for death, beside its nonparametric estimate."""
        outlook = Outlook(self._fit, "expected_events", alpha, False)
        return plot(outlook, Groups(by, at, at_risk, labels), observed, ax)

    def plot_frailties(self, alpha: float = 0.05, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the subjects' frailties, ranked, with their intervals."""
        return self.recurrent.plot_frailties(alpha, ax=ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit for ``lpsfrailty.load``. The file holds the rows and columns used."""
        archive.save(self._fit, path)
