"""formulaic's parser and materialiser, adapted to R's formulas and to large data.

Every workaround for formulaic is in this file. Each one is marked, with its reason.
"""

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, MutableMapping
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, OrderedSet, Term, Token
from formulaic.transforms.contrasts import Contrasts, ContrastsState, TreatmentContrasts
from formulaic.utils.cast import as_columns

from lpsfrailty._errors import FormulaError
from lpsfrailty._formula import limits
from lpsfrailty._formula.r_language.tree import SyntaxNode, column_node
from lpsfrailty._formula.scanner import FormulaPiece, split_formula, split_terms
from lpsfrailty._numerics import Array

Interaction: TypeAlias = tuple[SyntaxNode, ...]
"""The variables of one term. A main effect has one."""

DotColumns: TypeAlias = Callable[[SyntaxNode, list[SyntaxNode]], Iterable[str]]
"""Gives the columns that a dot stands for, from the response and the variables as written."""

_Terms: TypeAlias = OrderedSet[Term]


class ExpandedTerms(NamedTuple):
    """A formula's response, its variables as written, and its terms, main effects first.

    A random effect such as ``(x | g)`` is one variable, and ``slopes`` has its left side.
    """

    response: SyntaxNode
    variables: list[SyntaxNode]
    terms: list[Interaction]
    slopes: dict[SyntaxNode, list[Interaction]]


def expand_terms(text: str, dot_columns: DotColumns) -> ExpandedTerms:
    """Parse a formula with formulaic, and expand its operators into terms."""
    parser = RFormulaParser(dot_columns)
    parsed = parser.get_terms(text)

    def variables_of(terms: _Terms) -> list[Interaction]:
        ordered = SimpleFormula(_check_term_count(terms), _ordering="degree")
        return [tuple(parser.nodes[factor.expr] for factor in term.factors) for term in ordered]

    slopes = {
        parser.nodes[factor.expr]: variables_of(factor.metadata["slopes"])
        for term in parsed.rhs
        for factor in term.factors
        if "slopes" in factor.metadata
    }
    response = variables_of(parsed.lhs)[0][0]
    return ExpandedTerms(response, parser.variables, variables_of(parsed.rhs), slopes)


class _InterceptToken(Token):
    """A 0 or a 1, which stands for no term.

    Workaround: formulaic multiplies by the intercept, so that ``(1 + x):z`` has a main effect of z,
    which in R it has not. A baseline hazard takes the intercept's place in any case.
    """

    def to_terms(self, *, context: Mapping[str, Any] | None = None) -> _Terms:
        return OrderedSet()


class RFormulaParser(DefaultFormulaParser):
    """formulaic's parser, to which each variable comes as a single token. It reads one formula.

    Workaround: formulaic reads a call as Python, which refuses ``!x``, ``%in%`` and ``na.rm=``, and
    gives ``^`` and ``&`` another precedence. So the token is only a key to ``nodes``.
    """

    def __init__(self, dot_columns: DotColumns) -> None:
        self.nodes: dict[str, SyntaxNode] = {}
        self.variables: list[SyntaxNode] = []
        self._keys: dict[Hashable, str] = {}
        self._dot_columns = dot_columns
        super().__init__(operator_resolver=ROperatorResolver(self.nodes))

    def get_tokens_from_formula(
        self, formula: str, *, context: MutableMapping[str, Any]
    ) -> Iterator[Token]:
        response, right_side = split_formula(formula)
        pieces = list(split_terms(right_side))
        self.variables = [piece.node for piece in pieces if piece.node and not piece.slope_of]
        yield Token(self._key(response, "response"), kind="name")
        yield Token("~", kind="operator")
        for piece in pieces:
            if piece.kind == "dot" and "__formulaic_variables_available__" not in context:
                columns = self._dot_columns(response, self.variables)
                keys = [self._key(column_node(name), None) for name in columns]
                context["__formulaic_variables_available__"] = keys
                context["__formulaic_variables_used_lhs__"] = []
            yield self._token(piece)

    def _token(self, piece: FormulaPiece) -> Token:
        if piece.node is not None:
            place = piece.slope_of.meaning() if piece.slope_of else None
            key = self._key(piece.node, "random" if piece.kind == "random effect" else place)
            return Token(key, kind="name")
        if piece.kind == "intercept":
            return _InterceptToken(piece.text, kind="value")
        kinds = {"bracket": "context", "exponent": "value"}
        return Token(piece.text, kind=kinds.get(piece.kind, "operator"))

    def _key(self, node: SyntaxNode, place: Hashable) -> str:
        """Return one key for all the spellings of a variable in one part of the formula.

        Workaround: formulaic tells variables apart by their text, so ``I(x^2)`` and ``I(x ^ 2)``
        would be two.
        """
        key = self._keys.setdefault((place, node.meaning()), f"variable {len(self._keys)}")
        self.nodes.setdefault(key, node)
        return key


