"""What follows from a Cox fit, against R's survival and against direct calculation."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from lpsfrailty import FormulaError, coxfrail, datasets
from tests.helpers import ROOT, central_difference

FROM_R = json.loads((ROOT / "tests" / "reference" / "cox_curves.json").read_text())
PEOPLE = pd.DataFrame({"age": [55, 70], "sex": [2, 1], "ph.ecog": [0, 2]})
LIMITS = ["estimate", "lower", "upper"]
Z = stats.norm.ppf(0.975)


@pytest.fixture(scope="module")
def patients():
    """Make the rows of tests/reference/cox_curves.R."""
    lung = datasets.load_lung()[["time", "status", "age", "sex", "ph.ecog", "inst"]].dropna()
    return lung.assign(
        status=lung["status"] - 1,
        month=np.ceil(lung["time"] / 30),
        entry=np.floor(lung["time"] * (lung["age"] % 4) / 8),
    )


@pytest.fixture(scope="module", params=["efron", "breslow", "strata", "entry"])
def fit_and_r(request, patients):
    from_r = FROM_R[request.param]
    fit = coxfrail(from_r["formula"], patients, ties=from_r["ties"], subject=patients.index)
    return fit, from_r


@pytest.fixture(scope="module")
def kidney():
    return coxfrail("Surv(time, status) ~ age + sex + frailty(id)", datasets.load_catheter())


def test_restricted_means_are_those_of_survfit(fit_and_r):
    fit, from_r = fit_and_r
    np.testing.assert_allclose(
        fit.rmst(PEOPLE, from_r["horizon"])["estimate"], from_r["rmst"], 1e-6
    )


def test_quantiles_and_their_limits_are_those_of_survfit(fit_and_r):
    fit, from_r = fit_and_r
    expected = pd.DataFrame(from_r["quantiles"], dtype=float)
    np.testing.assert_array_equal(fit.predict_quantile(PEOPLE, [0.25, 0.5, 0.9])[LIMITS], expected)


@pytest.mark.parametrize("kind", ["survival", "rmst"])
def test_standardised_curves_are_the_means_of_survfit_s(fit_and_r, kind):
    fit, from_r = fit_and_r
    table = fit.standardize("ph.ecog", from_r["horizon"], values=[0, 2], kind=kind)
    np.testing.assert_allclose(table["estimate"], from_r[f"standardised_{kind}"], 1e-6)


def test_residuals_are_those_of_coxph(fit_and_r, patients):
    fit, from_r = fit_and_r
    for kind in ("martingale", "deviance"):
        np.testing.assert_allclose(fit.residuals(kind)[:30], from_r[kind], atol=1e-6)
    schoenfeld = fit.residuals("schoenfeld")
    times = patients.loc[schoenfeld.index, "month" if "month" in from_r["formula"] else "time"]
    np.testing.assert_allclose((schoenfeld**2).sum(), from_r["schoenfeld_squares"], 1e-6)
    np.testing.assert_allclose(times @ schoenfeld, from_r["schoenfeld_by_time"], 1e-5)


def test_checks_with_a_frailty_are_those_of_coxph(kidney):
    np.testing.assert_allclose(kidney.test_ph()["statistic"], FROM_R["frailty"]["zph"], 1e-4)
    np.testing.assert_allclose(kidney.residuals()[:30], FROM_R["frailty"]["martingale"], atol=1e-5)


def test_the_test_of_proportional_hazards_is_cox_zph(fit_and_r):
    fit, from_r = fit_and_r
    np.testing.assert_allclose(fit.test_ph(), pd.DataFrame(from_r["zph"]), 1e-5)


def errors_of(fit, **options):
    """Read the errors of a difference in survival, and of one in restricted means, off limits."""
    tables = (
        fit.standardize("sex", 365, kind=kind, **options).iloc[1] for kind in ("survival", "rmst")
    )
    return [(row["difference_upper"] - row["difference"]) / Z for row in tables]


def test_limits_are_the_delta_method_in_the_jumps_and_coefficients(patients):
    fit = coxfrail("Surv(time, status) ~ age + sex", patients, ties="breslow")
    x, time = patients[["age", "sex"]].to_numpy(float), patients["time"].to_numpy()
    times, deaths = np.unique(time[patients["status"] == 1], return_counts=True)
    widths = np.diff(np.minimum(np.r_[0, times, np.inf], 365))

    def quantities(parameters):
        """Breslow's jumps are the numbers of deaths over the sums of the risks."""
        beta, counts = parameters[:2], parameters[2:]
        hazard = np.r_[0, np.cumsum(counts / ((time >= times[:, None]) @ np.exp(x @ beta)))]
        men, women = (
            np.exp(-np.outer(np.exp(x[:, 0] * beta[0] + sex * beta[1]), hazard)).mean(axis=0)
            for sex in (1, 2)
        )
        one_man = np.exp(-np.exp(70 * beta[0] + beta[1]) * hazard) @ widths
        gap = women - men
        return np.array([gap[np.sum(times <= 365)], gap @ widths, special.logit(one_man / 365)])

    gradient = central_difference(quantities, np.r_[fit.params, deaths])
    by_beta, by_count = gradient[:, :2], gradient[:, 2:]
    errors = np.sqrt(
        np.diag(by_beta @ fit.cov_params().to_numpy() @ by_beta.T) + by_count**2 @ deaths
    )
    np.testing.assert_allclose(errors_of(fit), errors[:2], 1e-5)
    logits = special.logit(fit.rmst(PEOPLE, 365)[LIMITS].iloc[1] / 365)
    assert logits["upper"] - logits["estimate"] == pytest.approx(Z * errors[2], 1e-5)


