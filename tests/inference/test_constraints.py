"""Constraints mean what they do in statsmodels."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lpsfrailty import FormulaError
from lpsfrailty._inference.constraints import read_constraints

NAMES = ["a", "b", "e"]


@pytest.mark.parametrize(
    ("written", "rows"),
    [
        ("a = b = e", [[1, -1, 0, 0], [0, 1, -1, 0]]),
        ("a = b = 0", [[1, -1, 0, 0], [0, 1, 0, 0]]),
        ("a = -1", [[1, 0, 0, -1]]),
        ("a == -b", [[1, 1, 0, 0]]),
        ("e = 1e-3", [[0, 0, 1, 0.001]]),
        ("-a - -b * -2 = +.5", [[-1, -2, 0, 0.5]]),
        ("(a + b) / 2 = e - 1", [[0.5, 0.5, -1, -1]]),
        ("a / 2 / 4 - b - e", [[0.125, -1, -1, 0]]),
        ("(a = b), ((e + 1) * 2 = 3)", [[1, -1, 0, 0], [0, 0, 2, 1]]),
        ("`a`,\n b", [[1, 0, 0, 0], [0, 1, 0, 0]]),
        (("a = 1", "b"), [[1, 0, 0, 1], [0, 1, 0, 0]]),
        ({"b": 2, 0: -1}, [[0, 1, 0, 2], [1, 0, 0, -1]]),
        ([1, -1, 0], [[1, -1, 0, 0]]),
        (([[1, 0, 0], [0, 0, 2]], [3, 4]), [[1, 0, 0, 3], [0, 0, 2, 4]]),
        ((np.eye(3)[:2], 1), [[1, 0, 0, 1], [0, 1, 0, 1]]),
    ],
)
def test_the_matrix_and_values(written, rows):
    np.testing.assert_allclose(np.column_stack(read_constraints(written, NAMES)), rows)


def test_names_may_hold_any_character():
    names = ["g[T.a, b = c]", "I(x - 1)", "x", "x:g[T.1]", "x-1", "2"]
    matrix, values = read_constraints(
        "g[T.a, b = c] = I(x - 1) + x:g[T.1] - x-1 + `2` + 2.5", names
    )
    assert matrix.tolist() == [[1, -1, 0, -1, 1, -1]] and values.tolist() == [2.5]


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        ("ab = 0", "'ab' is neither"),
        ("a * b", "only by a number"),
        ("1 / a", "only by a number"),
        ("a / 0", "not finite"),
        ("a = a", "no coefficient"),
        ("a =", "is missing"),
        ("", "is missing"),
        ("2 a", "an operator"),
        ("(a = 1", "a bracket"),
        ("(" * 2000 + "a", "too deep"),
        ([], "3 weights"),
        ([1, 0], "3 weights"),
        ((np.eye(3), [1, 2]), "one value"),
        (None, "The coefficients are 'a'"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals_name_the_cause(written, cause):
    with pytest.raises(FormulaError, match=cause):
        read_constraints(written, NAMES)


@given(st.text("abe12.+-*/(),= `", max_size=12))
def test_any_text_gives_constraints_or_a_formula_error(text):
    try:
        matrix, values = read_constraints(text, NAMES)
    except FormulaError as error:
        assert "not a list of linear constraints" in str(error)
    else:
        assert matrix.shape == (len(values), 3) and np.isfinite(matrix).all()


def test_a_chain_is_tested_as_two_constraints(cgd_fit):
    chain = cgd_fit.wald_test("treat[T.interferon] = sex[T.female] = -1e-1")
    assert chain.df_denom == 2
    assert chain.pvalue == pytest.approx(cgd_fit.wald_test((np.eye(2), -0.1)).pvalue)


def test_a_call_may_be_spelt_as_in_the_formula():
    names = ["I(age ^ 2)", "I(0.01 * age):C(g, Treatment('b'))[T.a (x)]", "I(age ^ 2):sex"]
    text = 'I(age^2)=2*(I((age)^2):sex), I(1e-2*age):C(g,Treatment("b"))[T.a (x)]'
    np.testing.assert_array_equal(read_constraints(text, names)[0], [[1, 0, -2], [0, 1, 0]])
