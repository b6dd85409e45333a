"""The ``labels=`` option of tables and plots: the user's own words for variables and levels."""

import re
from collections.abc import Mapping
from typing import Any

from lpsfrailty._data.design import Design
from lpsfrailty._data.term_labels import Variable
from lpsfrailty._errors import warn
from lpsfrailty._fit.fit import Fit, Submodel
from lpsfrailty._formula.messages import format_list
from lpsfrailty._formula.parsed_formula import parse_formula
from lpsfrailty._formula.text import as_in_names, as_text


def _response_columns(design: Design) -> dict[str, str]:
    """Return the arguments of ``Surv`` as written, by their roles."""
    response = parse_formula(f"{design.response} ~ 1", lambda _: ()).response
    return {role: node.text.strip("`") for role, node in response.items()}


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
        self._levels_shown: dict[str, list[str]] = {}
        self._bare_keys: dict[str, dict[bool, str]] = {}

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
        self._note_bare_key(name, text, is_state=False)
        return self.find((name, text), (name, in_names), in_names, text)

    def has_level(self, name: str, level: str) -> bool:
        """Whether a ``(variable, level)`` pair has a label."""
        return (name, level) in self._given

    def shows_levels(self, name: str, levels: list[str]) -> None:
        """Record the only levels that a variable has in a table, for ``warn_of_unused``."""
        self._levels_shown.setdefault(name, []).extend([*levels, *map(as_in_names, levels)])

    def state(self, fit: Fit, position: int) -> str:
        """Return a state's label. A bare code, such as 1, says what it is a code of."""
        assert fit.transitions is not None
        name = fit.transitions.states[position]
        kind = "Cause" if fit.transitions.is_competing_risks else "State"
        status = _response_columns(fit.follow_up_design).get("event", "")
        self._note_bare_key(status, name, is_state=True)
        default = f"{kind} {name}" if name.isdigit() else name
        return self.find((status, name), f"{kind} {name}", name, default=default)

    def hazard(self, submodel: Submodel[Fit]) -> str:
        """Return the label of a cause, a transition or a part of a joint model."""
        fit, label = submodel.fit, submodel.label
        if (layout := fit.transitions) is None or not self._given:
            return self.find(label)
        ends = [layout.from_state[submodel.index], layout.to_state[submodel.index]]
        ends = ends[layout.is_competing_risks :]
        words = [self.state(fit, end) for end in ends]
        unlabelled = [UserLabels(None).state(fit, end) for end in ends]
        return self.find(label, default=label if words == unlabelled else " -> ".join(words))

    def _note_bare_key(self, name: str, level: str, is_state: bool) -> None:
        """Warn once if one key, such as 1, labels both a state and a covariate's level."""
        if level not in self._given or self.has_level(name, level):
            return
        owners = self._bare_keys.setdefault(level, {})
        if list(owners) == [not is_state]:
            pairs = [(each, level) for each in (name, owners[not is_state])]
            warn(
                f"labels= has {level!r}, which is both a state and a covariate's level, so both "
                f"get that label. Say which you mean, by the key {pairs[0]} or {pairs[1]}."
            )
        owners[is_state] = name

    def in_message(self, message: str, design: Design) -> str:
        """Put the labels in place of the columns and coefficients that a warning quotes."""
        for name in dict.fromkeys([*design.source.values, *design.names]):
            if repr(name) in message:
                message = message.replace(repr(name), f"'{self.coefficient(name, design)}'")
        return message

    def time_axis(self, design: Design) -> str:
        """Return the label of a time axis, which the user gives to a time column or to "time"."""
        if not self._given:
            return design.time_label
        response = _response_columns(design)
        columns = [response[part] for part in ("stop", "upper") if part in response]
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
        for name, levels in self._levels_shown.items():
            pairs = [key for key in self._given if isinstance(key, tuple) and key[:1] == (name,)]
            if absent := [key for key in pairs if key[-1] not in levels]:
                reason = f"its levels are {format_list(list(dict.fromkeys(levels)))}"
                if not levels:
                    reason = f"it is fitted as a number. For levels, write factor({name})"
                warn(f"labels= has {format_list(absent)}, which {name!r} cannot show: {reason}.")
