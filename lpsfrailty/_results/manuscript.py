"""``hazard_ratio_table`` and its result."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lpsfrailty._errors import check_integer
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation.entries import Labels, entries
from lpsfrailty._presentation.manuscript import Reported, footnotes, other_rows
from lpsfrailty._reporting.manuscript import side_by_side
from lpsfrailty._reporting.numbers import MOST_DIGITS
from lpsfrailty._reporting.report import Summary


class HazardRatioTable(Summary):
    """A manuscript's table. It prints as text, and has the ``as_*`` methods of a summary."""

    @property
    def table(self) -> pd.DataFrame:
        """The cells as they are printed, under the models' names if there are any."""
        (section,) = self._sections
        columns = pd.Index(section.header[1:])
        if section.spans:
            columns = pd.MultiIndex.from_arrays([section.spans[1:], columns])
        return pd.DataFrame(
            [row[1:] for row in section.rows], [row[0] for row in section.rows], columns
        )


def _names(given: Sequence[str] | None, count: int) -> list[str]:
    if given is None:
        return [f"Model {k + 1}" for k in range(count)] if count > 1 else [""]
    names = [given] if isinstance(given, str) else list(map(str, given))
    if not len(names) == len(set(names) - {""}) == count:
        raise ValueError(f"model_names must hold a different name for each of the {count} fits.")
    return names


def hazard_ratio_table(
    *fits: Any,
    labels: Mapping[Any, str] | None = None,
    model_names: Sequence[str] | None = None,
    digits: int = 2,
    alpha: float = 0.05,
) -> HazardRatioTable:
    """Return a manuscript's table: hazard ratios, reference levels, counts and the frailty.

    Parameters
    ----------
    *fits : results
        The models, which stand side by side.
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
    normal_quantile(alpha)
    digits, words = check_integer("digits", digits, 0, MOST_DIGITS), Labels(labels)
    if not fits or not all(hasattr(type(fit), "_reported") for fit in fits):
        raise TypeError(
            "hazard_ratio_table() takes fitted models, one by one: hazard_ratio_table(fit), or "
            "hazard_ratio_table(*fits) for a list."
        )
    models: list[Reported] = []
    names = []
    for fit, name in zip(fits, _names(model_names, len(fits)), strict=True):
        for part, model in fit._reported(alpha).items():
            models.append(model)
            names.append(", ".join(filter(None, (name, part))))
    effects = [entries(model.effects, words) for model in models]
    section = side_by_side(effects, other_rows(models, words), names, alpha, digits)
    notes = footnotes(models, names, words, alpha)
    words.warn_of_unused([name for m in models for name in m.effects.design.source.column_names])
    return HazardRatioTable("Hazard ratios", [section], notes)
