"""The progress bar and Ctrl-C, by a clock that the tests control."""

import io
import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info
from tqdm import tqdm

import lpsfrailty
from lpsfrailty import anova, coxfrail, cross_validate, hazard_ratio_table, lpsfrail, simulate
from tests.helpers import CGD
from tests.scenarios import FORMULA

DATA = simulate(30, 4, seed=1)
QUESTIONS = {
    "summary": lambda fit: str(fit.summary()),
    "frailty_summary": lambda fit: fit.frailty_summary(),
    "conf_int": lambda fit: fit.conf_int(method="profile"),
    "frailties": lambda fit: fit.frailties(),
    "predict": lambda fit: fit.predict(DATA[:3], [20, 40]),
    "predict_quantile": lambda fit: fit.predict_quantile(DATA[:3], 0.3),
    "standardize": lambda fit: fit.standardize("z1", times=[20, 40]),
    "draws": lambda fit: fit.draws(50, seed=1),
    "validate": lambda fit: fit.validate(DATA, 40),
    "test_ph": lambda fit: fit.test_ph(),
    "plot_survival": lambda fit: plt.close(fit.plot_survival().figure),
    "hazard_ratio_table": lambda fit: str(hazard_ratio_table(fit)),
}


class Terminal(io.StringIO):
    def isatty(self):
        return True


def terminal(monkeypatch, seconds_per_step=10, stream=Terminal):
    """Replace the standard error stream, and the clock, which moves each time it is read."""
    clock = itertools.count(step=seconds_per_step)
    monkeypatch.setattr("lpsfrailty._progress.monotonic", clock.__next__)
    monkeypatch.setattr(sys, "stderr", stream())
    return sys.stderr


def interrupt_after(monkeypatch, n_steps):
    """Press Ctrl-C once, at a step of the bar; return the count of the steps."""
    steps = itertools.count()

    def update(*_):
        if next(steps) == n_steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", update)
    return steps


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
@pytest.mark.parametrize(
    ("progress", "seconds", "stream", "shown"),
    [
        ("auto", 10, Terminal, True),
        ("auto", 0, Terminal, False),
        ("auto", 10, io.StringIO, False),
        (True, 0, io.StringIO, True),
        (False, 10, Terminal, False),
    ],
)
def test_the_bar_shows_only_when_wanted(cgd, monkeypatch, fitter, progress, seconds, stream, shown):
    screen = terminal(monkeypatch, seconds, stream)
    fitter(CGD, cgd, progress=progress).summary()
    text = screen.getvalue()
    assert ("Fitting" in text, "summary" in text, bool(text)) == (shown, shown, shown)


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_slow_question_shows_one_bar_under_its_name(monkeypatch, name):
    fit = lpsfrail(FORMULA, DATA)
    screen = terminal(monkeypatch)
    QUESTIONS[name](fit)
    lines = [line for line in screen.getvalue().split("\r") if line.strip()]
    assert {line.split(":")[0] for line in lines} == {name}
    assert "\n" not in screen.getvalue()  # it is cleared, and leaves no line behind


def test_the_first_line_counts_the_time_before_the_bar_appeared(monkeypatch):
    fit = lpsfrail(FORMULA, DATA)
    screen = terminal(monkeypatch, seconds_per_step=70)
    fit.summary()
    first = screen.getvalue().split("\r")[1]
    assert first.startswith("summary") and "[01:1" in first


def test_anova_and_loaded_fits_show_the_bar(monkeypatch, tmp_path):
    small, large = (lpsfrail(each, DATA) for each in (FORMULA.replace(" + z2", ""), FORMULA))
    large.save(tmp_path / "large.fit")
    screen = terminal(monkeypatch)
    anova(small, large)
    lpsfrailty.load(tmp_path / "large.fit").summary()
    assert "anova" in screen.getvalue()
    assert "summary" in screen.getvalue()


def test_the_bar_of_folds_shows_during_the_first_and_counts_only_folds(monkeypatch):
    screen = terminal(monkeypatch)
    cross_validate(FORMULA, DATA, 40, folds=2, seed=1, progress=True)
    text = screen.getvalue()
    assert "0/2" in text
    assert "2/2" in text.split("\r")[-1]
    assert "Fitting" not in text


def test_each_thread_has_its_own_option(monkeypatch):
    quiet = lpsfrail(FORMULA, DATA, progress=False)
    loud = lpsfrail(FORMULA, DATA)
    for fit in (quiet, loud):  # before Python 3.12, one thread at a time fills a cached property
        fit.validate(DATA, 40)
        fit.concordance()
    screen = terminal(monkeypatch)
    steps = itertools.count()

    def meanwhile(*_):
        if next(steps) == 0:
            with ThreadPoolExecutor(1) as executor:
                executor.submit(quiet.validate, DATA, 40).result()
                executor.submit(loud.concordance).result()

    monkeypatch.setattr(tqdm, "update", meanwhile)
    loud.summary()
    assert "concordance" in screen.getvalue()
    assert "validate" not in screen.getvalue()


def test_ctrl_c_in_a_fit_leaves_nothing_behind(cgd, monkeypatch):
    def interrupt(*_):
        assert all(
            pool["num_threads"] == 1 for pool in threadpool_info() if pool["user_api"] == "blas"
        )
        raise KeyboardInterrupt

    before = threadpool_info(), np.geterr()
    monkeypatch.setattr(tqdm, "update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        lpsfrail(CGD, cgd, progress=True)
    assert (threadpool_info(), np.geterr()) == before
    assert lpsfrail(CGD, cgd).converged  # the interrupted bar is no longer the current one


@pytest.mark.parametrize(
    ("fitter", "name"),
    [(lpsfrail, name) for name in ("summary", "conf_int", "frailties", "predict", "draws")]
    + [(coxfrail, "summary"), (coxfrail, "predict_quantile")],
)
def test_asking_again_after_ctrl_c_gives_the_same_answer(monkeypatch, fitter, name):
    whole, *others = (fitter(FORMULA, DATA) for _ in range(4))
    terminal(monkeypatch)
    steps = interrupt_after(monkeypatch, -1)
    expected = QUESTIONS[name](whole)
    n_steps = next(steps)
    for fit, step in zip(others, (0, n_steps // 2, n_steps - 1), strict=True):
        interrupt_after(monkeypatch, step)
        with pytest.raises(KeyboardInterrupt):
            QUESTIONS[name](fit)
        found = QUESTIONS[name](fit)
        if isinstance(found, str):
            assert found == expected
        else:
            pd.testing.assert_frame_equal(found, expected, check_exact=True)
