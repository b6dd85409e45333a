"""The terms that shape the model: ``Surv``, ``frailty``, ``( | )``, ``strata`` and the like."""

from typing import NamedTuple

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula.formulaic_adapter import Interaction
from lpsfrailty._formula.r_language.scope import FRAILTY_FUNCTIONS, SPECIAL_FUNCTIONS
from lpsfrailty._formula.r_language.tree import COLON, OR, POWER, SUM, SyntaxNode
from lpsfrailty._formula.scanner import EXAMPLE

_DISTRIBUTIONS = {"gamma": "gamma", "gaussian": "lognormal", "gauss": "lognormal"}
_DISTRIBUTIONS |= {name: name for name in ("lognormal", "inverse_gaussian", "positive_stable")}
_FIXING_ARGUMENTS = ("theta", "df", "method", "eps")
"""The arguments with which R fixes, or searches for, a variance or a smoothness."""


class RandomEffectSyntax(NamedTuple):
    """One level of a ``frailty()`` or ``( | )`` term, which ``text`` gives as written.

    The combinations of ``groups`` are its clusters. ``frailty`` marks the level that a
    ``frailty()`` term names, which is the innermost if it is nested. ``changing`` marks one within
    ``tvc()``.
    """

    text: str
    groups: Interaction
    slopes: tuple[Interaction, ...] = ()
    intercept: bool = True
    correlated: bool = True
    frailty: bool = False
    distribution: str | None = None
    changing: bool = False


class SpecialTerm(NamedTuple):
    """A special term: its arguments or, if its name is "random", its levels."""

    name: str
    arguments: tuple[SyntaxNode, ...]
    effects: tuple[RandomEffectSyntax, ...] = ()


def read_special(written: SyntaxNode) -> SpecialTerm | None:
    """Take a call such as ``strata(a, b)`` apart. Return None for an ordinary variable."""
    call = written.bare
    name = call.function
    if name is None or name not in SPECIAL_FUNCTIONS:
        return None
    positional, named = _arguments(call)
    if "x" in named:
        positional.insert(0, named.pop("x"))
    distribution = _distribution(call, positional, named) if name in FRAILTY_FUNCTIONS else None
    if name == "pspline" and "df" in named and named["df"].text == "0":  # R's "estimate it"
        del named["df"]
    if named:
        raise _unsupported_argument(call, next(iter(named)))
    if not positional:
        raise FormulaError(f"{call.text} lacks a column, as in {name}(x).")
    if name in FRAILTY_FUNCTIONS:
        levels = _nested_groupings(positional, call.text)
        *outer, inner = (RandomEffectSyntax(call.text, groups) for groups in levels)
        inner = inner._replace(frailty=True, distribution=distribution)
        return SpecialTerm("random", inner.groups, (*outer, inner))
    if name in ("strata", "cluster"):
        return SpecialTerm(name, tuple(part for whole in positional for part in crossed(whole)))
    if len(positional) > 1:
        raise FormulaError(f"{call.text} takes one argument; write a term for each column.")
    if name == "tvc":
        return _time_varying(call.text, positional[0])
    return SpecialTerm(name, tuple(positional))


def _time_varying(text: str, argument: SyntaxNode) -> SpecialTerm:
    """Read ``tvc(x)``, or ``tvc(frailty(id))``, whose log is a normal process."""
    if argument.bare.precedence == OR and argument.bare.parts[0].kind == "constant":
        raise FormulaError(
            f"{text} is not supported. For a cluster's effect that changes with time, write "
            "tvc(frailty(id))."
        )
    if argument.bare.function not in FRAILTY_FUNCTIONS:
        return SpecialTerm("tvc", (argument,))
    term = read_special(argument)
    assert term is not None
    *outer, inner = term.effects
    if inner.distribution not in (None, "lognormal"):
        raise FormulaError(
            f"{text}: a frailty that changes with time is lognormal, not {inner.distribution}. "
            "Leave the distribution out."
        )
    inner = inner._replace(text=text, distribution="lognormal", changing=True)
    return term._replace(effects=(*outer, inner))


