"""The calls that shape the model: ``Surv``, ``frailty``, ``( | )``, ``strata`` and the like."""

from typing import NamedTuple

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.algebra import Term, expand, has_intercept
from lpsfrailty._formula.r_language.parser import EXAMPLE
from lpsfrailty._formula.r_language.tree import COLON, COMPARE, EITHER, POWER, SUM, SyntaxNode

FRAILTY = ("frailty", "frailty.gamma", "frailty.gaussian", "frailty.t")
SPECIALS = (*FRAILTY, "cluster", "strata", "offset", "pspline", "tvc")
_DISTRIBUTIONS = {"gamma": "gamma", "gaussian": "lognormal", "gauss": "lognormal"}
_DISTRIBUTIONS |= {name: name for name in ("lognormal", "inverse_gaussian", "positive_stable")}


class RandomEffectSyntax(NamedTuple):
    """One level of a ``frailty()`` or ``( | )`` term, which ``text`` gives as written.

    The combinations of ``groups`` are its clusters. ``frailty`` marks the level that a
    ``frailty()`` term names, which is the innermost if it is nested.
    """

    text: str
    groups: Term
    slopes: tuple[Term, ...] = ()
    intercept: bool = True
    correlated: bool = True
    frailty: bool = False
    distribution: str | None = None


class SpecialTerm(NamedTuple):
    """A special term: its arguments or, if its name is "random", its levels."""

    name: str
    arguments: tuple[SyntaxNode, ...]
    effects: tuple[RandomEffectSyntax, ...] = ()


def read_special(written: SyntaxNode) -> SpecialTerm | None:
    """Take a variable apart, unless it is an ordinary one."""
    node = written.bare
    if written.kind == "group" and node.level == EITHER and not any(map(_is_test, node.parts)):
        return _bar(node, written.text)
    if node.function is None or node.function not in SPECIALS:
        return None
    name, (positional, named) = node.function, _arguments(node)
    positional = [named.pop("x"), *positional] if "x" in named else positional
    distribution = _distribution(node, positional, named) if name in FRAILTY else None
    if name == "pspline" and "df" in named and named["df"].text == "0":  # R's "estimate it"
        del named["df"]
    if named:
        reason = " Its parameter is always estimated." * (name in (*FRAILTY, "pspline", "tvc"))
        raise FormulaError(
            f"{node.text}: the argument {next(iter(named))!r} is not supported.{reason}"
        )
    if not positional:
        raise FormulaError(f"{node.text} lacks a column, as in {name}(x).")
    if name in FRAILTY:
        *outer, inner = (
            RandomEffectSyntax(node.text, level) for level in _levels(positional, node.text)
        )
        inner = inner._replace(frailty=True, distribution=distribution)
        return SpecialTerm("random", inner.groups, (*outer, inner))
    if name in ("strata", "cluster"):
        return SpecialTerm(name, tuple(part for whole in positional for part in _combined(whole)))
    if len(positional) > 1:
        raise FormulaError(f"{node.text} takes one argument; write a term for each column.")
    return SpecialTerm(name, tuple(positional))


def _is_test(node: SyntaxNode) -> bool:
    """Whether a side of a bar is a truth value, which makes the bar R's "or"."""
    if node.kind == "group":
        return _is_test(node.bare)
    negation = node.kind == "prefix" and node.value in ("!", "not")
    return negation or 0 < node.level <= COMPARE


def _bar(node: SyntaxNode, text: str) -> SpecialTerm:
    if node.value not in (("|",), ("||",)):
        raise FormulaError(f"{text} is not of the form (1 | id). For a logical 'or', use I().")
    slopes, intercept = tuple(expand(node.parts[0])), has_intercept(node.parts[0])
    if not (slopes or intercept):
        raise FormulaError(f"{text} has neither an intercept nor a slope. Write (1 | id).")
    effects = tuple(
        RandomEffectSyntax(text, level, slopes, intercept, correlated=node.value == ("|",))
        for level in _levels([node.parts[1]], text)
    )
    return SpecialTerm("random", effects[-1].groups, effects)


