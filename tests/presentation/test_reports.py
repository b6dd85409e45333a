"""Summaries, comparisons and plots, as a user sees them."""

import csv
import io
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

from lpsfrailty import DataWarning, LPSFrailty, coxfrail, lpsfrail, simulate
from tests.helpers import CGD, ROOT
from tests.scenarios import FORMULA

AWKWARD = ["<b>", "age<50", "50%_a&b", "a,b", "$x$", "=1+1", "_hidden", r"\x{^~}", "__a"]


@pytest.fixture(scope="module")
def awkward():
    data = simulate(30, 12, seed=1).rename(columns={"z2": "=1+1", "time": "$t^$"})
    data["g"] = np.resize(AWKWARD, len(data))
    data["id"] = [f"${k}^$" for k in data["id"]]
    return lpsfrail("Surv(`$t^$`, status) ~ `=1+1` + relevel(g, 'a,b') + frailty(id)", data)


def test_the_summary_says_it_all_on_one_screen(cgd_fit):
    text = cgd_fit.summary().as_text()
    ratio = " ".join(f"{value:.3f}" for value in cgd_fit.hazard_ratios().iloc[0])
    assert len(text.splitlines()) <= 25 and max(map(len, text.splitlines())) <= 80
    for phrase in [
        CGD,
        "203 used, 0 dropped",
        "76; event: status = 1",
        "128, of size 1 to 8",
        f"{cgd_fit.edf:.2f} effective df",
        "Converged: yes",
        f"{cgd_fit.params.iloc[0]:.3f} {cgd_fit.bse.iloc[0]:.3f} {ratio}",
        "allow for uncertainty in the variance",
        "variance {:.3f} {:.3f} {:.3f}".format(*cgd_fit.frailty_summary().iloc[0]),
        "Kendall's tau",
        "gamma (1 / variance)",
        f"likelihood ratio {cgd_fit.test_frailty().statistic:.2f}, p < 0.001",
        "conditional on the frailty",
        "approximate credible intervals",
    ]:
        assert phrase in " ".join(text.split())
    assert "lower 90%" in str(cgd_fit.summary(0.1))


def test_tiny_coefficients_keep_their_digits(cgd):
    fit = lpsfrail("Surv(time, status) ~ I(age * 1e6) + frailty(id)", cgd)
    line = next(line for line in str(fit.summary()).splitlines() if line.startswith("I(age"))
    assert f"{fit.params.iloc[0]:.2e}" in line and "0.000" not in line
    assert len(set(line.split()[-4:-1])) == 3


def test_tables_are_copies(cgd_fit):
    before = str(cgd_fit.summary())
    for table in (
        cgd_fit.params,
        cgd_fit.cov_params(),
        cgd_fit.frailty_summary(),
        cgd_fit.frailties(),
    ):
        table.iloc[:] = 0
    assert str(cgd_fit.summary()) == before and cgd_fit.frailties()["n_events"].sum() == 76


def test_two_steps_equal_one(cgd, cgd_fit):
    model = LPSFrailty.from_formula(CGD, cgd)
    fit = model.fit()
    assert fit.model is model and fit.params.equals(cgd_fit.params)


def test_text_stays_text_in_html(awkward):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(awkward.summary()._repr_html_())
    assert "b" not in tags and set(awkward.params.index) <= set(texts)
    assert len(awkward.params) == len(AWKWARD)


def test_text_stays_text_in_csv(awkward):
    rows = list(csv.reader(io.StringIO(awkward.summary().as_csv())))
    assert {"'=1+1", *awkward.params.index[1:]} <= {row[0] for row in rows}
    assert float(next(row for row in rows if row[0] == "'=1+1")[1]) == pytest.approx(
        awkward.params.iloc[0], abs=1e-3
    )


def test_text_stays_text_in_latex(awkward):
    text = awkward.summary().as_latex()
    for escaped in (
        r"\textless{}b\textgreater{}",
        r"50\%\_a\&b",
        r"\$x\$",
        r"\textbackslash{}x\{\textasciicircum{}",
    ):
        assert escaped in text


def test_text_stays_text_in_plots_and_the_style_is_untouched(awkward):
    style = dict(matplotlib.rcParams)
    survival = awkward.plot_survival("g", km=False)
    assert {
        text.get_text().replace(r"\$", "$") for text in survival.get_legend().get_texts()
    } == set(AWKWARD)
    for ax in (survival, awkward.plot_hazard_ratios(), awkward.plot_frailties()):
        ax.figure.canvas.draw()  # which fails on "$t^$" if that is read as mathematics
    assert dict(matplotlib.rcParams) == style


def test_the_survival_plot_draws_the_marginal_curve(cgd):
    fit = lpsfrail("Surv(time, status) ~ treat + frailty(id)", cgd)
    times, drawn = fit.plot_survival("treat").lines[0].get_data()
    np.testing.assert_allclose(drawn, fit.predict({"treat": "placebo"}, times)["estimate"])
    assert fit.plot_hazard_ratios().get_xscale() == "log"


def test_the_comparison_holds_both_fits(cgd, cgd_fit):
    comparison, cox = cgd_fit.compare_cox(ties="breslow"), coxfrail(CGD, cgd, ties="breslow")
    table = comparison.table
    np.testing.assert_allclose(table["cox"], [*cox.params, *cox.frailty_summary()["estimate"]])
    np.testing.assert_allclose(
        table["difference_se"][:2], (cgd_fit.params - cox.params) / cgd_fit.bse
    )
    assert comparison.cox.llf == cox.llf and "disagree" not in str(comparison)


def test_the_comparison_remarks_on_a_disagreement():
    """The paper's baseline cannot follow a hazard that is infinite at 0."""
    with pytest.warns(DataWarning, match="does not reproduce the events"):
        fit = lpsfrail(FORMULA, simulate(200, 5, shape=0.5, seed=1), method="paper")
    assert "more than half a standard error on z1" in " ".join(str(fit.compare_cox()).split())


def test_import_loads_neither_matplotlib_nor_statsmodels():
    code = "import sys, lpsfrailty; print({'matplotlib', 'statsmodels'} & set(sys.modules))"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert loaded.strip() == "set()"
