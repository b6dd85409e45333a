"""The joint integral and likelihood, against brute force and numerical derivatives."""

import numpy as np
import pytest
from scipy import special, stats

from lpsfrailty import jointfrail, simulate_joint
from lpsfrailty._families import resolve_family
from lpsfrailty._frailty.powers.integral import EventCounts, PowerIntegral
from tests.joint.cases import baseline_at, first_only

RECORD = EventCounts(
    np.array([0, 0, 1, 5, 200, 200]),
    np.array([0, 1, 1, 0, 1, 0]),
    np.array([0.01, 3, 0.5, 2, 40, 300]),
    np.array([0.001, 0.02, 2, 0.3, 0.1, 5]),
)


def brute(name, v, power, record=RECORD):
    y = np.linspace(-130, 25, 31_001)
    density = (
        stats.norm(-v / 2, v**0.5) if name == "lognormal" else stats.loggamma(1 / v, np.log(v))
    )
    d, e, r, m = (column[:, None] for column in record)
    terms = density.logpdf(y) + (d + power * e) * y - r * np.exp(y) - m * np.exp(power * y)
    return special.logsumexp(terms, axis=1) + np.log(0.005)


@pytest.mark.parametrize("name", ["gamma", "lognormal"])
@pytest.mark.parametrize("v", [0.02, 0.7, 4.0])
@pytest.mark.parametrize("power", [-2, -0.5, 0, 1, 3])
def test_integral(name, v, power):
    def terms(scales):
        record = RECORD._replace(
            recurrent=RECORD.recurrent * (1 + scales[0]), terminal=RECORD.terminal * (1 + scales[1])
        )
        return PowerIntegral(
            resolve_family(name), v * (1 + scales[3]), power + scales[2]
        ).log_integrals(record)

    found = terms(np.zeros(4))
    assert found.value == pytest.approx(brute(name, v, power), abs=1e-6)
    units = np.column_stack([RECORD.recurrent, RECORD.terminal, np.ones(6), np.full(6, v)])
    for k, step in enumerate(1e-5 * np.eye(4)):
        up, down, close = terms(step), terms(-step), {"rel": 1e-4, "abs": 1e-4}
        slope = (up.value - down.value) / 2e-5
        assert found.gradient[:, k] * units[:, k] == pytest.approx(slope, **close)
        bend = (up.gradient - down.gradient) / 2e-5 * units
        assert found.hessian[:, k] * units * units[:, [k]] == pytest.approx(bend, **close)


@pytest.mark.parametrize("v", [15, 30])
def test_integral_whose_mode_is_far_out(v):
    power, recurrent, terminal = -0.1, 2.8, 6e-4
    y = np.arange(-200, 10, 0.02)
    terms = stats.loggamma(1 / v, loc=np.log(v)).logpdf(y) + power * y
    terms -= recurrent * np.exp(y) + terminal * np.exp(power * y)
    record = EventCounts(*np.array([[0.0], [1.0], [recurrent], [terminal]]))
    found = PowerIntegral(resolve_family("gamma"), v, power).log_integrals(record)
    assert found.value == pytest.approx(special.logsumexp(terms) + np.log(0.02), abs=1e-6)


def test_power_1_is_the_closed_form():
    gamma, (d, e, r, m) = resolve_family("gamma"), RECORD
    closed = gamma.log_derivative(d + e, r + m, 0.8).value
    assert PowerIntegral(gamma, 0.8, 1).log_integrals(RECORD).value == pytest.approx(
        closed, abs=1e-6
    )


@pytest.mark.parametrize("timescale", ["calendar", "gap"])
def test_the_likelihood_is_that_of_the_reported_curves(timescale):
    data = simulate_joint(80, power=0.5, timescale=timescale, seed=4)
    fit = jointfrail(
        "Surv(start, stop, event) ~ z1 + frailty(id)",
        data,
        terminal="death ~ z2",
        timescale=timescale,
        power=-0.7,
    )
    total, sums, origin = 0.0, [], data["start"] * (timescale == "gap")
    for part, event, x, zero in (
        (fit.recurrent, data["event"], data["z1"], origin),
        (fit.terminal, data["death"], data["z2"], 0),
    ):
        start, stop, risk = (
            data["start"] - zero,
            data["stop"] - zero,
            np.exp(x * part.params.iloc[0]),
        )
        total += np.log(baseline_at(part, stop, "hazard") * risk)[event == 1].sum()
        before, after = (baseline_at(part, at, "cumulative_hazard") for at in (start, stop))
        hazard = risk * (after - before)
        sums += [own.groupby(data["id"]).sum().to_numpy() for own in (event, hazard)]
    record = EventCounts(sums[0], sums[2], sums[1], sums[3])
    total += brute("gamma", fit.frailty_variance, -0.7, record).sum()
    assert fit.llf == pytest.approx(total, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The power is not identified")
@pytest.mark.parametrize("recurs", [True, False])
def test_derivatives_with_strata_smooths_and_late_entry(recurs):
    data = simulate_joint(200, seed=1).query("id % 3 > 0 or stop > 0.5")
    data = data.assign(start=np.maximum(data["start"], 0.5 * (data["id"] % 3 == 0)), s=data.id % 2)
    fit = jointfrail(
        "Surv(start, stop, event) ~ z1 + pspline(z2) + frailty(id)",
        data if recurs else first_only(data),
        recurs=recurs,
        terminal="death ~ z1 * z2 + strata(s) + offset(z1 / 5)",
        left_truncated=True,
    )
    assert "Late entry" in fit.summary().as_text()
    likelihood = fit._fit.likelihood
    at = np.r_[fit._fit.parameters[:-2], 0.7, 0.6]
    step = 1e-5 * np.random.default_rng(0).normal(size=len(at))
    here, up, down = (likelihood.expand(x) for x in (at, at + step, at - step))
    assert here.gradient @ step == pytest.approx((up.value - down.value) / 2, rel=1e-4)
    assert here.hessian @ step == pytest.approx((up.gradient - down.gradient) / 2, abs=1e-7)
