"""Gather what the funnel plot and the forest plot of subgroups or centres show."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpsfrailty._errors import DataError
from lpsfrailty._fit.fit import Fit
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.centres import CountDistribution, cluster_counts
from lpsfrailty._inference.contrasts import Comparisons, grouping_columns, over_all_groups
from lpsfrailty._numerics import normal_quantile
from lpsfrailty._presentation.effect_rows import ratio_name
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting import funnel_plot, interval_plots
from lpsfrailty._reporting.formatting import check_digits, format_level
from lpsfrailty._reporting.manuscript_layout import RowKey, TableEntry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS, _MOST_FOREST_ROWS = 60, 300
_SHRUNK = (
    "Each group's ratio is a shrunken estimate, which borrows from the other groups. It is not the "
    "ratio in that group's data alone."
)


def plot_funnel(
    fit: Fit,
    term: str | None,
    reference: str,
    alpha: float,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw each cluster's ratio against its expected events, and name the outliers."""
    normal_quantile(alpha)  # refuses a bad alpha
    words, counts = UserLabels(labels), cluster_counts(fit, term, reference, "plot_funnel()")
    level = format_level(alpha)
    distributions = {f"{level} Poisson limits": CountDistribution.poisson()}
    if counts.variance is not None:
        name = f"{level} limits with the frailty"
        distributions[name] = CountDistribution.with_frailty(counts)
    n_crossed = np.zeros(len(counts.labels), dtype=int)
    for number, distribution in enumerate(distributions.values(), 1):
        pvalues = distribution.pvalues(counts)
        n_crossed[pvalues < alpha] = number
    order = np.lexsort((pvalues, -n_crossed))
    order = order[counts.expected[order] > 0]
    columns = list(map(str, counts.labels.names))
    names = [
        ", ".join(map(words.level, columns, key if isinstance(key, tuple) else [key]))
        for key in counts.labels[order]
    ]
    points = funnel_plot.FunnelPoints(
        names, counts.expected[order], counts.ratio[order], n_crossed[order]
    )
    grid = 1.08 * points.expected.max() * np.linspace(0.03, 1, _GRID_POINTS) ** 2
    limits = {name: each.control_limits(grid, alpha) for name, each in distributions.items()}
    x_label = f"Expected events, by {', '.join(map(words.find, columns))}"
    return funnel_plot.draw_funnel(ax, points, grid, limits, x_label)


def plot_contrast(
    part: Analysis,
    asked: Comparisons,
    alpha: float,
    labels: Mapping[Any, str] | None,
    digits: int,
    ax: "Axes | None",
) -> "Axes":
    """Draw the rows of ``contrast``, with each comparison as a heading over its subgroups."""
    digits, words = check_digits(digits), UserLabels(labels)
    if len(asked.index) > _MOST_FOREST_ROWS:
        raise DataError(
            f"A forest plot cannot show {len(asked.index):,} rows. Choose at most "
            f"{_MOST_FOREST_ROWS} with at=, or use contrast()."
        )
    entries = _forest_entries(part, asked, alpha, words, None)
    if (overall := over_all_groups(part.design, asked)) is not None:
        entries += _forest_entries(part, overall, alpha, words, "Overall")
    headings = list(dict.fromkeys(entry.heading for entry in entries))
    entries.sort(key=lambda entry: headings.index(entry.heading))
    in_groups = grouping_columns(part.design) & set(asked.index.names) - {asked.variable}
    note = _SHRUNK if in_groups else ""
    return interval_plots.draw_forest(ax, entries, ratio_name(part.design), alpha, digits, note)


def _forest_entries(
    part: Analysis, asked: Comparisons, alpha: float, words: UserLabels, title: str | None
) -> list[TableEntry]:
    """Return a row for each ratio, named by any ``title`` and its subgroup."""
    ratios, variable = part.contrasts(asked), asked.variable
    columns = [name for name in asked.settings if name != variable and name in asked.index.names]
    settings = {name: column.tolist() for name, column in asked.settings.items()}
    entries = []
    rows = zip(asked.first, asked.second, ratios.band(alpha).T, ratios.pvalue, strict=True)
    for first, second, band, pvalue in rows:
        reference, compared = (
            words.level(variable, settings[variable][k]) for k in (first, second)
        )
        heading = f"{words.find(variable)}: {compared} against {reference}"
        levels = [f"{words.find(k)} {words.level(k, settings[k][second])}" for k in columns]
        subgroup = ", ".join([title, *levels] if title else levels)
        value = "not estimable" if np.isnan(band[0]) else tuple(band)
        entry = TableEntry(RowKey(heading, subgroup), heading, subgroup or None, value, pvalue)
        entries.append(entry._replace(is_overall=bool(title)))
    return entries
