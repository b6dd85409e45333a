"""Read a formula into its response, its ordinary terms and its special ones."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, field
from typing import cast

from lpsfrailty._design import algebra
from lpsfrailty._design.expression import Expression
from lpsfrailty._design.scope import FRAILTY, SPECIALS, Scope
from lpsfrailty._design.tokens import (
    Call,
    Token,
    Tokens,
    as_call,
    as_text,
    group_end,
    spell,
    split,
    tokenize,
)
from lpsfrailty._errors import FormulaError

_EXAMPLE = "Surv(time, status) ~ x + frailty(id)"
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=", "!")
_DISTRIBUTIONS = {"gamma": "gamma", "gaussian": "lognormal", "gauss": "lognormal"}
_DISTRIBUTIONS |= {name: name for name in ("lognormal", "inverse_gaussian", "positive_stable")}


@dataclass(frozen=True)
class Response:
    """The arguments of ``Surv``; ``upper`` is set for interval censoring."""

    text: str
    stop: Expression
    start: Expression | None = None
    event: Expression | None = None
    upper: Expression | None = None

    @property
    def expressions(self) -> list[Expression]:
        """The arguments that were given."""
        return [part for part in (self.start, self.stop, self.upper, self.event) if part]


@dataclass(frozen=True)
class _Special:
    name: str
    arguments: tuple[Expression, ...]
    text: str = field(compare=False)
    distribution: str | None = None

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Formula:
    """A formula taken apart; ``distribution`` is the one that ``frailty()`` names, if any."""

    text: str
    response: Response
    terms: list[tuple[Expression, ...]]
    cluster: list[Expression]
    strata: list[Expression]
    offsets: list[Expression]
    smooths: list[Expression]
    varying: list[Expression]
    distribution: str | None

    @property
    def predictors(self) -> list[Expression]:
        """All that the hazard depends on, but for the cluster."""
        factors = [factor for term in self.terms for factor in term]
        return [*dict.fromkeys(factors), *self.strata, *self.offsets, *self.smooths, *self.varying]


def parse(text: str, scope: Scope, reserved: Collection[str] = ()) -> Formula:
    """Read a formula. ``reserved`` are further columns that a dot leaves out."""
    tokens = tokenize(text)
    sides = split(tokens, "~")
    if len(sides) != 2:
        raise FormulaError(f"A formula has exactly one ~, as in {_EXAMPLE!r}.")
    response = _response(sides[0], scope)
    atoms = list(_atoms(sides[1], scope))
    taken = response.expressions + [
        argument for atom in atoms if isinstance(atom, _Special) for argument in atom.arguments
    ]
    left_out = {*reserved, *(name for expression in taken for name in expression.columns)}
    dot = algebra.terms_of(
        Expression(name, scope) for name in scope.columns if "." in atoms and name not in left_out
    )
    terms = algebra.expand(
        [dot if a == "." else a if isinstance(a, str) else algebra.terms_of([a]) for a in atoms]
    )
    specials = _specials(terms, atoms)

    def arguments(name: str) -> list[Expression]:
        return [part for special in specials if special.name == name for part in special.arguments]

    ordinary = [term for term in terms if not isinstance(term[0], _Special)]
    return Formula(
        text=spell(tokens),
        response=response,
        terms=cast("list[tuple[Expression, ...]]", ordinary),
        cluster=arguments("frailty"),
        strata=list(dict.fromkeys(arguments("strata"))),
        offsets=arguments("offset"),
        smooths=arguments("pspline"),
        varying=arguments("tvc"),
        distribution=next((s.distribution for s in specials if s.distribution), None),
    )


def _specials(terms: list[algebra.Term], atoms: list[Hashable]) -> list[_Special]:
    """Return the special terms, having checked that each stands alone."""
    for term in terms:
        if len(term) > 1 and any(isinstance(factor, _Special) for factor in term):
            raise FormulaError(
                f"The interaction {':'.join(map(str, term))} holds a special term. frailty(), "
                "strata(), offset(), pspline() and tvc() must each be added with +."
            )
    specials = [term[0] for term in terms if isinstance(term[0], _Special)]
    written = [atom for atom in atoms if isinstance(atom, _Special)]
    if len(frailties := [atom.text for atom in written if atom.name == "frailty"]) > 1:
        raise FormulaError(
            f"Only one frailty() term is allowed, but the formula has {' and '.join(frailties)}. "
            "For clusters defined by two columns together, write frailty(a, b)."
        )
    for atom in written:
        if atom not in specials:
            raise FormulaError(
                f"{atom} cannot be subtracted. For a negative offset write offset(-x)."
            )
    return specials


def _atoms(tokens: Tokens, scope: Scope) -> Iterator[Hashable]:
    """Yield operators and numbers as text, and all else as expressions or special terms."""
    index = 0
    while index < len(tokens):
        token, end = tokens[index], index + 1
        inside = tokens[end : group_end(tokens, index) - 1] if token.text in "({" else []
        if token.text == "{" or len(split(inside, *_COMPARISONS)) > 1:
            end += len(inside) + 1
            yield Expression(inside, scope)
        elif len(split(inside, "|", "||")) > 1:
            end += len(inside) + 1
            yield _random_intercept(inside, scope)
        elif token.kind in ("name", "quoted") and token.text != ".":
            end = _trailers_end(tokens, end)
            call = as_call(tokens[index:end])
            special = call is not None and call.name in SPECIALS
            yield (
                _special(call, scope) if call and special else Expression(tokens[index:end], scope)
            )
        else:
            yield token.text
        index = end


def _trailers_end(tokens: Tokens, end: int) -> int:
    """Pass over the calls, subscripts and attributes that follow a name."""
    while end < len(tokens):
        token = tokens[end]
        if token.text in ("(", "["):
            end = group_end(tokens, end)
        elif token.kind == "name" and token.text.startswith(".") and not token.spaced:
            end += 1
        else:
            break
    return end


def _random_intercept(inside: Tokens, scope: Scope) -> _Special:
    text, (slope, *groups) = f"({spell(inside)})", split(inside, "|", "||")
    if spell(slope) != "1" or len(groups) > 1 or len(split(groups[0], "/", "+", "*")) > 1:
        raise FormulaError(
            f"{text} asks for a random slope or nested effects, which are not supported. "
            "A shared frailty is a random intercept: write (1 | id) or frailty(id)."
        )
    return _special(Call("frailty", groups, {}, text), scope)


def _special(call: Call, scope: Scope) -> _Special:
    name, named = "frailty" if call.name in FRAILTY else call.name, dict(call.named)
    positional = [*([named.pop("x")] if "x" in named else []), *call.positional]
    distribution = None
    if name == "frailty":
        distribution = _distribution(call, positional, named)
    if name == "pspline" and spell(named.get("df", [])) == "0":  # R's request to estimate it
        del named["df"]
    if named:
        reason = " Its parameter is always estimated." * (name not in ("strata", "offset"))
        raise FormulaError(
            f"{call.text}: the argument {next(iter(named))!r} is not supported.{reason}"
        )
    if name in ("frailty", "strata"):
        positional = [part for argument in positional for part in split(argument, ":")]
    elif len(positional) > 1:
        raise FormulaError(f"{call.text} takes one argument; write a term for each column.")
    if not positional or not all(positional):
        raise FormulaError(f"{call.text} lacks a column, as in {name}(x).")
    arguments = tuple(Expression(part, scope) for part in positional)
    return _Special(name, arguments, call.text, distribution)


def _distribution(call: Call, positional: list[Tokens], named: dict[str, Tokens]) -> str | None:
    """Take the distribution, and R's purely numerical options, out of the arguments."""
    named.pop("sparse", None)
    given = [named.pop(key) for key in list(named) if "distribution".startswith(key) and key != "d"]
    if len(positional) > 1 and as_text(positional[-1]) is not None:
        given.append(positional.pop())
    names = [as_text(tokens) or spell(tokens) for tokens in given] + call.name.split(".")[1:]
    if len(names) > 1 or (names and names[0] not in _DISTRIBUTIONS):
        raise FormulaError(
            f"{call.text}: name one distribution, among {', '.join(map(repr, _DISTRIBUTIONS))}."
        )
    return _DISTRIBUTIONS[names[0]] if names else None