class ROperatorResolver(DefaultOperatorResolver):
    """formulaic's operators, with ``|``, ``||`` and ``%in%``, and with limits on their results."""

    def __init__(self, nodes: Mapping[str, SyntaxNode]) -> None:
        super().__init__()
        self._nodes = nodes
        self._n_products = 0

    @property
    def operators(self) -> list[Operator]:
        enabled = [known for known in super().operators if not known.disabled]
        default = {(known.symbol, known.arity): known for known in enabled}
        infix = partial(Operator, arity=2, associativity="left")
        interact = partial(self._product, ":", default[":", 2].to_terms)
        star = partial(self._product, "*", default["*", 2].to_terms)
        slash = partial(self._product, "/", default["/", 2].to_terms)
        power = partial(self._power, interact)
        return [
            *(default[key] for key in (("~", 2), ("+", 2), ("-", 2), (".", 0))),
            infix("|", precedence=-50, to_terms=_random_effect),
            infix("||", precedence=-50, to_terms=_random_effect),
            infix("*", precedence=200, to_terms=star),
            infix("/", precedence=200, to_terms=slash),
            infix("%in%", precedence=250, to_terms=partial(self._product, "%in%", _nested_in)),
            infix(":", precedence=300, to_terms=interact),
            # Workaround: formulaic merges signs, so "a + b + -b" would lose b, which R keeps.
            Operator(
                "negate",
                arity=1,
                precedence=400,
                fixity="prefix",
                to_terms=default["-", 1].to_terms,
            ),
            infix("^", precedence=500, to_terms=power),
        ]

    def _product(
        self, symbol: str, expand: Callable[[_Terms, _Terms], _Terms], left: _Terms, right: _Terms
    ) -> _Terms:
        """Apply an operator that makes interactions.

        Workaround: formulaic has no limits, and ``a * b * c * ...`` doubles with each variable.
        """
        if not left or not (right or symbol == "*"):
            left_text, right_text = (self._spelled(side) or "nothing" for side in (left, right))
            raise FormulaError(
                f"One side of {symbol} has no term: the formula comes to "
                f"({left_text}) {symbol} ({right_text}) there."
            )
        self._n_products += (
            len(left) * len(right) if symbol in ("*", ":") else len(left) + len(right)
        )
        if self._n_products > limits.TERM_PRODUCTS:
            raise _too_many_terms()
        terms = _check_term_count(expand(left, right))
        order = max(len(term.factors) for term in terms)
        if order > limits.INTERACTION_ORDER:
            raise FormulaError(
                f"The formula has an interaction of {order} factors; the limit is "
                f"{limits.INTERACTION_ORDER}, and {limits.COLUMNS:,} design columns in all."
            )
        return terms

    def _power(
        self, interact: Callable[[_Terms, _Terms], _Terms], base: _Terms, exponent: _Terms
    ) -> _Terms:
        """Return the interactions up to some order.

        Workaround: formulaic forms all n^k products before it drops the repeated ones. It also
        takes ``x^2`` for ``x`` in silence, where a square was surely meant.
        """
        order = int(next(iter(exponent)).factors[0].expr)
        if len(base) == 1 and order > 1:
            name = self._spelled(base)
            raise FormulaError(
                f"In a formula {name}^{order} means {name} crossed with itself, which is "
                f"just {name}. For a power, write I({name}^{order})."
            )
        copies = min(order, limits.INTERACTION_ORDER + 1)
        return reduce(interact, [base] * copies) if base else base

    def _spelled(self, terms: _Terms) -> str:
        """Return the start of some terms in the user's words, for a message."""
        texts = (":".join(self._nodes[part.expr].text for part in term.factors) for term in terms)
        return " + ".join(texts)[:200]


def _random_effect(slopes: _Terms, effect: _Terms) -> _Terms:
    """Make ``slopes | group`` a single variable that carries its slopes."""
    key = next(iter(effect)).factors[0].expr
    return Factor(key, metadata={"slopes": slopes}).to_terms()


def _nested_in(inner: _Terms, outer: _Terms) -> _Terms:
    """Expand R's ``inner %in% outer``. formulaic's own operator adds the outer terms too."""
    whole = reduce(operator.mul, outer)
    return OrderedSet(whole * term for term in inner)


