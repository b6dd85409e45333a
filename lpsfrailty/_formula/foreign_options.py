"""Refuse an argument of R's fitting functions, and say what takes its place."""

from collections.abc import Iterable

_IN_PLACE_OF = {
    "ties": "A smooth baseline needs no rule for ties, so leave it out. coxfrail() takes ties=.",
    "id": "Name the subjects with subject=, or in a joint model with frailty(id).",
    "cluster": "For robust errors, write cluster(id) in the formula.",
    "robust": "For robust errors, write cluster(id) in the formula, or pass cov_type='robust'.",
    "strata": "Write strata(group) in the formula.",
    "offset": "Write offset(x) in the formula.",
    "istate": "Name the column of current states with state= in msfrail().",
    "na_action": "Pass missing='drop' or missing='raise'.",
    "tt": "For an effect that changes with time, write tvc(x) in the formula of lpsfrail().",
    "dist": "Name the frailty's distribution with distribution= in lpsfrail().",
    "terminal": "For recurrent events and death, call jointfrail().",
}


def refuse_options(function: str, names: Iterable[str]) -> None:
    """Raise Python's usual error for an unknown keyword, with any advice."""
    for name in names:
        advice = f". {_IN_PLACE_OF[name]}" if name in _IN_PLACE_OF else ""
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}{advice}")
