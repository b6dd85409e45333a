"""Gather what the forest plot and the plot of frailties show."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from lpsfrailty._errors import FormulaError
from lpsfrailty._inference import frailties
from lpsfrailty._inference.analysis import Analysis
from lpsfrailty._inference.frailty import frailty_parameter_of, named_variance
from lpsfrailty._numerics import exp
from lpsfrailty._presentation.effect_rows import effect_entries, interaction_notes, ratio_name
from lpsfrailty._presentation.prior_notes import prior_footnotes
from lpsfrailty._presentation.user_labels import UserLabels
from lpsfrailty._reporting import interval_plots
from lpsfrailty._reporting.formatting import check_digits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_hazard_ratios(
    part: Analysis, alpha: float, labels: Mapping[Any, str] | None, digits: int, ax: "Axes | None"
) -> "Axes":
    """Draw one hazard's rows of the manuscript's table as a forest plot."""
    if not part.design.names:
        raise FormulaError("plot_hazard_ratios() needs a model with regression coefficients.")
    digits = check_digits(digits)
    user_labels = UserLabels(labels)
    notes = interaction_notes(part.design, user_labels)
    note = " ".join([*notes, *prior_footnotes(part.design, user_labels)])
    entries = effect_entries(part, alpha, user_labels)
    return interval_plots.draw_forest(ax, entries, ratio_name(part.design), alpha, digits, note)


def plot_frailties(
    analysis: Analysis,
    term: str | None,
    alpha: float,
    labels: Mapping[Any, str] | None,
    ax: "Axes | None",
) -> "Axes":
    """Draw the frailties, or one random term's factors on the hazard, in rank order."""
    fit, hazard = analysis.fit, analysis.position
    design, words = fit.design, UserLabels(labels)
    quantity = "Frailty"
    if term is None and hazard is None and fit.transitions:
        frailty_parameter_of(fit, None, "plot_frailties()")
    if term is None and (design.clusters is not None or not design.random_terms):
        table = frailties.frailties(fit, alpha, hazard).table(alpha)
    else:
        variance = named_variance(fit, term, "plot_frailties()")
        table = exp(frailties.random_effects(fit, term, alpha).table(alpha))
        if design.random_terms and not (variance.is_intercept or variance.is_shared):
            name = words.coefficient(variance.name, design)
            quantity = f"Factor on the mean hazard ratio ({name})"
    columns = list(map(str, table.index.names))
    clusters = [
        ", ".join(map(words.level, columns, key if isinstance(key, tuple) else [key]))
        for key in table.index
    ]
    grouping = ", ".join(map(words.find, columns))
    return interval_plots.draw_caterpillar(ax, table.set_axis(clusters), quantity, grouping, alpha)
