"""The laws that the package breaks today.

Each combination that an entry matches is a strict expected failure, so a fix makes the suite fail
until the entry is narrowed or removed. Models and quantities are shell patterns of their names.
A quantity that a model does not answer is left out of the other laws until its entry goes.
"""

from dataclasses import dataclass

ANSWERS = "answers or refuses"
DRAWS = "draws or refuses"
NESTING = "nested models fit no better"
EVENTS = "fitted events add up"


@dataclass(frozen=True)
class KnownFailure:
    fault: str
    laws: list[str]
    models: list[str]
    quantities: list[str]


MISSING_ANSWERS = []

MISSING_OPTIONS = []

WRONG_ANSWERS = []

KNOWN_FAILURES = MISSING_ANSWERS + MISSING_OPTIONS + WRONG_ANSWERS
