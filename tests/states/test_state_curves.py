"""State probabilities and times in state for given rows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from lpsfrailty import DataError, DataWarning, msfrail, simulate_states
from lpsfrailty._fit.delta_method import DeltaMethod
from lpsfrailty._prediction.states import grid
from lpsfrailty._prediction.states.graph import StateGraph
from lpsfrailty._prediction.states.markov import MarkovPaths
from lpsfrailty._prediction.states.semi_markov import Convolution, SemiMarkovPaths
from tests.states.curves_oracle import (
    ILLNESS_DEATH,
    REVERSIBLE,
    ROW,
    fit_of,
    fitted,
    gamma_rule,
    increments,
    product_integral,
    simulate_stays,
    simulated,
)

FRAILTY = "z1 + z2 + frailty(centre)"
INTEGRATION_ERROR = 3e-4
POINTS = np.r_[0, 1e-10, np.linspace(0, 1, 101)[1:] ** 2]


def constant_hazards(timescale, rates, readout):
    """The reversible model's paths, for (transitions, paths) rates."""
    graph = StateGraph.ahead_of(fitted(REVERSIBLE, timescale)._layout, 0)
    steps = rates[graph.hazards, None] * np.diff(POINTS)[:, None]

    def paths(steps):
        if timescale == "gap":
            return SemiMarkovPaths(graph, steps, convolution)
        return MarkovPaths(graph, steps, readout)

    convolution = Convolution(POINTS, readout)
    return graph, steps, paths


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
@settings(max_examples=4, derandomize=True, deadline=None)
@given(log_rates=st.lists(st.floats(-4, 5), min_size=4, max_size=4))
def test_constant_hazards_give_the_matrix_exponential_on_either_clock(timescale, log_rates):
    rates, layout = np.exp(log_rates), fitted(REVERSIBLE, timescale)._layout
    readout = grid.interpolation(POINTS, np.linspace(0, 1, 11))
    graph, steps, paths = constant_hazards(timescale, rates[:, None], readout)
    found = paths(steps).values[0] @ np.eye(3)[graph.states]
    generator = np.zeros((3, 3))
    generator[layout.from_state, layout.to_state] = rates
    generator -= np.diag(generator.sum(axis=1))
    expected = [linalg.expm(generator * time)[0] for time in np.linspace(0, 1, 11)]
    # On the gap clock, stays that are all shorter than a step are less accurate.
    assert_allclose(found, expected, atol=2e-3 if rates.max() < 20 else 2e-2)
    assert_allclose(found.sum(axis=1), 1, atol=1e-12)
    assert found.min() > -1e-12 and np.diff(found[:, 2]).min() > -1e-12


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_derivatives_in_the_increments(timescale):
    rng = np.random.default_rng(1)
    readout = grid.running_mean(POINTS, np.array([0.3, 0.9]))
    _, steps, paths = constant_hazards(timescale, rng.lognormal(1, 1, (4, 6)), readout)
    direction, weights = rng.normal(size=steps.shape[:2]), rng.uniform(size=(len(steps), 2, 3))
    change = 1e-9 * direction[:, :, None] * weights.reshape(len(steps), 1, 6)
    change[:, 0] = direction[:, 0] = 0
    numerical = (paths(steps + change).values - paths(steps - change).values) / 2e-9
    sensitivity, levels = paths(steps).derivatives(weights, with_levels=True)
    found = np.einsum("gkno,kn->go", sensitivity, direction)
    assert_allclose(found, numerical.reshape(2, 3, -1).sum(axis=1), rtol=1e-4, atol=1e-5)
    change = 1e-6 * steps * direction[:, 1:2, None]
    numerical = (paths(steps + change).values - paths(steps - change).values) / 2e-6
    assert_allclose(levels @ direction[:, 1], numerical, atol=1e-7)


