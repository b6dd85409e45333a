"""statsmodels' chi-square tests, with the denominator's degrees of freedom as ``df_resid``.

statsmodels is slow to import, so this module is imported only when a test is asked for.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from lpsfrailty._numerics.tails import wald_pvalue


class JointTest(ContrastResults):
    """A Wald statistic, with the p-value of its ratio to the number of constraints as an F.

    As in statsmodels' chi-square test, ``df_denom`` is the number of constraints.
    """

    def __init__(self, test: Any, df_resid: float) -> None:
        super().__init__(statistic=test.statistic, df_denom=test.df_denom, distribution="chi2")
        self.df_resid = df_resid
        self.pvalue = np.float64(wald_pvalue(np.ravel(test.statistic)[0], test.df_denom, df_resid))

    def summary(self, *arguments: Any, **options: Any) -> Any:
        """Return one line that names the reference distribution."""
        if np.isinf(self.df_resid):
            return super().summary(*arguments, **options)
        return (
            f"<Wald test: statistic={self.statistic}, p-value={self.pvalue}, from "
            f"F = statistic / {self.df_denom:g} on {self.df_denom:g} and {self.df_resid:.1f} df>"
        )


class TermTests(WaldTestResults):
    """A table of such tests. ``df_resid`` is in print, but need not be a column of the table."""

    def __init__(self, table: pd.DataFrame, df_resid: pd.Series | None = None) -> None:
        super().__init__(None, "chi2", None, table=table)
        self.df_resid = table["df_resid"] if df_resid is None else df_resid

    def __str__(self) -> str:
        frame, df = self.summary_frame(), self.df_resid.to_numpy(float)
        return str(
            (frame.assign(**{"df resid": df}) if np.isfinite(df).any() else frame).to_string()
        )

    @property
    def col_names(self) -> list[str]:
        """The headings in print."""
        if "df_resid" not in self.table:
            return list(super().col_names)
        return ["chi2", "P>chi2", "df constraint", "df resid"]