def _response(tokens: Tokens, scope: Scope) -> Response:
    call = as_call(tokens)
    if call is None or call.name != "Surv":
        raise FormulaError(
            f"The left of ~ must be a Surv() call, as in {_EXAMPLE!r}, not {spell(tokens)!r}."
        )
    named = dict(call.named)
    kind = as_text(named.pop("type", [Token("string", "''")]))
    slots = {"time": 0, "start": 0, "lower": 0, "time2": 1, "stop": 1, "upper": 1}
    slots |= {"event": 2, "status": 2}
    if unknown := [key for key in named if key not in slots]:
        raise FormulaError(
            f"{call.text}: {unknown[0]!r} is not an argument. Use time, time2, event and type."
        )
    given = {slots[key]: value for key, value in named.items()}
    given.update(zip((k for k in range(9) if k not in given), call.positional, strict=False))
    forms = {"": (1, 2, 3), "right": (1, 2), "counting": (3,), "interval2": (2,)}
    complete = len(given) == len(named) + len(call.positional) and all(given.values())
    if kind not in forms or len(given) not in forms[kind] or not complete or set(given) == {2}:
        raise FormulaError(
            f"{call.text} is not one of Surv(time), Surv(time, event), Surv(start, stop, event) "
            "and Surv(lower, upper, type='interval2')."
        )
    parts = [Expression(given[slot], scope) for slot in sorted(given)]
    if kind == "interval2":
        return Response(call.text, parts[0], upper=parts[1])
    if len(parts) == 3:
        return Response(call.text, parts[1], start=parts[0], event=parts[2])
    return Response(call.text, parts[0], event=parts[1] if len(parts) > 1 else None)
