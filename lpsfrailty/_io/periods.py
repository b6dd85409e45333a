"""Read pandas periods that another version of pandas wrote.

pandas 2.2 renamed several frequencies. Earlier versions refuse some of the new names, and pandas 3
refuses the old ones.
"""

import re

import pandas as pd

_NEW_NAMES = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}
_OLD_NAMES = {new: old for old, new in _NEW_NAMES.items()}
_PANDAS_VERSION = tuple(int(part) for part in pd.__version__.split(".")[:2])
_INSTALLED_NAMES = _NEW_NAMES if _PANDAS_VERSION >= (2, 2) else _OLD_NAMES


def _installed_frequency(frequency: str) -> str:
    """Rename the unit, keeping any multiple and anchor, as between ``2A-DEC`` and ``2Y-DEC``."""
    return re.sub(
        "[A-Za-z]+", lambda unit: _INSTALLED_NAMES.get(unit[0], unit[0]), frequency, count=1
    )


def read_period(text: str, frequency: str) -> pd.Period:
    """Return a period from its text and the name of its frequency."""
    return pd.Period(text, _installed_frequency(frequency))


def installed_dtype_name(name: str) -> str:
    """Return the name of a dtype, with any period frequency as the installed pandas spells it."""
    if match := re.fullmatch(r"period\[(.+)\]", name):
        return f"period[{_installed_frequency(match[1])}]"
    return name
