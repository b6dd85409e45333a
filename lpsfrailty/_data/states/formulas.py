"""The formula of each transition, from the model's formula and the option ``terms``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from lpsfrailty._data.states.layout import TransitionLayout
from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.formula import Formula, read_formula
from lpsfrailty._formula.messages import format_list, format_value
from lpsfrailty._formula.parsed_formula import parse_formula
from lpsfrailty._formula.r_language.scope import Scope

EXAMPLE = "msfrail('Surv(time, status) ~ age + frailty(centre)', data)"
_TERMS_EXAMPLE = "terms={'well -> dead': 'age + sex'}"


class ModelFormula(NamedTuple):
    """The model's formula, with what is needed to read others that share its response."""

    main: Formula
    scope: Scope
    reserved: list[str]

    @classmethod
    def read(cls, text: Any, scope: Scope, reserved: list[str]) -> "ModelFormula":
        """Read the formula, and refuse what a multi-state model cannot have."""
        if not isinstance(text, str):
            raise FormulaError(
                f"The first argument must be the formula, as a string such as {EXAMPLE}."
            )
        main = read_formula(text, scope, reserved)
        main.refuse_changing_frailty()
        if main.response.event is None:
            raise FormulaError(
                f"msfrail() needs a status that names the state in which each row ends, as in "
                f"{EXAMPLE}. It does not take interval-censored times."
            )
        if len(main.effects) > 1 or any(effect.slopes for effect in main.effects):
            raise FormulaError(
                "msfrail() takes one level of clusters, as frailty(centre), and no random slopes. "
                "For more, fit each transition's rows with lpsfrail()."
            )
        return cls(main, scope, reserved)

    def with_terms(self, terms: str) -> Formula:
        """Return the formula with other terms, and the same frailty() and cluster()."""
        parsed = parse_formula(self.main.text, lambda _: ())
        kept = [effect.text for effect in parsed.effects]
        kept += [f"cluster({node.text})" for node in parsed.arguments("cluster")]
        text = f"{self.main.response.text} ~ {' + '.join([terms, *kept])}"
        return read_formula(text, self.scope, self.reserved)

    def of_transitions(self, layout: TransitionLayout) -> list[Formula]:
        """Return each transition's formula. Those with the same terms get the same object."""
        by_terms = {terms: self.with_terms(terms) for terms in set(layout.terms.values())}
        return [
            by_terms[layout.terms[name]] if name in layout.terms else self.main
            for name in layout.names
        ]


def read_terms(option: Any, layout: TransitionLayout, response: str) -> dict[str, str]:
    """Return the option ``terms`` under the transitions' own names, in their order."""
    if option is None:
        return {}
    if not isinstance(option, Mapping) or not all(isinstance(v, str) for v in option.values()):
        raise FormulaError(
            f"terms= takes a dict from transitions to their terms as text, as in {_TERMS_EXAMPLE}."
        )
    found: dict[int, str] = {}
    for key, written in option.items():
        if (position := layout.find(key)) is None:
            raise FormulaError(
                f"terms= names {format_value(key)}, which is not a transition in these rows. The "
                f"transitions are {format_list(layout.names, len(layout.names))}."
            )
        if position in found:
            raise FormulaError(f"terms= names the transition {layout.names[position]!r} twice.")
        found[position] = terms = written.strip().removeprefix("~").strip() or "1"
        parsed = parse_formula(f"{response} ~ {terms}", lambda _: ())
        if parsed.effects or parsed.arguments("cluster"):
            raise FormulaError(
                f"The frailty() and cluster() of the formula hold for every transition, so leave "
                f"them out of the terms of {format_value(key)}."
            )
    return {layout.names[position]: found[position] for position in sorted(found)}
