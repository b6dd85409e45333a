"""Every plot takes the user's labels."""

import inspect

import numpy as np
import pytest

import lpsfrailty
from lpsfrailty import lpsfrail, simulate

WORDS = {"stop": "Days", "treat": "Treatment", "id": "Child", "sex": "Sex", ("sex", "male"): "Boys"}


@pytest.fixture(scope="module")
def calendar():
    cgd = lpsfrailty.datasets.load_cgd()
    return lpsfrail("Surv(start, stop, status) ~ treat + strata(sex) + frailty(id)", cgd)


@pytest.mark.parametrize("name", [name for name in lpsfrailty.__all__ if name.endswith("Results")])
def test_every_plot_takes_labels(name):
    plots = inspect.getmembers(getattr(lpsfrailty, name), inspect.isfunction)
    plots = [plot for name, plot in plots if name.startswith("plot_")]
    assert plots
    for plot in plots:
        assert "labels" in inspect.signature(plot).parameters, plot.__name__


@pytest.mark.parametrize("key", ["stop", "time"])
@pytest.mark.parametrize("plot", ["plot_survival", "plot_expected_events", "plot_baseline"])
def test_the_time_column_labels_the_time_axis(calendar, plot, key):
    assert getattr(calendar, plot)(labels={key: "Days"}).get_xlabel() == "Days"
    assert getattr(calendar, plot)(labels={"treat": "Arm"}).get_xlabel() == "time (stop)"


def test_a_column_does_not_label_a_function_of_it(cgd):
    fit = lpsfrail("Surv(stop / 365, status) ~ treat", cgd)
    assert fit.plot_baseline(labels=WORDS).get_xlabel() == "time (stop / 365)"


def test_strata_and_residuals_are_labelled(calendar):
    legend = calendar.plot_baseline(labels=WORDS).get_legend()
    assert legend.get_title().get_text() == "Sex"
    assert [text.get_text() for text in legend.get_texts()] == ["Boys", "female"]
    panel = calendar.plot_diagnostics(labels=WORDS).axes[2]
    assert panel.get_xlabel() == "Days" and "Treatment" in panel.get_ylabel()


def test_a_random_slope_is_not_called_a_frailty():
    formula = "Surv(time, status) ~ z1 + (1 + z1 || id)"
    fit = lpsfrail(formula, simulate(12, 60, seed=1), distribution="lognormal")
    words = {"z1": "Drug", "id": "Centre", ("id", 3): "Third"}
    ax = fit.plot_frailties(term="z1 | id", labels=words)
    assert "hazard ratio (Drug | Centre)" in ax.get_xlabel().replace("\n", " ")
    assert "Third" in [label.get_text() for label in ax.get_yticklabels()]
    assert fit.plot_frailties(term="id").get_xlabel().startswith("Frailty")


def test_outlying_clusters_are_named_among_many():
    rng = np.random.default_rng(0)
    centre = np.repeat(np.arange(51), 30)
    rate = np.select([centre == 17, centre == 42], [8, 1 / 8], 1)
    data = {"time": rng.exponential(1 / rate), "status": np.ones(len(rate)), "centre": centre}
    fit = lpsfrail("Surv(time, status) ~ frailty(centre)", data)
    (note,) = fit.plot_frailties(labels={("centre", 17): "North"}).texts
    assert "above 1 where centre is North." in note.get_text()
    assert "below 1 where centre is 42." in note.get_text()
