"""Known correlations, pedigrees and twins."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, special, stats

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    load,
    lpsfrail,
    relationship_matrix,
    simulate,
)
from tests.helpers import has_ordered_limits

BASE, SHARED = "Surv(time, status) ~ z1 + z2 + ", np.resize([1, 0.5], 150)
DATA = simulate(150, 2, relatedness=SHARED, frailty_variance=0, censoring=0.3, seed=1)
TWINS = pd.DataFrame(
    linalg.block_diag(*([[1, r], [r, 1]] for r in SHARED)), DATA["person"], DATA["person"]
)
LIMITS = ["estimate", "lower", "upper"]


def fitted(matrix, terms="(1 | person)", data=DATA, **options):
    return lpsfrail(BASE + terms, data, correlation={"person": matrix}, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted(TWINS)


def test_the_integral_and_the_effects_are_those_of_quadrature(fit):
    record = fit._fit
    _, exposure, found = record.frailty.model.evaluate(record.likelihood.hazards, record.parameters)
    cell = record.frailty.model.cells.of_row
    hazard = (exposure / np.bincount(cell))[cell].reshape(-1, 2)  # identical twins are one cell
    axis, deviation = np.linspace(-6, 6, 61), np.sqrt(record.frailty.covariances[0].item())
    first, second = (grid.ravel() for grid in np.meshgrid(axis, axis))
    other = np.outer(SHARED, first) + np.outer(np.sqrt(1 - SHARED**2), second)
    effects = deviation * np.stack(np.broadcast_arrays(first, other), axis=1)
    events = DATA["status"].to_numpy().reshape(-1, 2, 1)
    logs = (events * effects - hazard[:, :, None] * np.exp(effects)).sum(axis=1)
    logs += special.log_softmax(-(first**2 + second**2) / 2)
    assert found.value == pytest.approx(special.logsumexp(logs, axis=1).sum(), abs=0.05)
    means = np.einsum("pn,pkn->pk", special.softmax(logs, axis=1), effects).ravel()
    np.testing.assert_allclose(fit.random_effects()["estimate"], means, atol=0.01)


def test_identical_twins_share_one_lognormal_frailty():
    ours = fitted(np.ceil(TWINS))
    plain = lpsfrail(BASE + "frailty(id)", DATA, distribution="lognormal")
    np.testing.assert_allclose(ours.params, plain.params, atol=1e-3)
    found, expected = (f.variance_components()[LIMITS] for f in (ours, plain))
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.parametrize("factor", [1e-4, 0.5, 1e4])
def test_order_and_scale_of_the_matrix_change_nothing_else(fit, factor):
    matrix = TWINS.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=2)
    other = fitted(factor * matrix.rename(columns=str), data=DATA[::-1])
    np.testing.assert_allclose(other.conf_int(), fit.conf_int(), atol=2e-3)
    found, expected = (f.variance_components()[LIMITS] for f in (other, fit))
    np.testing.assert_allclose(factor * found, expected, rtol=5e-3)
    np.testing.assert_allclose(other.median_hazard_ratio(), fit.median_hazard_ratio(), rtol=5e-3)
    np.testing.assert_allclose(
        other.predict(DATA[:2], [50]), fit.predict(DATA[:2], [50]), atol=1e-3
    )


def test_a_saved_fit_needs_no_matrix(fit, tmp_path):
    fit.save(tmp_path / "twins.fit")
    opened = load(tmp_path / "twins.fit")
    assert str(opened.summary()) == str(fit.summary()) and "known correlation" in str(fit.summary())
    new = DATA[:4].assign(person=[1, 2, 3, 9999])
    found, expected = (f.predict(new, [50], frailty="cluster") for f in (opened, fit))
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    assert has_ordered_limits(found)


def test_prediction_is_over_the_population_or_the_person(fit):
    new = pd.DataFrame({"z1": 1, "z2": 0.0, "person": [1, 2, 9999]})
    hazard = fit.predict(new, [50], kind="cumulative_hazard", frailty="conditional")["estimate"][0]
    law = stats.norm(0, np.sqrt(fit.variance_components()["estimate"].iloc[0]))
    expected = law.expect(lambda b: np.exp(-hazard * np.exp(min(b, 50))))
    assert fit.predict(new, [50])["estimate"].tolist() == pytest.approx([expected] * 3, rel=1e-5)
    one, twin, stranger = fit.predict(new, [50], frailty="cluster")["estimate"]
    assert one == pytest.approx(twin) and stranger == pytest.approx(expected, rel=1e-5)
    assert (one < stranger) == (fit.random_effects()["estimate"][1] > 0)


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (2 * TWINS - np.eye(300), "not positive semidefinite: among 1, 2 .* -1"),
        (TWINS * np.tri(300), "not symmetric"),
        (TWINS.where(TWINS > 0), "missing or infinite"),
        (TWINS - np.eye(300), "positive on its diagonal"),
        (TWINS.iloc[2:], "lacks the labels 1, 2"),
        (TWINS.iloc[:, 1:], "in its columns, lacks the labels 1"),
        (TWINS.rename(index={2: 1}), "repeats the labels 1"),
        (TWINS.astype(object).replace(0.5, "half"), "must hold numbers"),
        (TWINS.to_numpy(), "data frame with the labels"),
        (0 * TWINS + 1, "'person' cannot be told apart from the baseline"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_bad_matrix_is_refused(matrix, words):
    with pytest.raises(DataError, match=words):
        fitted(matrix)


def test_terms_that_do_not_go_with_the_matrix_are_refused():
    for terms, words in [
        ("(1 | id)", "formula has no"),
        ("(1 | person) + (1 | id)", "distribution='lognormal'"),
        ("frailty(person, distribution='gamma')", "normal on the log scale"),
    ]:
        with pytest.raises(FormulaError, match=words):
            fitted(TWINS, terms)
    with pytest.raises(DataError, match="'id' cannot be told apart from 'person'"):
        fitted(np.ceil(TWINS), "(1 | person) + (1 | id)", distribution="lognormal")


@pytest.mark.parametrize(
    ("families", "size", "limit"), [(1, 2001, "2,000"), (6, 1900, "20,000,000")]
)
def test_families_beyond_the_limits_are_refused(families, size, limit):
    rows = simulate(families, size, relatedness=0, seed=1)
    # Each person shares a parent with the next, so a family is one chain of half-siblings.
    parent = -(rows["person"] + rows["id"])
    parents = np.union1d(parent, parent - 1)
    unknown = np.zeros_like(parents)
    father, mother = parent // 2 * 2, (parent - 1) // 2 * 2 + 1
    related = relationship_matrix(
        np.r_[rows["person"], parents], np.r_[father, unknown], np.r_[mother, unknown]
    )
    with pytest.raises(DataError, match=f"limit is {limit}"):
        fitted(related, data=rows)


def test_a_pedigree_beyond_the_limit_is_refused():
    with pytest.raises(DataError, match="more pairs of relatives than the limit"):
        relationship_matrix(np.arange(1, 10_002), np.r_[0, np.ones(10_000)], np.zeros(10_001))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_a_pedigree_in_any_order_gives_twice_the_kinship(seed):
    random, people = np.random.default_rng(seed), np.arange(1, 15)
    parents = {k: random.permutation(np.r_[0, 0:k])[:2] for k in people}

    @cache
    def kinship(younger, older):
        if younger < older:
            return kinship(older, younger)
        if older == 0:
            return 0
        father, mother = parents[younger]
        if younger == older:
            return (1 + kinship(father, mother)) / 2
        return (kinship(father, older) + kinship(mother, older)) / 2

    order = random.permutation(people)
    found = relationship_matrix(order, *np.array([parents[k] for k in order]).T).to_frame(people)
    np.testing.assert_allclose(found, [[2 * kinship(j, k) for k in people] for j in people])


def test_children_of_identical_twins_are_half_siblings():
    father, mother = [None, None, "a", "a", "c", "d"], ["", "", "b", "b", "", ""]
    identical = [None, None, 0, 0, None, None]
    table = relationship_matrix(list("abcdef"), father, mother, identical=identical).to_frame()
    assert table.loc["c"].tolist() == [0.5, 0.5, 1, 1, 0.5, 0.5] and table.loc["e", "f"] == 0.25


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, 0, 0.0, "0", "", False])
def test_a_blank_is_not_a_label_of_twins(blank):
    found = relationship_matrix(range(1, 7), [0] * 6, [0] * 6, identical=[7, 7] + [blank] * 4)
    np.testing.assert_array_equal(found.to_frame(), linalg.block_diag(np.ones((2, 2)), np.eye(4)))


def test_a_zero_that_could_be_a_label_of_twins_is_flagged():
    with pytest.warns(DataWarning, match="0 is read as no twin for 3"):
        found = relationship_matrix([1, 2, 3, 4], [0] * 4, [0] * 4, identical=[7, 7, 0, 0])
    assert found.to_frame().loc[3, 4] == 0


@pytest.mark.parametrize(
    ("id", "father", "mother", "identical", "words"),
    [
        ([1], [1], [0], None, "1 is their own ancestor"),
        ([4, 1, 2, 3], [1, 2, 0, 1], [0, 0, 3, 0], None, "[123] is their own ancestor"),
        ([1, 2], [0, 1], [0, 7], None, "mother names people who are not in id: 7"),
        ([1, 1], [0, 0], [0, 0], None, "each person once"),
        ([1, 2], [0, 1], [0, 1], None, "father is also the mother of 2"),
        ([1, 2], [0], [0, 0], None, "one value for each person"),
        ([1, 2, 3], [0, 0, 1], [0, 0, 2], [None, 5, 5], "same parents"),
        ([1, 2, 3, 4], [0] * 4, [0] * 4, [True] * 4, "who is whose twin"),
        ([1, 2, 3, 4], [0, 0, 1, 1], [0, 0, 2, 2], [5, 5, 1, 1], "everyone else's missing"),
        (range(1, 9), [0] * 8, [0] * 8, ["MZ"] * 4 + ["DZ"] * 4, "column of zygosity"),
        (range(1, 9), [0] * 8, [0] * 8, [1] * 4 + [0] * 4, "all 4 people with the label 1"),
        (
            range(1, 7),
            [0, 0, 1, 1, 1, 1],
            [0, 0, 2, 2, 2, 2],
            ["", "", "MZ", "MZ", "DZ", "DZ"],
            "'DZ'",
        ),
    ],
)
def test_a_bad_pedigree_is_refused(id, father, mother, identical, words):
    with pytest.raises(DataError, match=words):
        relationship_matrix(id, father, mother, identical=identical)
