"""Linear constraints written with the coefficients' names."""

import re

from formulaic.utils.constraints import LinearConstraints

from lpsfrailty._design.messages import listed
from lpsfrailty._errors import FormulaError
from lpsfrailty._numerics import Array


def read_constraints(text: str, names: list[str]) -> tuple[Array, Array]:
    """Return the matrix and the values of text such as ``'a = b, c = 0'``.

    Names are swapped for plain ones first, since they may hold any character.
    """
    plain = {name: f"coefficient_{k}" for k, name in enumerate(names)}
    choices = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])(`?)({choices})\1(?![\w.])")
    try:
        found = LinearConstraints.from_spec(
            pattern.sub(lambda match: plain[match[2]], text), list(plain.values())
        )
    except Exception:
        raise FormulaError(
            f"{text!r} is not a list of linear constraints on the coefficients, which are "
            f"{listed(names, 20)}."
        ) from None
    return found.constraint_matrix, found.constraint_values
