"""A status coded 1/2 means the same in new data as in the fit, also after saving."""

import pickle

import pandas as pd
import pytest

from lpsfrailty import DataError, lpsfrail
from tests.helpers import CGD
from tests.joint.cases import DATA, fitted


@pytest.fixture(params=["fresh", "reopened"])
def reopen(request):
    return lambda fit: fit if request.param == "fresh" else pickle.loads(pickle.dumps(fit))


def test_a_column_of_ones_is_censored_for_concordance(cgd, reopen):
    data = cgd.assign(status=cgd["status"] + 1)
    fit = reopen(lpsfrail(CGD, data))
    assert fit.concordance(data) == pytest.approx(fit.concordance())
    with pytest.raises(DataError, match="no events"):
        fit.concordance(data[data["status"] == 1])


def test_a_column_of_ones_is_alive_in_a_joint_forecast(reopen):
    history = pd.DataFrame({"id": "new", "start": [0], "stop": 1, "z1": 1, "event": 0, "death": 0})

    def plus_one(data):
        return data.assign(event=data["event"] + 1, death=data["death"] + 1)

    forecast = reopen(fitted(plus_one(DATA))).forecast(plus_one(history), [2])
    pd.testing.assert_frame_equal(forecast, fitted().forecast(history, [2]))


def test_only_clusters_are_counted_as_clusters(cgd, reopen):
    formula = "Surv(time, status) ~ treat"
    assert reopen(lpsfrail(f"{formula} + cluster(id)", cgd)).n_clusters == cgd["id"].nunique()
    assert reopen(lpsfrail(formula, cgd, cov_type="robust")).n_clusters == 0