def _unsupported_argument(call: SyntaxNode, argument: str) -> FormulaError:
    advice = ""
    if argument in _FIXING_ARGUMENTS and call.function in (*FRAILTY_FUNCTIONS, "pspline", "tvc"):
        advice = " Its parameter is always estimated."
    elif argument == "by" and call.function in FRAILTY_FUNCTIONS:
        advice = (
            " A frailty has one variance for all clusters. For a variance in each group, fit the "
            "groups separately with subset=; for an effect that varies by cluster, write (1 + x | "
            "id)."
        )
    return FormulaError(f"{call.text}: the argument {argument!r} is not supported.{advice}")


def read_random_effect(written: SyntaxNode, slopes: list[Interaction]) -> SpecialTerm:
    """Take a term such as ``(1 + x | centre/id)`` apart, given its expanded slopes."""
    bar, text = written.bare, written.text
    left_side, grouping = bar.parts
    intercept = _has_intercept(left_side)
    if not (slopes or intercept):
        raise FormulaError(f"{text} has neither an intercept nor a slope. Write (1 | id).")
    for slope in (node for term in slopes for node in term):
        if (special := read_special(slope)) and special.name != "strata":
            raise FormulaError(f"{slope.text} cannot be a random slope, as it is in {text}.")
    effects = tuple(
        RandomEffectSyntax(text, groups, tuple(slopes), intercept, correlated=bar.value == ("|",))
        for groups in _nested_groupings([grouping], text)
    )
    return SpecialTerm("random", effects[-1].groups, effects)


def _has_intercept(node: SyntaxNode, so_far: bool = True, added: bool = True) -> bool:
    """Whether a sum of terms keeps its intercept. As in R, the last 0 or 1 decides."""
    node = node.bare
    if node.kind == "constant":
        return bool(node.value) == added
    if node.precedence == SUM or node.kind == "prefix":
        signs = node.value if node.kind == "prefix" else ("+", *node.value)
        for sign, part in zip(signs, node.parts, strict=False):
            so_far = _has_intercept(part, so_far, added == (sign == "+"))
    return so_far


def crossed(node: SyntaxNode) -> Interaction:
    """Return a and b for ``a:b``, and any other node by itself."""
    if node.bare.precedence != COLON:
        return (node.bare,)
    return tuple(part for side in node.bare.parts for part in crossed(side))


def is_nesting(node: SyntaxNode) -> bool:
    """Whether a node has the form ``a/b``, or ``a/b/c``."""
    return node.kind == "chain" and set(node.value) == {"/"}


def is_arithmetic(node: SyntaxNode) -> bool:
    """Whether a node computes with an operator that means something else between terms."""
    if node.kind != "chain":
        return False
    return node.precedence in (SUM, POWER) or bool({"*", "/", "%in%"} & set(node.value))


def _nested_groupings(arguments: list[SyntaxNode], text: str) -> list[Interaction]:
    """Return the groupings, outermost first: a and a:b for a/b."""
    first = arguments[0].bare
    if len(arguments) == 1 and is_nesting(first):
        levels: list[Interaction] = []
        for part in first.parts:
            outer = levels[-1] if levels else ()
            levels += [outer + inner for inner in _nested_groupings([part], text)]
        return levels
    groups = tuple(part for whole in arguments for part in crossed(whole))
    if any(map(is_arithmetic, groups)):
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
    """Return an option's value, which may be written with or without quotes."""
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
    valid_counts = {"": (1, 2, 3), "right": (1, 2), "counting": (3,), "interval2": (2,)}
    complete = len(given) == len(named) + len(positional)
    if len(given) not in valid_counts.get(kind, ()) or not complete or set(given) == {2}:
        raise FormulaError(
            f"{call.text} is not one of Surv(time), Surv(time, event), Surv(start, stop, event) "
            "and Surv(lower, upper, type='interval2')."
        )
    roles = ["stop", "upper"] if kind == "interval2" else ["start", "stop", "event"]
    roles = roles[1:] if len(given) < len(roles) else roles
    response = {role: given[slot] for role, slot in zip(roles, sorted(given), strict=False)}
    for key, value in named.items():
        if value is response.get("event") and not any(p.kind == "name" for p in value.walk()):
            raise FormulaError(
                f"{call.text}: a single = names an argument. To say which value is the event, "
                f"write {key} == {value.text}."
            )
    return response