@pytest.mark.parametrize("transitions", [("relapse", "death"), ILLNESS_DEATH, REVERSIBLE])
def test_conditional_probabilities_are_the_product_integral(transitions):
    fit, ones = fitted(transitions), np.ones((1, len(transitions)))
    for time in (0.002, 0.1, 3.0):
        expected = product_integral(fit, 0, time, ones)[0, 0]
        table = fit.predict(ROW, time)
        assert_allclose(table["estimate"], expected, atol=INTEGRATION_ERROR / 3)
        assert np.all(abs(table["estimate"] - expected) <= (table["upper"] - table["lower"]) / 200)


def test_staying_event_free_has_the_closed_form_of_gamma_frailties():
    data = simulate_states(40, 15, transitions=["a", "b"], frailty_variance=2.5, shape=0.5, seed=1)
    fit = msfrail("Surv(stop, to) ~ z1 + z2 + frailty(centre)", data)
    variances, times = fit.variance_components()["estimate"].to_numpy(), [0.001, 0.05, 1, 4]
    hazards = np.array([increments(fit, name, np.r_[0, times]).cumsum() for name in fit]).T
    expected = np.prod((1 + variances * hazards) ** (-1 / variances), axis=1)
    assert_allclose(fit.predict_array(ROW, times)[0, 0], expected, atol=5e-4)


@pytest.mark.parametrize(("state", "start"), [("well", 0), ("well", 1.0), ("ill", 0.5)])
def test_marginal_probabilities_weigh_the_frailties_by_the_start(state, start):
    fit = fitted(terms=FRAILTY)
    frailties, weights = gamma_rule(fit.variance_components()["estimate"], 7)
    k = fit.states.index(state)
    if start:
        weights = weights * product_integral(fit, 0, start, frailties, 100)[:, 0, k]
    expected = weights @ product_integral(fit, start, 2.0, frailties, 100)[:, k] / weights.sum()
    found = fit.predict(ROW, 2.0, state=state, start=start)["estimate"]
    assert_allclose(found, expected, atol=INTEGRATION_ERROR)


def test_the_gap_clock_agrees_with_simulated_patients():
    fit, rng, n = (
        fitted(REVERSIBLE, "gap", FRAILTY, dependence="shared"),
        np.random.default_rng(1),
        200_000,
    )
    variance, *powers = (each.value for each in fit._fit.frailty.parameters.values())
    frailties = rng.gamma(1 / variance, variance, (n, 1)) ** np.r_[1, powers]
    stays = list(simulate_stays(fit, frailties, rng, 3.0))
    at_end = sum(state * ((entry < 3) & (leaves > 3)) for state, entry, leaves in stays)
    spent = sum(np.bincount(s, np.minimum(b, 3) - np.minimum(a, 3), 3) for s, a, b in stays) / n
    error = 4 * 0.5 / np.sqrt(n)
    assert_allclose(fit.predict(ROW, 3)["estimate"], np.bincount(at_end) / n, atol=error)
    assert_allclose(fit.predict(ROW, 3, kind="time_in_state")["estimate"], spent, atol=3 * error)
    # Still in the first stay at time 1
    stayed = at_end[stays[0][2] > 1]
    found = fit.predict(ROW, 3, start=1)["estimate"]
    assert_allclose(found, np.bincount(stayed) / len(stayed), atol=2 / np.sqrt(len(stayed)))


def test_entering_a_state_on_the_gap_clock_weighs_by_the_rate_of_entry():
    fit = fitted(timescale="gap", terms=FRAILTY, dependence="shared")
    variance, *powers = (each.value for each in fit._fit.frailty.parameters.values())
    frailty = stats.gamma.ppf((np.arange(20000) + 0.5) / 20000, 1 / variance, scale=variance)
    onset, death, after = (
        increments(fit, name, np.array([0, end])) * frailty**power
        for name, end, power in zip(fit, (1, 1, 1.5), (1, *powers), strict=True)
    )
    expected = np.average(np.exp(-after), weights=frailty * np.exp(-onset - death))
    found = fit.predict_array(ROW, [2.5], state="ill", start=1)[0, :, 0]
    assert_allclose(found, [0, expected, 1 - expected], atol=INTEGRATION_ERROR)


