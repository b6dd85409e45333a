"""Robust errors over the top level, against leaving out each of its groups."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import DataError, FormulaError, lpsfrail, simulate
from lpsfrailty._core.scores import UnitScores
from tests.helpers import has_ordered_limits
from tests.laws import samples

BASE = "Surv(time, status) ~ z1 + z2 + "
DATA = simulate(120, 4, n_centres=30, centre_variance=0.5, slope_variance=0.5, seed=3)
# A slope's parameter is scaled by its covariate's size, which is then the same in any sample.
DATA["sign"] = 2 * DATA["z1"] - 1


@pytest.mark.parametrize(
    "terms", ["(1 | centre/id)", "(1 + sign | centre)", "frailty(id) + (1 + sign | centre)"]
)
def test_a_centre_s_score_is_what_a_second_copy_of_it_adds_to_the_gradient(terms):
    fit = lpsfrail(BASE + terms, DATA, cov_type="robust")._fit
    scores = UnitScores(fit.likelihood, [fit.sandwich], fit.parameters)
    by_centre = scores.times(np.eye(len(fit.parameters)))
    first = DATA[DATA["centre"] == 1].assign(centre=99, id=lambda rows: rows["id"] + 1000)
    doubled = lpsfrail(BASE + terms, pd.concat([DATA, first], ignore_index=True))._fit
    larger = doubled.specification.likelihood([fit.submodels[0].structure])
    added = larger.expand(fit.parameters).gradient - by_centre.sum(axis=0)
    assert by_centre[0] == pytest.approx(added, abs=1e-3)


def test_robust_errors_are_near_the_jackknife_s_when_a_slope_is_left_out():
    data = simulate(100, 8, n_centres=20, centre_variance=0.3, slope_variance=1, seed=1)
    formula = "Surv(time, status) ~ z1 + (1 | centre/id)"
    options = {"smoothing": 100, "n_splines": 8}
    left_out = [
        lpsfrail(formula, data[data["centre"] != k], **options).params["z1"] for k in range(1, 21)
    ]
    jackknife = np.sqrt(19 * np.var(left_out))
    robust = lpsfrail(formula, data, cov_type="robust", **options)
    assert robust.bse["z1"] == pytest.approx(jackknife, rel=0.1)
    assert lpsfrail(formula, data, **options).bse["z1"] < jackknife / 1.5


def test_a_robust_fit_reports_its_units_and_limits_for_each_variance():
    fit = lpsfrail(BASE + "(1 + z1 | centre)", DATA, cov_type="robust")
    assert has_ordered_limits(fit.variance_components())
    assert "clusters of centre" in " ".join(str(fit.summary()).split())
    named = lpsfrail(BASE + "(1 + z1 | centre) + cluster(centre)", DATA)
    assert named.bse.tolist() == pytest.approx(fit.bse.tolist(), rel=1e-3)


def test_units_that_random_effects_link_are_refused():
    with pytest.raises(FormulaError, match="need a top level"):
        crossed = "Surv(stop, status) ~ x + (1 | id) + (1 | surgeon)"
        lpsfrail(crossed, samples.centres(), cov_type="robust")
    with pytest.raises(DataError, match="divides rows that random effects link"):
        lpsfrail(BASE + "(1 | centre/id) + cluster(id)", DATA)
