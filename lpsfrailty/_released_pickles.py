"""Open the summaries, tables and tests that a release pickled.

A pickle names the module of each class in it. The modules below have since gone, so each is
registered as a stand-in that holds the classes which took over. Fits need none of this: their
pickles hold a saved fit, and name only ``lpsfrailty.load``.
"""

import pickle
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NoReturn

from lpsfrailty._fit.frailty import LikelihoodRatioTest
from lpsfrailty._reporting.section import INDENT, Section
from lpsfrailty._results.ratio_table import HazardRatioTable


class _ReleasedSection:
    """Becomes a ``Section``. A release marked an indented row by its label alone."""

    def __new__(cls, rows: Sequence[Sequence[str]], *others: Any) -> Any:
        indented = frozenset(k for k, row in enumerate(rows) if row[0].startswith(INDENT))
        return Section(rows, *others)._replace(indented=indented)


class _ReleasedDesign:
    """Refuses the data of an unfitted model, whose pickle holds the release's internal objects."""

    def __new__(cls) -> NoReturn:
        raise pickle.UnpicklingError(
            "This is a model that an earlier version of lpsfrailty pickled without its fit. Only "
            "results open in later versions: build the model again from its formula and data."
        )


_CLASSES_BY_MODULE: dict[str, dict[str, type]] = {
    "lpsfrailty._reporting.layout": {"Section": _ReleasedSection},
    "lpsfrailty._results.manuscript": {"HazardRatioTable": HazardRatioTable},
    "lpsfrailty._inference.tables": {"FrailtyTest": LikelihoodRatioTest},
    "lpsfrailty._inference.joint": {"PowerTest": LikelihoodRatioTest},
    "lpsfrailty._design": {},
    "lpsfrailty._design.design": {"Design": _ReleasedDesign},
}


def register() -> None:
    """Let ``pickle`` find the released modules. No new module may take one of their names."""
    for name, classes in _CLASSES_BY_MODULE.items():
        module = sys.modules[name] = ModuleType(name)
        vars(module).update(classes)