def test_time_in_state_is_the_area_under_the_probability():
    fit, times = fitted(REVERSIBLE), np.linspace(0.5, 3, 201)
    options = {"state": "ill", "start": 0.5}
    curves = fit.predict_array(ROW, times, **options)[0]
    areas = (curves[:, 1:] + curves[:, :-1]) / 2 @ np.diff(times)
    with pytest.warns(DataWarning, match="before start"):
        found = fit.predict_array(ROW, [0.2, 0.5, 3], kind="time_in_state", **options)[0]
    assert_allclose(found, np.column_stack([0 * areas, 0 * areas, areas]), atol=2e-4)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"terms": "tvc(z1) + pspline(z2) + frailty(centre)"}, {"state": "ill", "start": 0.5}),
        ({"terms": FRAILTY, "dependence": "correlated"}, {"kind": "time_in_state"}),
        ({"terms": FRAILTY, "dependence": "shared", "timescale": "gap"}, {"state": "ill"}),
        ({"transitions": REVERSIBLE, "timescale": "gap"}, {"start": 1.0}),
    ],
)
@pytest.mark.filterwarnings("ignore:alpha=0.999")
def test_gradients_are_those_of_the_estimates(model, options, monkeypatch):
    """With a covariance of rank one, the standard error is the slope in its direction."""
    results = fitted(**model)
    fit = results._fit
    direction = np.sqrt(np.diag(fit.covariance)).clip(0, 0.3)
    direction *= np.random.default_rng(1).normal(size=len(direction))
    method = DeltaMethod(np.arange(len(direction)), np.outer(direction, direction))
    monkeypatch.setattr(fit.uncertainty, "delta_method", lambda: method)
    population_nodes, n_hazard = (
        fit.frailty.predictor.population_nodes,
        fit.submodels[-1].positions.stop,
    )

    grids, integration_grid = {}, grid.integration_grid

    def first_grid(typical, clocks, *sizes):
        """Hold the grid, which otherwise follows the hazards."""
        return grids.setdefault(sizes, integration_grid(typical, clocks, *sizes))

    monkeypatch.setattr(grid, "integration_grid", first_grid)

    def estimates_at(parameters):
        for submodel in fit.submodels:
            monkeypatch.setattr(submodel, "parameters", parameters[submodel.positions])
        nodes = population_nodes(parameters[n_hazard:-1])
        monkeypatch.setattr(fit.frailty.predictor, "population_nodes", lambda: nodes)
        return results.predict(ROW, 2.5, alpha=0.999, **options)

    table = estimates_at(fit.parameters)
    found = (table["upper"] - table["lower"]) / (2 * stats.norm.isf(0.999 / 2))
    after, before = (estimates_at(fit.parameters + h * direction) for h in (0.01, -0.01))
    numerical = abs(after["estimate"] - before["estimate"]) / 0.02
    assert_allclose(found, numerical, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_curves_are_coherent_and_do_not_depend_on_the_other_times(timescale):
    fit, times = fitted(REVERSIBLE, timescale), np.r_[0, np.geomspace(1e-9, 20, 60)]
    rows = {"z1": [0, 1, 1], "z2": [-8, 0, 25]}
    curves = fit.predict_array(rows, times, extrapolate=True)
    assert_allclose(curves.sum(axis=1), 1, atol=1e-12)
    assert curves[:, :, 0].tolist() == [[1, 0, 0]] * 3
    assert curves.min() >= 0 and np.diff(curves[:, 2]).min() >= 0
    assert_allclose(fit.predict_array(rows, times[45]), curves[:, :, 45:46], atol=1e-12)


def test_rows_have_their_own_states_starts_and_missing_values():
    fit = fitted(terms=FRAILTY)
    rows = pd.DataFrame({"z1": 1, "z2": [0.8, np.nan, 0.8]}, ["a", "b", "c"])
    rows = rows.assign(now=["ill", "well", "well"], since=[0.5, 0, 1.0])
    with pytest.warns(DataWarning, match="missing"):
        table = fit.predict(rows, [2.0], state="now", start="since").set_index("row")
    assert table.loc["b", ["estimate", "lower", "upper"]].isna().all(axis=None)
    for label in "ac":
        alone = fit.predict(ROW, [2.0], state=rows.now[label], start=rows.since[label])
        assert_allclose(table.loc[label].iloc[:, 1:], alone.iloc[:, 2:])


def test_many_rows_get_the_curves_that_each_gets_alone():
    fit, rows = fitted(("relapse", "death")), simulated(("relapse", "death"))
    together = fit.predict(rows, [0.1, 3]).set_index("row").loc[:9].iloc[:, 1:]
    assert_allclose(together, fit.predict(rows[:10], [0.1, 3]).iloc[:, 2:], atol=1e-4)


def test_a_known_cluster_has_the_posterior_of_its_gamma_frailties():
    fit = fitted(("relapse", "death"), terms=FRAILTY)
    data = simulated(("relapse", "death"), "calendar", frailty_variance=0.5, shape=0.7, scale=2.5)
    members, variances = data[data["centre"] == 3], fit.variance_components()["estimate"]
    rng, survival = np.random.default_rng(1), np.ones(100_000)
    for name, variance in zip(fit, variances, strict=True):
        exposure = sum(
            increments(fit, name, [0, row["stop"]], row) for _, row in members.iterrows()
        )
        shape, rate = (
            1 / variance + (members["to"] == name.split()[-1]).sum(),
            1 / variance + exposure,
        )
        survival *= np.exp(
            -rng.gamma(shape, 1 / rate, len(survival)) * increments(fit, name, [0, 1])
        )
    found = fit.predict(ROW, 1, frailty="cluster").iloc[0]
    assert found["estimate"] == pytest.approx(survival.mean(), abs=1e-3)
    lower, upper = np.quantile(survival, [0.025, 0.975])
    assert 1 < (found["upper"] - found["lower"]) / (upper - lower) < 1.5
    unseen = fit.predict(ROW | {"centre": [99]}, 1, frailty="cluster")
    pd.testing.assert_frame_equal(unseen, fit.predict(ROW, 1))


def test_strata_offsets_and_terms_of_one_transition():
    data = simulated(("relapse", "death")).assign(shift=lambda rows: rows["z2"] / 3)
    fit = fit_of(data, "strata(z1) + offset(shift)", terms={"event-free -> death": "z2"})
    rows, times = pd.DataFrame({"z1": [0, 1], "z2": [1, -1], "shift": [0.5, 0]}), [1.0, 3.0]
    relapse, death = (
        fit[name].baseline(times, "cumulative_hazard")["estimate"].to_numpy().reshape(-1, 2)
        * np.exp(fit[name].linear_predictor(rows).to_numpy())[:, None]
        for name in fit
    )
    assert_allclose(fit.predict_array(rows, times)[:, 0], np.exp(-relapse - death), atol=1e-4)


def test_events_at_time_zero_count_unless_the_start_is_given():
    data = simulated(("relapse", "death")).copy()
    data.loc[data.index[data["to"] == "death"][:30], "stop"] = 0.0
    fit = msfrail("Surv(stop, to) ~ 1", data)
    assert fit.predict_array({"z1": [0]}, [0])[0, 2, 0] == pytest.approx(30 / 360, abs=0.01)
    assert fit.predict_array({"z1": [0]}, [0], start=0)[0, :, 0].tolist() == [1, 0, 0]
    assert fit.aalen_johansen(0)["estimate"].tolist() == pytest.approx([330 / 360, 0, 30 / 360])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": 9}, "extrapolate=True"),
        ({"times": 1, "start": 9}, "outside the follow-up"),
        ({"state": "dead"}, "nobody leaves 'dead'"),
        ({"state": "sick"}, "no state 'sick'"),
        ({"state": ["ill", "well"]}, "one for each"),
    ],
)
def test_bad_questions_are_refused(options, message):
    with pytest.raises(DataError, match=message):
        fitted().predict(ROW, **options)
