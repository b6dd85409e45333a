"""Rows that are predicted together share work, and get what each would get alone."""

import numpy as np
import pandas as pd
import pytest

from lpsfrailty import jointfrail, lpsfrail, simulate, simulate_joint

COLUMNS = ["estimate", "lower", "upper"]


def assert_together_as_alone(fit, rows, checked, times, **options):
    together = fit.predict(rows, times, **options)[COLUMNS].to_numpy().reshape(len(rows), -1)
    for k in checked:
        alone = fit.predict(rows[k : k + 1], times, **options)[COLUMNS].to_numpy().ravel()
        np.testing.assert_allclose(together[k], alone, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize("terms", ["tvc(z1) + z2", "z1 + tvc(z2)", "tvc(z1) + tvc(z2)"])
@pytest.mark.parametrize("stretch", [1, 3])  # 3 goes beyond the fitted values
def test_curves_under_tvc(terms, stretch):
    data = simulate(60, 5, seed=1)
    fit = lpsfrail(f"Surv(time, status) ~ {terms} + frailty(id)", data)
    rows = data[:40].assign(z2=stretch * data["z2"][:40])
    checked = [0, 1, rows["z2"].argmin(), rows["z2"].argmax()]
    assert_together_as_alone(fit, rows, checked, [30, 60], kind="cumulative_hazard")


@pytest.mark.parametrize("timescale", ["gap", "calendar"])
def test_counts_of_subjects_who_share_one_of_their_two_hazards(timescale):
    data = simulate_joint(80, timescale=timescale, seed=1)
    formula = "Surv(start, stop, event) ~ z1 + frailty(id)"
    fit = jointfrail(formula, data, terminal="death ~ z2", timescale=timescale)
    rows = pd.DataFrame({"z1": [0, 0, 1, 1], "z2": [-1.0, 1.0, -1.0, 1.0]})
    assert_together_as_alone(fit, rows, [1, 2, 3], [0.5, 2], kind="expected_events")
