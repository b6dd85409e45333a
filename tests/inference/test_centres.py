"""Each centre's own hazard ratio, its observed and expected events, and their plots."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from lpsfrailty import DataError, DataWarning, FormulaError, coxfrail, datasets, lpsfrail
from tests.benchmarks.centres import FORMULA, trial

FROM_R = Path(__file__).parents[1] / "reference" / "centres.json"


@pytest.fixture(scope="module")
def data():
    return trial(12, 0.6, 0)[0]


@pytest.fixture(scope="module")
def slopes(data):
    return lpsfrail(FORMULA, data)


@pytest.fixture(scope="module")
def shared(data):
    return lpsfrail("Surv(time, status) ~ treat + frailty(centre)", data)


@pytest.mark.parametrize("term", ["frailty(inst)", "cluster(inst)"])
@pytest.mark.parametrize(("fitter", "tolerance"), [(coxfrail, 1e-6), (lpsfrail, 0.05)])
@pytest.mark.filterwarnings("ignore:There are only 18 clusters")
def test_ratios_are_those_of_coxph_without_the_frailty(fitter, tolerance, term):
    """A smooth baseline departs from Breslow's steps over a small institution's few rows."""
    lung = datasets.load_lung().dropna(subset="inst")
    found = fitter(f"Surv(time, status) ~ age + sex + {term}", lung).observed_expected()
    expected = pd.read_json(FROM_R).set_index("inst")
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found[expected.columns], expected, rtol=tolerance)


@pytest.mark.parametrize("model", ["shared", "slopes"])
def test_expected_events_are_cumulative_hazards_at_a_frailty_of_one(data, model, request):
    fit = request.getfixturevalue(model)
    plain = lpsfrail("Surv(time, status) ~ treat", data, smoothing=fit.smoothing)
    own = data.query("centre == 3").sort_values("time")
    for reference, source in (("fit", fit), ("cohort", plain)):
        hazards = source.predict_array(
            own, own["time"], kind="cumulative_hazard", frailty="conditional"
        )
        found = fit.observed_expected(reference=reference).loc[3]
        assert found["expected"] == pytest.approx(hazards.trace(), rel=1e-4)
        assert found["observed"] == own["status"].sum()


def test_the_cox_models_expected_events_leave_out_a_large_frailty(data):
    plain = coxfrail("Surv(time, status) ~ treat", data)
    expected = (data["status"] - plain.residuals()).groupby(data["centre"]).sum()
    found = coxfrail("Surv(time, status) ~ treat + frailty(centre)", data).observed_expected()
    np.testing.assert_allclose(found["expected"], expected, rtol=1e-6)


def test_a_funnel_has_poisson_and_negative_binomial_limits_and_names_its_outliers(shared):
    table, size = shared.observed_expected(reference="fit"), 1 / shared.frailty_variance
    names = {centre: f"${centre} hospital" for centre in table.index}
    ax = shared.plot_funnel(reference="fit", labels=names, ax=Figure().add_subplot())
    curves = [line.get_xydata() for line in ax.lines[1:5]]
    mean = curves[0][:, 0]
    counts = stats.poisson(mean), stats.nbinom(size, size / (size + mean))
    quantiles = [count.ppf(level) for count in counts for level in (0.025, 0.975)]
    for curve, quantile in zip(curves, quantiles, strict=True):
        np.testing.assert_allclose(curve[:, 1] * mean, quantile, atol=0.6)
    count = stats.poisson(table["expected"])
    mid_p = count.cdf(table["observed"]) - count.pmf(table["observed"]) / 2
    outliers = table.index[np.minimum(mid_p, 1 - mid_p) < 0.025]
    assert len(outliers) > 1
    assert {text.get_text() for text in ax.texts} == {rf"\{names[k]}" for k in outliers}


def test_a_centres_ratio_adds_its_own_slope(slopes):
    table = slopes.contrast("treat", by="centre")
    own = slopes.params["treat"] + slopes.random_effects("treat | centre")["estimate"]
    np.testing.assert_allclose(np.log(table["hazard_ratio"]), own)
    truth = trial(12, 0.6, 0)[1]
    assert np.sum((table["lower"] < truth) & (truth < table["upper"])) >= 10
    assert np.corrcoef(np.log(truth), own)[0, 1] > 0.7
    ax = slopes.plot_contrast("treat", by="centre", ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[1].get_xdata(), table["hazard_ratio"])
    labels = [label.get_text().strip() for label in ax.get_yticklabels()]
    assert labels[:2] == ["treat: 1 against 0", "centre 0"]
    with pytest.warns(DataWarning, match="no group"):
        assert np.isnan(slopes.contrast("treat", at={"centre": 99})["hazard_ratio"].item())


def test_without_a_slope_every_centre_gets_the_mean_ratio_and_a_warning(shared):
    with pytest.warns(DataWarning, match=r"\(1 \+ treat \| centre\)"):
        table = shared.contrast("treat", by="centre")
    np.testing.assert_allclose(table["hazard_ratio"], np.exp(shared.params["treat"]))


def test_bad_requests_are_refused_by_name(data, shared):
    with pytest.raises(FormulaError, match="no term 'ward'"):
        shared.observed_expected("ward")
    with pytest.raises(ValueError, match="reference"):
        shared.plot_funnel(reference="mean")
    with pytest.raises(ValueError, match="alpha"):
        shared.observed_expected(alpha=95)
    with pytest.raises(FormulaError, match="needs clusters"):
        coxfrail("Surv(time, status) ~ treat", data).observed_expected()
    with pytest.raises(DataError, match="cannot show 400 rows"):
        shared.plot_contrast("treat", list(range(401)))
