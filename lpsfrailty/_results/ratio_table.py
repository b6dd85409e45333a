"""``hazard_ratio_table`` and its result."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation.manuscript_table import manuscript_table
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._progress import progress_bar
from lpsfrailty._reporting.formatting import check_digits
from lpsfrailty._reporting.report import Summary
from lpsfrailty._results.results import Results


class HazardRatioTable(Summary):
    """A manuscript's table. It prints as text, and has the ``as_*`` methods of a summary."""

    @property
    def table(self) -> pd.DataFrame:
        """The cells as they are printed, under the models' names if there are any."""
        (section,) = self._sections
        columns = pd.Index(section.header[1:])
        if section.column_titles:
            columns = pd.MultiIndex.from_arrays([section.column_titles[1:], columns])
        return pd.DataFrame(
            [row[1:] for row in section.rows], [row[0] for row in section.rows], columns
        )


def _read_model_names(given: Sequence[str] | None, count: int) -> list[str]:
    if given is None:
        return [f"Model {k + 1}" for k in range(count)] if count > 1 else [""]
    names = [given] if isinstance(given, str) else list(map(str, given))
    if not len(names) == len(set(names) - {""}) == count:
        raise ValueError(f"model_names must hold a different name for each of the {count} fits.")
    return names


def hazard_ratio_table(
    *fits: Results,
    labels: Mapping[Any, str] | None = None,
    model_names: Sequence[str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> HazardRatioTable:
    """Return a manuscript's table: hazard ratios, reference levels, counts and the frailty.

    Beside each level of a factor stand its events and its rows. Where subjects are known and are
    followed over several rows, they are counted in place of the rows, with their person-time.

    Parameters
    ----------
    *fits : results
        The models, which stand side by side. A joint fit has a column for each part.
    labels : dict, optional
        Your words for variables, for levels, and for ``(variable, level)`` pairs.
    model_names : list of str, optional
        A title for each model.
    digits : int
        The decimals. An estimate gets more where these would hide it, as in 1.00 (1.00 to 1.00).
    alpha : float
        0.05 gives 95% intervals.

    Returns
    -------
    HazardRatioTable
        With ``as_text``, ``as_html``, ``as_latex``, ``as_csv``, and the cells in ``table``.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets, hazard_ratio_table
    >>> fit = coxfrail("Surv(time, status) ~ treat + frailty(id)", datasets.load_cgd())
    >>> hazard_ratio_table(fit, labels={"treat": "Treatment"}).table.index[:3].tolist()
    ['Treatment', '  placebo', '  interferon']
    """
    normal_quantile(alpha)  # refuses a bad alpha
    digits = check_digits(digits)
    user_labels = UserLabels(labels)
    if not fits or not all(isinstance(fit, Results) for fit in fits):
        raise TypeError(
            "hazard_ratio_table() takes fitted models, one by one: hazard_ratio_table(fit), or "
            "hazard_ratio_table(*fits) for a list."
        )
    names = _read_model_names(model_names, len(fits))
    models = {name: fit._analysis for name, fit in zip(names, fits, strict=True)}
    with progress_bar(fits[0]._fit.progress, "hazard_ratio_table", keep=False):
        section, notes = manuscript_table(models, user_labels, alpha, digits)
    return HazardRatioTable("Hazard ratios", [section], notes)