@pytest.mark.filterwarnings("ignore:There are only 10 clusters")
def test_robust_limits_are_the_infinitesimal_jackknife(patients):
    formula, data = "Surv(time, status) ~ age + sex + cluster(site)", patients
    data = data.assign(site=np.arange(len(data)) % 10)

    def differences(weights):
        weighted = data.assign(w=weights[data["site"]])
        fit = coxfrail(formula, weighted, sampling_weights="w", ties="breslow")
        people = PEOPLE.assign(w=1)
        tables = (fit.standardize("sex", 365, newdata=people, kind=k) for k in ("survival", "rmst"))
        return np.array([table["difference"].iloc[1] for table in tables])

    influence = central_difference(differences, np.ones(10), 1e-2)
    found = errors_of(coxfrail(formula, data, ties="breslow"), newdata=PEOPLE)
    np.testing.assert_allclose(found, np.linalg.norm(influence, axis=1), 1e-3)


def test_an_average_over_the_frailty_is_its_laplace_transform(kidney):
    person, variance = {"age": [45], "sex": [1]}, kidney.frailty_variance
    given = kidney.predict(person, 30, kind="cumulative_hazard", frailty="conditional").iloc[0]
    hazard = np.log1p(variance * given["estimate"]) / variance
    slope = given["estimate"] / (1 + variance * given["estimate"]) / hazard
    margin = slope * np.log(given["upper"] / given["estimate"])
    found = kidney.standardize("sex", 30, values=[1], newdata=person)[LIMITS].iloc[0]
    np.testing.assert_allclose(found, np.exp(-hazard * np.exp([0, margin, -margin])), 1e-6)


def test_a_later_start_divides_the_curve_by_its_value_there(kidney):
    person, days = {"age": [45], "sex": [2]}, np.arange(30, 200)
    curve = kidney.predict_array(person, days)[0]
    later = curve / curve[0]
    np.testing.assert_allclose(kidney.predict_array(person, days, start=30)[0], later)
    assert kidney.rmst(person, 200, start=30)["estimate"][0] == pytest.approx(later.sum())
    assert kidney.predict_quantile(person, 0.3, start=30)["estimate"][0] == days[later <= 0.7][0]


def test_a_forecast_averages_over_the_gamma_posterior():
    cgd = datasets.load_cgd()
    fit = coxfrail("Surv(start, stop, status) ~ treat + frailty(id)", cgd)
    history = cgd[cgd["id"] == 14]
    past, later = fit.predict_array(
        history[:1], [history["stop"].max(), 400], kind="cumulative_hazard", frailty="conditional"
    )[0]
    precision = 1 / fit.frailty_variance
    posterior = stats.gamma(precision + history["status"].sum(), scale=1 / (precision + past))
    expected = posterior.expect(lambda frailty: np.exp(-frailty * (later - past)))
    assert fit.forecast(history, 400)["estimate"][0] == pytest.approx(expected, 1e-6)


def test_plots_draw_the_steps(kidney):
    for ax, table in (
        (kidney.plot_baseline(), lambda times: kidney.baseline(times)),
        (
            kidney.plot_survival(at={"sex": 2}, observed=False),
            lambda times: kidney.standardize("sex", times, values=[2]),
        ),
    ):
        (line,) = ax.lines
        assert line.get_drawstyle() == "steps-post"
        assert set(kidney.baseline()["time"]) <= set(line.get_xdata())
        np.testing.assert_allclose(line.get_ydata(), table(line.get_xdata())["estimate"])


def test_a_hazard_rate_is_refused_with_the_remedy(kidney):
    for ask in (kidney.predict, kidney.baseline, kidney.plot_baseline):
        with pytest.raises(FormulaError, match=r"step function.*lpsfrail\(\)"):
            ask(kind="hazard")
