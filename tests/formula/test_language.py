"""The syntax of formulas: precedence, labels and terms, with no data."""

import pytest
from formulaic import Formula
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from lpsfrailty import FormulaError
from lpsfrailty._formula.parsed_formula import parse_formula
from lpsfrailty._formula.r_language.labels import label
from lpsfrailty._formula.r_language.parser import parse_expression


def model(right):
    return parse_formula(f"Surv(t) ~ {right}", lambda taken: ["p", "q"])


def spelled(term):
    return ":".join(label(node.bare) for node in term)


@pytest.mark.parametrize(
    ("text", "bracketed"),
    [
        ("10 * a %/% 10", "10 * (a %/% 10)"),
        ("1 - a %in% b", "1 - (a %in% b)"),
        ("-a^2", "-(a^2)"),
        ("a^b^c", "a^(b^c)"),
        ("a^-b * c", "(a^(-b)) * c"),
        ("-1:3 * 2", "((-1):3) * 2"),
        ("a %in% 1:3", "a %in% (1:3)"),
        ("!a == b & c | d", "((!(a == b)) & c) | d"),
        ("a + !b > c", "a + (!(b > c))"),
        ("a - b - c", "(a - b) - c"),
        ("2 * a % 10", "(2 * a) % 10"),
        ("a + 1 not in b and ~c", "((a + 1) not in b) and (~c)"),
    ],
)
def test_precedence_is_r_s_and_python_s_own_operators_keep_python_s(text, bracketed):
    assert parse_expression(text).meaning() == parse_expression(bracketed).meaning()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((age-60)^2)", "I((age - 60) ^ 2)"),
        ("I((a/b)^2)", "I((a / b) ^ 2)"),
        ("I(a/b^2)", "I(a / b ^ 2)"),
        ("I((a&b)==c)", "I((a & b) == c)"),
        ("I((a*b)+(c))", "I(a * b + c)"),
        ("I((a>1)&(b<2))", "I((a > 1) & (b < 2))"),
        ('relevel(`g`,ref="b")', "relevel(g, ref='b')"),
        ("log(`a b`+.50)", "log(`a b` + 0.5)"),
        ("I(a%%2)", "I(a%%2)"),
        ('Q("a.b")', 'Q("a.b")'),
    ],
)
def test_labels(text, expected):
    assert label(parse_expression(text)) == expected


def grown(leaves, operators, forms, size):
    return st.recursive(
        st.sampled_from(leaves),
        lambda inner: st.builds(
            str.format, st.sampled_from(forms), inner, st.sampled_from(operators), inner
        ),
        max_leaves=size,
    )


@settings(max_examples=300)
@given(
    grown(
        ["a", "b.c", "`d e`", "2", "0.50", "'x'"],
        "+ - * / ^ ** & | > == %% %in% : and // in".split(),  # noqa: SIM905
        ["{} {} {}", "({} {} {})", "-({}) {} {}", "!{} {} {}", "f({} {} {})"],
        6,
    )
)
def test_a_label_reads_back_as_its_term(text):
    node = parse_expression(f"I({text})")
    assert parse_expression(label(node)).meaning() == node.meaning()


@settings(max_examples=100)
@given(grown("abcd", "+-*:", ["({} {} {})"], 7))
def test_terms_come_in_formulaic_s_order(text):
    try:
        terms = model(text).terms
    except FormulaError as error:
        assume("has no term" not in str(error))
        raise
    assert list(map(spelled, terms)) == [str(term) for term in Formula(text)][1:]


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a + b + -b", "a b"),
        ("(1 + a):b", "a:b"),
        ("a * b %in% c", "a c:b a:c:b"),
        ("(a + b) %in% (c + d)", "c:d:a c:d:b"),
        ("(a + b + c)^12 - a:b", "a b c a:c b:c a:b:c"),
        (". * a - q", "p a p:a q:a"),
    ],
)
def test_terms_are_r_s_where_formulaic_s_defaults_differ(text, terms):
    assert list(map(spelled, model(text).terms)) == terms.split()


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("(1 | a/b)", [("a", [], True, True, False), ("a:b", [], True, True, False)]),
        ("frailty(a/b:c)", [("a", [], True, True, False), ("a:b:c", [], True, True, True)]),
        ("frailty(a, b) + (1 | c)", [("a:b", [], True, True, True), ("c", [], True, True, False)]),
        ("(1 + x | g)", [("g", ["x"], True, True, False)]),
        ("(x * z || g)", [("g", ["x", "z", "x:z"], True, False, False)]),
        ("(0 + I(x > 1) | g)", [("g", ["I(x > 1)"], False, True, False)]),
        ("(x - 1 | g)", [("g", ["x"], False, True, False)]),
        ("(-1 + x | g)", [("g", ["x"], False, True, False)]),
        ("(x > 1 | z > 1)", []),
    ],
)
def test_random_effects_are_read_as_lme4_reads_them(text, levels):
    assert [
        (spelled(e.groups), list(map(spelled, e.slopes)), e.intercept, e.correlated, e.frailty)
        for e in model(text).effects
    ] == levels


def read_or_refused(text):
    try:
        found = parse_formula(text, lambda taken: ["p", "q"])
    except FormulaError as error:
        assert len(str(error)) > 20
    else:
        assert "stop" in found.response and all(map(spelled, found.terms))


PIECES = "a b . .f 0 1 2 1e9 'x' '\\x' `y` lambda if else not in is Q I Surv frailty strata cluster"
PIECES += " + - * ** / : ^ | || & ! ~ == = , @ % %in% %% ( ( ) ) [ ] { } ' ` # \\ \0 \u00b2"


@settings(max_examples=300)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES.split()), max_size=12).map(" ".join)))
def test_any_text_gives_a_model_or_a_formula_error(text):
    for template in ("{}", "Surv(t) ~ {}", "Surv(t) ~ f({})", "Surv({}) ~ (1 | g)"):
        read_or_refused(template.format(text))


@pytest.mark.parametrize(
    "piece", ["a+", "a^", "a:", "-", "!", "a<", "a if b else ", "lambda x:", "f().", "1", "a%%b*"]
)
def test_long_repetitions_overflow_nothing(piece):
    for template in ("Surv(t) ~ {}a", "Surv(t) ~ I({}a)", "Surv(t) ~ (1 | {}a)"):
        for count in (150, 6000 // len(piece)):
            read_or_refused(template.format(piece * count))
