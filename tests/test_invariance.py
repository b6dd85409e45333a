"""Changes to the data that must not change the fit, over many samples and extreme values.

The table in ``tests/laws`` makes one such change of each kind, for every model and quantity.
"""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lpsfrailty import coxfrail, lpsfrail, simulate
from tests import scenarios
from tests.helpers import assert_same_fit
from tests.scenarios import COUNTING, FORMULA

seeds = st.integers(0, 10_000)
fitters = st.sampled_from([lpsfrail, coxfrail])
shapes = st.sampled_from([0.5, 1, 5])
powers = st.floats(-6, 6).map(lambda exponent: 10**exponent)


@settings(max_examples=12)
@given(fitters, seeds, shapes, powers, powers, st.floats(-2000, 2000))
def test_units_and_centring(fitter, seed, shape, unit, scale, shift):
    data = simulate(25, 4, shape=shape, seed=seed)
    moved = data.assign(time=data["time"] * unit, z2=(data["z2"] + shift) * scale)
    one, other = fitter(FORMULA, moved), fitter(FORMULA, data)
    assert_same_fit(one, other, scale=np.array([1, scale]))
    np.testing.assert_allclose(one.frailty_summary(), other.frailty_summary(), rtol=1e-5, atol=1e-5)
    if fitter is lpsfrail:
        assert one.llf == pytest.approx(other.llf - other.n_events * np.log(unit), abs=1e-5)
        curves = one.predict(moved[:3], 40 * unit), other.predict(data[:3], 40)
        np.testing.assert_allclose(curves[0].iloc[:, 2:], curves[1].iloc[:, 2:], atol=1e-5)


LABELS = [
    lambda k: f"c{-k}",
    lambda k: k / 7,
    lambda k: 2**62 + k,
    lambda k: 10**30 - k,
    lambda k: (k % 3, k),
]
INDEXES = [
    lambda n: pd.Index([7] * n),
    lambda n: pd.Index([f"r{k % 9}" for k in range(n)]),
    lambda n: pd.MultiIndex.from_arrays([np.arange(n) % 2, np.arange(n) % 5]),
    lambda n: pd.date_range("2020", periods=n)[::-1],
]
INTEGERS = [
    "int8",
    "uint8",
    "Int64",
    "float32",
    "Float64",
    "int64[pyarrow]",
    "bool",
    "boolean",
    object,
]


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
@pytest.mark.parametrize("seed", range(len(INTEGERS)))
def test_order_labels_index_and_dtypes(fitter, seed):
    """Over the seeds, each kind of label and index is used, and each type in both columns."""
    label, index = LABELS[seed % len(LABELS)], INDEXES[seed % len(INDEXES)]
    first, second = INTEGERS[seed], INTEGERS[seed - 4]
    data = simulate(20, 4, seed=seed)
    other = data.sample(frac=1, random_state=seed).astype({"z1": first, "status": second})
    other = other.assign(id=[label(k) for k in other["id"]]).set_axis(index(len(data)))
    one, clean = fitter(FORMULA, other), fitter(FORMULA, data)
    assert_same_fit(one, clean)
    frailties = dict(one.frailties()["estimate"].items())
    assert frailties[label(3)] == pytest.approx(clean.frailties().loc[3, "estimate"], abs=1e-5)
    assert one.linear_predictor().index.equals(other.index)


# Features in combination, which the table of laws has only one at a time.
MODELS = [
    (coxfrail, COUNTING + " + strata(s)", {}),
    (lpsfrail, COUNTING + " + strata(s)", {"left_truncated": True}),
    (lpsfrail, COUNTING.replace("z1", "tvc(z1)").replace("z2", "pspline(z2)"), {}),
]


def entering_late(seed):
    data, rng = simulate(40, 4, shape=2, seed=seed), np.random.default_rng(seed)
    entry = data["time"] * rng.uniform(0, 0.5, len(data))
    return data.assign(
        start=entry, s=rng.integers(0, 2, len(data)), w=rng.integers(0, 4, len(data))
    )


@pytest.mark.parametrize(("fitter", "formula", "options"), MODELS)
@settings(max_examples=4)
@given(seed=seeds, cut=st.floats(1, 100))
def test_splitting_rows(fitter, formula, options, seed, cut):
    data = entering_late(seed)
    pieces = scenarios.split_rows(scenarios.split_rows(data, cut), 0.5 * cut + 20)
    one, whole = fitter(formula, pieces, **options), fitter(formula, data, **options)
    assert_same_fit(one, whole)
    assert one.llf == pytest.approx(whole.llf, abs=1e-4)


@pytest.mark.parametrize(
    ("fitter", "formula", "options"),
    [
        *MODELS,
        (lpsfrail, COUNTING.replace("z2", "bs(z2, df=4)"), {}),
    ],
)
@settings(max_examples=2)
@given(seed=seeds)
def test_weights_from_zero_up_are_repeated_rows(fitter, formula, options, seed):
    data = entering_late(seed)
    one = fitter(formula, data, weights="w", **options)
    repeated = fitter(formula, data.loc[data.index.repeat(data["w"])], **options)
    assert_same_fit(one, repeated)
    assert (one.nobs, one.llf) == (repeated.nobs, pytest.approx(repeated.llf, abs=1e-5))
    pd.testing.assert_frame_equal(one.frailties(), repeated.frailties(), atol=1e-5)


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_an_offset_shifts_its_coefficient(fitter):
    data = simulate(40, 4, seed=1)
    shifted = fitter(FORMULA + " + offset(z2 / 2 + 30)", data)
    np.testing.assert_allclose(shifted.params, fitter(FORMULA, data).params - [0, 0.5], atol=1e-6)


def test_plain_rows_are_rows_that_start_at_zero():
    data = simulate(40, 4, seed=1).assign(start=0)
    assert_same_fit(lpsfrail(COUNTING, data, left_truncated=True), lpsfrail(FORMULA, data))
