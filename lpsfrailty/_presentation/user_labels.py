"""The ``labels=`` option of tables and plots: the user's own words for variables and levels."""

import re
from collections.abc import Mapping
from typing import Any

from lpsfrailty._data.design import Design
from lpsfrailty._data.term_labels import Variable
from lpsfrailty._errors import warn
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.parsed_formula import parse_formula
from lpsfrailty._formula.text import as_in_names, as_text


class UserLabels:
    """Looks up labels by variable, by level, or by ``(variable, level)`` pair."""

    def __init__(self, given: Mapping[Any, Any] | None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError("labels= must be a dict, such as {'age': 'Age, years'}.")
        self._given = {
            tuple(map(as_text, key)) if isinstance(key, tuple) else as_text(key): str(text)
            for key, text in (given or {}).items()
        }
        self._looked_up: set[Any] = set()

    def find(self, *keys: Any, default: str | None = None) -> str:
        """Return the label of the first key that has one; else the default, or the last key."""
        self._looked_up.update(keys)
        fallback = keys[-1] if default is None else default
        return next((self._given[key] for key in keys if key in self._given), fallback)

    def variable(self, variable: Variable) -> str:
        """Return a variable's label."""
        return self.find(variable.label, variable.name)

    def level(self, name: str, level: Any) -> str:
        """Return the label of a level of the named variable."""
        text = as_text(level)
        in_names = as_in_names(text)  # differs for the intervals of cut()
        return self.find((name, text), (name, in_names), in_names, text)

    def time_axis(self, design: Design) -> str:
        """Return the label of a time axis, which the user gives to a time column or to "time"."""
        if not self._given:
            return design.time_label
        response = parse_formula(f"{design.response} ~ 1", lambda _: ()).response
        columns = [response[part].text.strip("`") for part in ("stop", "upper") if part in response]
        if "upper" not in response:  # a clock that restarts is not the column's, and omits its name
            columns = [column for column in columns if column in design.time_label]
        return self.find(design.time_label, *columns, "time", default=design.time_label)

    def coefficient(self, name: str, design: Design) -> str:
        """Label the columns and levels in the name of a coefficient or of a random term."""
        return self.find(name, default=self.random_term(name, list(design.source.values)))

    def random_term(self, term: str, columns: list[str]) -> str:
        """Label the data's columns and levels in a random term, such as ``sex[T.M] | centre``."""

        def label(match: re.Match[str]) -> str:
            column, level = match.groups()
            column_label = self.find(column)
            level_label = level and self.level(column, level)
            return f"{column_label}: {level_label}" if level_label else column_label

        if not columns:
            return term
        names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
        return re.sub(rf"(?<![\w.(])({names})(?:\[(?:T\.)?(.*?)\])?(?![\w.(])", label, term)

    def warn_of_unused(self, columns: list[str]) -> None:
        """Warn of keys that are probably misspelt.

        A column of the data that the model does not use is allowed, so that one dict can serve
        all the tables of a paper.
        """
        unused = [
            key
            for key in self._given
            if key not in self._looked_up
            and (key[0] if isinstance(key, tuple) else key) not in columns
        ]
        if unused:
            warn(
                f"labels= has {format_list(unused)}, which is not a column of the data, a term or "
                "a level. Check the spelling."
            )
