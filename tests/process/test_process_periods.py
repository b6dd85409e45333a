"""The periods of a changing frailty: rows pooled within them, and what they would miss."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import ConvergenceWarning, DataWarning, datasets, lpsfrail, simulate
from lpsfrailty._core.frailty_model import Grid
from lpsfrailty._core.scores import cluster_scores
from lpsfrailty._frailty.process import cells
from lpsfrailty._frailty.process.bursts import excess_ties
from lpsfrailty._frailty.process.periods import Periods
from lpsfrailty._prediction.process import posterior
from tests.process.studies import CHANGING, centres, recurrent

BY_CENTRE = "Surv(time, status) ~ z1 + z2 + tvc(frailty(id))"
ENTERING = "Surv(start, time, status) ~ z2 + tvc(frailty(id))"


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (BY_CENTRE + " + offset(z2 / 3)", {"weights": "count"}),
        (ENTERING + " + strata(z1)", {"left_truncated": True}),
        (ENTERING + " + tvc(z1)", {}),
    ],
)
def test_pooled_rows_give_the_likelihood_of_rows_cut_one_by_one(monkeypatch, formula, options):
    data = simulate(6, 50, half_life=30, frailty_variance=0.6, censoring=0.3, seed=2)
    start = np.random.default_rng(0).uniform(-10, 25, len(data)).clip(0)
    data = data.assign(start=start, count=2 - data["status"]).query("start < time")
    results = lpsfrail(formula, data, **options)
    fit = results._fit
    at = np.append(fit.parameters[:-2], [0.9, 0.5])
    found = []
    for saving in (0, np.inf):
        monkeypatch.setattr(cells, "_LEAST_SAVING", saving)
        likelihood = fit.specification.likelihood([fit.submodels[0].structure])
        likelihood = likelihood.on_grid(Grid(40, 12))
        whole, (terms,) = likelihood.expand(at), likelihood.batch_terms(at)
        scores = np.vstack([each for _, each in cluster_scores(likelihood, at)])
        expected = np.concatenate(likelihood.counts(at)[0][1])
        monkeypatch.setattr(posterior, "_LARGE_CLUSTER", saving)
        paths = results.random_effects(times=[1, 30, data["time"].max()]).to_numpy()
        found.append([whole.value, whole.gradient, whole.hessian, scores, expected, paths])
        found[-1] += terms.by_row
    for pooled, cut in zip(*found, strict=True):
        assert pooled == pytest.approx(cut, rel=1e-6, abs=1e-5)


def test_the_work_for_centres_is_in_their_rows_plus_their_periods():
    fit = lpsfrail(BY_CENTRE, centres())._fit
    hazard = fit.submodels[0].hazard
    periods = Periods.of(hazard.rows, hazard.structure.clock, 256)
    batches = cells.CellHazards(hazard, periods, 1.0).evaluate(fit.parameters[:-2])
    assert sum(len(at_risk.by_span) for _, at_risk, _ in batches) <= len(centres()) + 12 * 256


def echoes():
    """Regular events, of which a few are echoed so soon that 16 or 32 periods show no excess."""
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(60):
        times = (np.arange(4) + rng.uniform(0.02, 0.98, 4)) * 2.5
        echoed = times[rng.random(4) < 0.05]
        stops = np.sort(np.r_[times, echoed + 0.004, 10])
        columns = {"start": np.r_[0, stops[:-1]], "stop": stops, "event": 1 * (stops < 10)}
        rows.append(pd.DataFrame(columns).assign(id=subject, z1=subject % 2, z2=rng.normal()))
    return pd.concat(rows, ignore_index=True)


def test_bursts_are_found_where_two_coarse_grids_agree_on_no_frailty():
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        fit = lpsfrail(CHANGING, echoes())
    assert not fit.converged
    assert fit._fit.frailty_parameter > 0.5
    assert fit._fit.frailty.rate.value > 1 / 0.05


@pytest.mark.parametrize("repeat_rows", [False, True])
def test_events_that_are_counted_twice_stop_the_refinement_at_once(repeat_rows):
    data = centres().assign(count=1 + np.arange(len(centres())) % 2)
    if repeat_rows:
        data = data.loc[data.index.repeat(data["count"])].assign(count=1)
    with pytest.warns(ConvergenceWarning, match="at the same time as another in their cluster"):
        fit = lpsfrail(BY_CENTRE, data, weights="count")
    assert len(fit._fit.frailty.periods) == 16
    assert "Converged: NO" in " ".join(str(fit.summary()).split())


def test_a_few_pairs_that_fail_together_are_not_taken_for_bursts():
    eyes = datasets.load_retinopathy()
    fit = lpsfrail("Surv(time, status) ~ treat + tvc(frailty(id))", eyes)
    assert fit.converged
    variances, weights = fit._fit.frailty.variance_posterior
    assert weights[variances > fit.variance_components().loc["id", "upper"]].sum() < 0.05


def test_ties_from_rounding_are_not_taken_for_duplicates():
    rows = lpsfrail(BY_CENTRE, centres())._fit.design.rows
    for unit in (0.1, 1, 10):
        assert not excess_ties(replace(rows, stop=np.ceil(rows.stop / unit)))


def test_one_late_event_gets_a_warning():
    late = recurrent().head(1).assign(id=-1, stop=9 * recurrent()["stop"].max(), event=1)
    with pytest.warns(DataWarning, match="far beyond the others"):
        lpsfrail(CHANGING, pd.concat([recurrent(), late], ignore_index=True))


@pytest.mark.parametrize("split", [False, True])
def test_gap_times_that_are_written_as_intervals_get_a_warning(split):
    data = recurrent().assign(stop=lambda rows: rows["stop"] - rows["start"], start=0.0)
    if split:
        halves = [data.assign(stop=data["stop"] / 2, event=0), data.assign(start=data["stop"] / 2)]
        data = pd.concat(halves).sort_index(kind="stable").reset_index(drop=True)
    with pytest.warns(DataWarning) as caught:
        lpsfrail(CHANGING, data)
    assert any("starts the same path again" in str(each.message) for each in caught)
