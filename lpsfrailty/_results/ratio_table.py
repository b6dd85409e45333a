"""``hazard_ratio_table`` and its result."""

from __future__ import annotations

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
    """A table of hazard ratios for a manuscript, as ``hazard_ratio_table`` returns it.

    It prints as text, and has the ``as_*`` methods of a summary.
    """

    @property
    def table(self) -> pd.DataFrame:
        """The table's cells as a data frame of text, exactly as they are printed.

        Where the models have titles, these are the first level of the columns.
        """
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
    """Return a table of hazard ratios for a manuscript, for one model or several side by side.

    It shows each factor's reference level, the frailty variance and the size of the sample. Beside
    each level stand its numbers of events and of rows. Where subjects are followed over several
    rows, it gives subjects and person-time instead of rows. For gap times, or if the clusters are
    not the subjects, that needs a fit with ``subject=``; without it the heading is "Events/rows".

    Parameters
    ----------
    *fits : results
        The fitted or pooled models. A model with several hazards has a column for each.
    labels : dict, optional
        The text to print for a variable, a level, or a ``(variable, level)`` pair, such as
        ``{"treat": "Treatment", ("sex", 1): "Male"}``. A 0/1 covariate whose values are labelled
        by pairs is shown as a factor is. Causes and states are levels of the status, as in
        ``{("status", 1): "Relapse"}``.
    model_names : list of str, optional
        A title for each model. By default they are "Model 1", "Model 2" and so on.
    digits : int, default 2
        The number of decimals. An estimate gets more if it would read as 1.00 (1.00 to 1.00).
    alpha : float, default 0.05
        One minus the level of the intervals: 0.05 gives 95% intervals.

    Returns
    -------
    HazardRatioTable
        It prints as text. Its ``as_text``, ``as_html``, ``as_latex``, ``as_markdown`` and
        ``as_csv`` return it as a string, and ``table`` holds the cells.

    See Also
    --------
    LPSFrailtyResults.hazard_ratios : One model's hazard ratios as numbers.

    Examples
    --------
    >>> from lpsfrailty import coxfrail, datasets, hazard_ratio_table
    >>> formula = "Surv(start, stop, status) ~ treat + frailty(id)"
    >>> fit = coxfrail(formula, datasets.load_cgd())
    >>> hazard_ratio_table(fit, labels={"treat": "Treatment"}).table.iloc[1:3, :2]
               Events/N          HR (95% CI)
    placebo       56/65        1 (reference)
    interferon    20/63  0.35 (0.19 to 0.64)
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
        title, section, notes = manuscript_table(models, user_labels, alpha, digits)
    return HazardRatioTable(title, [section], notes)
