"""The resolution of recorded times, and the rule that integrates over them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from lpsfrailty import DataWarning, lpsfrail
from lpsfrailty._hazard.mesh import Mesh
from tests import shapes
from tests.helpers import assert_same_fit
from tests.shapes import FORMULA


def resolution_of(times, status=1, **options):
    fit = lpsfrail(
        "Surv(time, status) ~ 1", {"time": times, "status": status + 0 * times}, **options
    )
    return fit._fit.submodels[0].structure.clock.lattice.resolution


@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.sampled_from([1, 7, 0.1, 1 / 12, 1 / 365.25, 86_400]),
    st.sampled_from([8, 30, 400]),
    st.sampled_from([np.float64, np.float32]),
)
def test_the_resolution_is_found(seed, unit, mean, dtype):
    units = np.ceil(np.random.default_rng(seed).exponential(mean, 200))
    assert resolution_of((units * unit).astype(dtype)) == pytest.approx(unit, rel=1e-5)


def test_what_does_not_hide_the_resolution():
    rng = np.random.default_rng(1)
    years, event = np.ceil(rng.exponential(6, 300)), rng.integers(0, 2, 300)
    entry = rng.uniform(40, 80, 300)
    assert resolution_of(entry + years - entry) == 1
    assert resolution_of(years - 0.5) == 1
    assert resolution_of(np.r_[years, 2.37]) == 1
    assert resolution_of(np.where(event, years, years * rng.random(300)), event) == 1
    assert resolution_of(np.where(rng.random(300) < 0.2, years - rng.random(300), years)) == 1
    assert resolution_of(np.round(years * 365.25)) == pytest.approx(365.25, rel=1e-3)
    assert resolution_of(np.round(years / 12, 2)) == pytest.approx(1 / 12, rel=1e-2)
    assert resolution_of(180 * years + rng.integers(-3, 4, 300)) == 1
    assert resolution_of(np.r_[years, np.full(5, 0.5)]) == 1
    assert resolution_of(1e6 + rng.random(300)) == 0
    assert resolution_of(rng.exponential(6, 300)) == 0
    assert resolution_of(years, resolution=0) == 0


def test_the_summary_states_the_resolution():
    data = shapes.years(np.random.default_rng(1))[0]
    assert "Resolution:     1, found from the data" in str(lpsfrail(FORMULA, data).summary())
    data = data.assign(time=pd.to_timedelta(data["time"] * 7, "D"))
    data.loc[data["status"].idxmax(), "time"] = pd.Timedelta(days=3)
    text = str(lpsfrail(FORMULA, data, resolution=pd.Timedelta(weeks=1)).summary())
    assert "7, as given" in text and "1 event time was rounded up to it" in " ".join(text.split())


@pytest.mark.parametrize("resolution", [-1, "days", np.nan, None, True])
def test_a_bad_resolution_is_refused(cgd, resolution):
    with pytest.raises(ValueError, match="resolution="):
        lpsfrail("Surv(time, status) ~ treat", cgd, resolution=resolution)


@pytest.mark.parametrize("shape", [shapes.years, shapes.day_zero, shapes.heavy_tie])
def test_times_that_differ_by_round_off_are_one_time(shape):
    data = shape(rng := np.random.default_rng(1))[0]
    noisy = data.assign(time=data["time"] * (1 + rng.uniform(-1e-12, 1e-12, len(data))))
    assert_same_fit(lpsfrail(FORMULA, noisy), lpsfrail(FORMULA, data))


def test_whole_years_stored_in_days_are_whole_years():
    data = shapes.years(np.random.default_rng(1))[0]
    days = lpsfrail(FORMULA, data.assign(time=np.round(data["time"] * 365.25)))
    median = lpsfrail(FORMULA, data).predict_quantile(data[:1]).iloc[0, 1:] * 365.25
    np.testing.assert_allclose(days.predict_quantile(data[:1]).iloc[0, 1:], median, rtol=2e-3)


def test_a_tiny_time_in_place_of_0_is_0():
    fits = [lpsfrail(FORMULA, shapes.day_zero(np.random.default_rng(1), t)[0]) for t in (0, 1e-7)]
    assert_same_fit(*fits)
    assert all("survival starts below 1" in str(fit.summary()) for fit in fits)


def test_a_free_hazard_for_each_unit_gives_kaplan_meier():
    data = shapes.completed_years(np.random.default_rng(1))[0]
    fit, times = lpsfrail("Surv(time, status) ~ 1", data, smoothing=1e-4), np.arange(10)
    expected = [np.mean((data["time"] > t) | (data["status"] == 0)) for t in times]
    np.testing.assert_allclose(fit.baseline(times)["estimate"], expected, atol=0.003)


def test_very_coarse_times_are_warned_of():
    with pytest.warns(DataWarning, match="so coarse.*interval2"):
        lpsfrail(FORMULA, shapes.three_visits(np.random.default_rng(1))[0])


@given(st.floats(-3, 3), st.floats(0, 10))
def test_the_mesh_integrates_an_exponential(slope, time):
    mesh = Mesh(np.linspace(0, 10, 7))
    while (finer := mesh.refined(np.ptp(slope * mesh.nodes, axis=1))) is not mesh:
        mesh = finer
    (segment,), (partial,) = mesh.partial_weights(np.array([time]))
    weights = np.append(mesh.weights[:segment], partial)
    exact = time * special.exprel(slope * time)
    found = weights @ np.exp(slope * mesh.nodes.ravel()[: len(weights)])
    assert found == pytest.approx(exact, rel=1e-4, abs=1e-4)