def _combined(node: SyntaxNode) -> Term:
    """Return a and b for a:b."""
    if node.bare.level != COLON:
        return (node.bare,)
    return tuple(part for side in node.bare.parts for part in _combined(side))


def _levels(arguments: list[SyntaxNode], text: str) -> list[Term]:
    """Return the groupings, outermost first: a and a:b for a/b."""
    first = arguments[0].bare
    if len(arguments) == 1 and first.kind == "chain" and set(first.value) == {"/"}:
        levels: list[Term] = []
        for part in first.parts:
            outer = levels[-1] if levels else ()
            levels += [outer + inner for inner in _levels([part], text)]
        return levels
    groups = tuple(part for whole in arguments for part in _combined(whole))
    for part in groups:
        if part.level in (SUM, POWER) or (part.level and {"*", "/", "%in%"} & set(part.value)):
            raise FormulaError(
                f"{text} would do arithmetic on the labels, which can merge clusters. Write a:b "
                "for the combinations of two columns, or I() if arithmetic is meant."
            )
    return [groups]


def _arguments(call: SyntaxNode) -> tuple[list[SyntaxNode], dict[str, SyntaxNode]]:
    positional, named = [], {}
    for part in call.parts[1:]:
        if part.kind == "spread":
            raise FormulaError(f"{call.text} must have its arguments written out, without *.")
        if part.kind != "keyword":
            positional.append(part)
        elif part.value in named:
            raise FormulaError(f"{call.text} gives '{part.value}' twice.")
        else:
            named[part.value] = part.parts[0]
    return positional, named


def _word(node: SyntaxNode) -> str:
    return node.value if isinstance(node.value, str) and not node.parts else node.text


def _distribution(
    call: SyntaxNode, positional: list[SyntaxNode], named: dict[str, SyntaxNode]
) -> str | None:
    """Take the distribution, and R's purely numerical options, out of the arguments."""
    named.pop("sparse", None)
    given = [named.pop(key) for key in list(named) if "distribution".startswith(key) and key != "d"]
    if len(positional) > 1 and positional[-1].kind == "constant":
        given.append(positional.pop())
    names = [*map(_word, given), *str(call.function).split(".")[1:]]
    if len(names) > 1 or (names and names[0] not in _DISTRIBUTIONS):
        raise FormulaError(
            f"{call.text}: name one distribution, among {', '.join(map(repr, _DISTRIBUTIONS))}."
        )
    return _DISTRIBUTIONS[names[0]] if names else None


def read_response(call: SyntaxNode) -> dict[str, SyntaxNode]:
    """Return the arguments of ``Surv`` as some of start, stop, upper and event."""
    if call.function != "Surv":
        raise FormulaError(
            f"The left of ~ must be a Surv() call, as in {EXAMPLE!r}, not {call.text[:200]!r}."
        )
    positional, named = _arguments(call)
    kind = _word(named.pop("type")) if "type" in named else ""
    slots = {"time": 0, "start": 0, "lower": 0, "time2": 1, "stop": 1, "upper": 1}
    slots |= {"event": 2, "status": 2}
    if unknown := [key for key in named if key not in slots]:
        raise FormulaError(
            f"{call.text}: {unknown[0]!r} is not an argument. Use time, time2, event and type."
        )
    given = {slots[key]: value for key, value in named.items()}
    given.update(zip([k for k in range(9) if k not in given], positional, strict=False))
    forms = {"": (1, 2, 3), "right": (1, 2), "counting": (3,), "interval2": (2,)}
    complete = len(given) == len(named) + len(positional)
    if len(given) not in forms.get(kind, ()) or not complete or set(given) == {2}:
        raise FormulaError(
            f"{call.text} is not one of Surv(time), Surv(time, event), Surv(start, stop, event) "
            "and Surv(lower, upper, type='interval2')."
        )
    roles = ["stop", "upper"] if kind == "interval2" else ["start", "stop", "event"]
    roles = roles[1:] if len(given) < len(roles) else roles
    return {role: given[slot] for role, slot in zip(roles, sorted(given), strict=False)}
