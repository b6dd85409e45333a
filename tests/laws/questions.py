"""Every model answers every question, or refuses it with the package's own error."""

from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lpsfrailty import DataError, FormulaError
from tests.laws.cases import original_case
from tests.laws.checks import require
from tests.laws.displays import DISPLAYS
from tests.laws.models import Trait
from tests.laws.quantities import QUANTITIES


def asked_of(model, rows):
    return [row for row in rows if row.is_asked_of(model)]


def flaw_in_answer(table, model):
    if table.empty:
        return "gives no number"
    estimates = table.filter(["estimate", "hazard_ratio"])
    undefined = table.isna().all(axis=None) or estimates.isna().any(axis=None)
    if undefined and Trait.EMPTY_CELL not in model.traits:
        return "gives NaN"
    if "lower" in table:
        ordered = [table["lower"], *(estimates[name] for name in estimates), table["upper"]]
        if any((low > high).any() for low, high in pairwise(ordered)):
            return "has limits that do not hold the estimate"
    if "pvalue" in table and not table["pvalue"].dropna().between(0, 1).all():
        return "has a p-value outside 0 to 1"
    return None


def answers_or_refuses(model):
    case = original_case(model.name)

    def complaint_about(quantity):
        if not (reason := quantity.refusal(model)):
            return flaw_in_answer(case.answer(quantity), model)
        try:
            case.ask(quantity)
        except (FormulaError, DataError):
            return None
        return f"is answered, but the table says that it has no meaning: {reason}"

    require("answers or refuses", model, asked_of(model, QUANTITIES), complaint_about)


def flaw_in_display(display):
    if not isinstance(display, Axes | Figure):
        return None if display.as_text().strip() else "is an empty report"
    for ax in display.axes if isinstance(display, Figure) else [display]:
        if not (ax.has_data() and ax.get_xlabel() and ax.get_ylabel()):
            return "has a panel without data or without labels"
    return None


def draws_or_refuses(model):
    case = original_case(model.name)

    def complaint_about(quantity):
        try:
            displays = case.ask(quantity)
        except (FormulaError, DataError) as error:
            return None if quantity.refusal(model) else f"is refused: {error}"
        return next(filter(None, map(flaw_in_display, displays)), None)

    require("draws or refuses", model, asked_of(model, DISPLAYS), complaint_about)


WITHOUT_A_ROW = {
    "fit": "It returns the results themselves.",
    "model": "It is the specification, and no estimate.",
    "states": "It is a list of names.",
    "save": "It has a law of its own.",
    "recurrent": "It is a hazard, which is asked each question that belongs to one.",
    "terminal": "It is a hazard, which is asked each question that belongs to one.",
}


def has_a_row_for_every_public_name(model):
    case = original_case(model.name)
    results = [case.fit, *case.hazards]
    public = {name for result in results for name in dir(result) if not name.startswith("_")}
    missing = public - {row.public_name for row in QUANTITIES + DISPLAYS} - set(WITHOUT_A_ROW)
    assert not missing, f"Add a row to quantities.py or displays.py for {sorted(missing)}."