def _too_many_terms() -> FormulaError:
    return FormulaError(
        f"The formula expands to more than {limits.COLUMNS:,} terms, which is the "
        "limit on design columns. Use fewer terms or interactions."
    )


def _check_term_count(terms: _Terms) -> _Terms:
    if len(terms) > limits.TERMS:
        raise _too_many_terms()
    return terms


def basis_columns(value: Any) -> dict[Any, Any] | None:
    """Return the columns of a value such as a spline basis, or None if it is a single column."""
    if not (isinstance(value, dict) or np.ndim(value) == 2):
        return None
    return {key: part for key, part in as_columns(value).items() if not str(key).startswith("__")}


def unwrapped(value: Any) -> Any:
    """Return a transform's result without formulaic's proxy, which pandas does not recognise."""
    if not isinstance(value, FactorValues):
        return value
    if value.__formulaic_metadata__.kind is Factor.Kind.CATEGORICAL:
        return pd.Categorical(value.__wrapped__)
    return value.__wrapped__


def numerical_values(columns: Array | dict[Any, Array], metadata: Any) -> FactorValues:
    """Mark numbers as such. ``metadata`` is that of the transform which made them, or None."""
    return FactorValues(columns, kind="numerical", metadata=metadata)


def categorical_values(
    codes: Array,
    levels: list[Any],
    contrasts: Contrasts,
    level_names: Mapping[Any, Any],
    spans_intercept: bool,
) -> FactorValues:
    """Hand formulaic a factor whose levels are known. ``level_names`` renames some of them.

    Workaround: formulaic's ``C`` would find the levels again in each batch of rows, which takes
    longer than a small fit does. It would also lose the column of a level that starts with "__".
    """

    def encode(_: Any, reduced_rank: bool, encoder_state: dict[str, Any], **unused: Any) -> Any:
        encoder_state.update(categories=levels, contrasts=ContrastsState(contrasts, levels))
        indicators: Any = (np.arange(len(levels))[:, None] == codes).T
        if not isinstance(contrasts, TreatmentContrasts):  # the others need a data frame
            indicators = pd.DataFrame(indicators)
        coded = contrasts.apply(indicators, levels, reduced_rank=reduced_rank, output="numpy")
        name_format = coded.__formulaic_metadata__.get_format()
        columns = {
            name_format.format(name="", field=level_names.get(field, field)): column
            for field, column in as_columns(coded).items()
        }
        return FactorValues(columns, kind="categorical", format="{name}{field}", encoded=True)

    return FactorValues((), kind="categorical", spans_intercept=spans_intercept, encoder=encode)


class SpecWithDottedNames(ModelSpec):
    """A ``ModelSpec`` whose variables are whole names of columns.

    Workaround: formulaic takes ``ph.ecog`` for an attribute of a variable ``ph``.
    """

    @property
    def required_variables(self) -> set[Any]:
        """The columns of the data that the terms use."""
        return set(self.variables)


def spec_with_intercept(terms: list[list[str]]) -> ModelSpec:
    """Return the specification of an intercept and then these terms, by their variables' labels.

    Workaround: formulaic drops a reference level only beside an intercept, so the baseline hazard
    is given one. It is spelt 1, 1.0 or 1.00, to differ from the name of any column.
    """
    labels = {label for term in terms for label in term}
    spellings = (f"{1:.{decimals}f}" for decimals in range(len(labels) + 1))
    one = next(spelling for spelling in spellings if spelling not in labels)
    intercept = Term([Factor(one, eval_method="literal")])
    others = [Term(Factor(label, eval_method="lookup") for label in term) for term in terms]
    formula = SimpleFormula([intercept, *others], _ordering="none")
    return ModelSpec(formula=formula, output="numpy", na_action="ignore")


def materialise(
    spec: ModelSpec, values: Mapping[str, FactorValues], n_rows: int
) -> tuple[Array, ModelSpec]:
    """Return the model matrix of some evaluated variables, and the spec with its column names.

    Workaround: formulaic would evaluate the variables as Python, so they come as its context.
    """
    no_columns = pd.DataFrame(index=pd.RangeIndex(n_rows))
    try:
        with np.errstate(all="ignore"):
            matrix: Any = PandasMaterializer(no_columns, context=values).get_model_matrix(spec)
    except Exception as error:
        raise FormulaError(f"The terms cannot be coded as columns: {error}") from error
    return np.asarray(matrix.__wrapped__), matrix.model_spec
