"""Results of Wald tests: statsmodels' classes, with a finite denominator df as ``df_resid``.

statsmodels is slow to import, so this module is imported only when a test is asked for.
"""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from lpsfrailty._numerics.tails import wald_pvalue


class JointTest(ContrastResults):
    """A Wald statistic W for k constraints, with the p-value of W / k on F(k, ``df_resid``).

    As in statsmodels' chi-square test, k is called ``df_denom``.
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
    """A table of Wald tests by term. It prints ``df_resid``, which need not be a column."""

    def __init__(self, table: pd.DataFrame, df_resid: pd.Series | None = None) -> None:
        super().__init__(None, "chi2", None, table=table)
        self.df_resid = table["df_resid"] if df_resid is None else df_resid

    def __str__(self) -> str:
        frame, df = self.summary_frame(), self.df_resid.to_numpy(float)
        if np.isfinite(df).any():
            frame = frame.assign(**{"df resid": df})
        return str(frame.to_string())

    @property
    def col_names(self) -> list[str]:
        """The column headings of the printed table."""
        if "df_resid" not in self.table:
            return list(super().col_names)
        return ["chi2", "P>chi2", "df constraint", "df resid"]
