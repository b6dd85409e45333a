"""What the figures show, and that it stays on the page."""

import numpy as np
import pytest
from matplotlib import pyplot

from lpsfrailty import DataError, FormulaError, coxfrail, datasets, lpsfrail, simulate

LONG = {"treat": "A $long$ name " * 6, "interferon": "Interferon gamma-1b by injection, weekly"}


@pytest.fixture(scope="module")
def fit():
    formula = "Surv(start, stop, status) ~ treat + sex + pspline(age) + frailty(id)"
    return lpsfrail(formula, datasets.load_cgd())


def texts(ax):
    return [text.get_text() for text in ax.texts]


def roomy(ax):
    """Whether all is on the page, and the plot itself is at least 2.5 inches wide."""
    ax.figure.canvas.draw()
    page, drawn = ax.figure.bbox.padded(1), ax.get_tightbbox()
    return all(page.contains(*xy) for xy in drawn.corners()) and ax.bbox.width > 2.5 * ax.figure.dpi


def test_numbers_at_risk_are_those_with_no_event_yet(fit, cgd):
    times, first = [0, 100, 219, 300], cgd[cgd["enum"] == 1]
    ax = fit.plot_survival(["treat", "sex"], at_risk=times, labels=LONG)
    groups = first.groupby(["treat", "sex"], observed=True)["stop"]
    expected = [str((stops >= time).sum()) for _, stops in groups for time in times]
    assert [text for text in texts(ax) if text.isdigit()] == expected
    assert "placebo, female" in texts(ax) and roomy(ax)
    ax = fit.plot_expected_events(at_risk=times)
    assert texts(ax)[2:] == [str((cgd.groupby("id")["stop"].max() >= t).sum()) for t in times]


def test_risk_is_the_complement_and_limits_come_on_request(fit):
    survival, risk = (fit.plot_survival("treat", kind=kind) for kind in ("survival", "risk"))
    assert len(survival.lines) == 4
    for one, other in zip(survival.lines, risk.lines, strict=True):
        np.testing.assert_allclose(one.get_ydata() + other.get_ydata(), 1)
    ax = fit.plot_survival("treat", km_limits=True, alpha=0.1)
    assert len(ax.lines) == 8 and ax.get_legend().get_texts()[-1].get_text() == "Its 90% limits"
    with pytest.raises(DataError, match="same label"):
        fit.plot_survival("sex", labels={"male": "x", "female": "x"})


def test_the_forest_has_numbers_references_and_a_tick_at_one(fit, cgd):
    ax = fit.plot_hazard_ratios(labels=LONG)
    assert "{:.2f} ({:.2f} to {:.2f})".format(*fit.hazard_ratios().iloc[0]) in texts(ax)
    assert texts(ax).count("1 (reference)") == 2 and roomy(ax)
    for term in ("age", "I(age * 1000)", "I(age / 40)", "I(age / 300)"):
        ticks = coxfrail(f"Surv(time, status) ~ {term}", cgd).plot_hazard_ratios().get_xticks()
        assert 1 in ticks and 2 <= len(ticks) <= 9


def test_effects_are_hazard_ratios_over_a_rug(fit, cgd):
    ax, curve = fit.plot_effect(), fit.effect()["estimate"]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.exp(curve))
    assert ax.get_yscale() == "log" and set(ax.lines[-1].get_xdata()) == set(cgd["age"])
    np.testing.assert_allclose(fit.plot_effect(kind="log_hazard_ratio").lines[0].get_ydata(), curve)
    spline = coxfrail("Surv(time, status) ~ ns(age, 2)", cgd)
    for one in (fit, spline):
        ages, drawn = one.plot_effect(reference=20).lines[0].get_data()
        np.testing.assert_allclose(drawn, one.contrast("age", [20, *ages])["hazard_ratio"])
    with pytest.raises(FormulaError, match="name a covariate"):
        coxfrail("Surv(time, status) ~ age", cgd).plot_effect()


def test_frailties_can_be_read_with_few_or_many_clusters():
    formula = "Surv(time, status) ~ z1 + frailty(id)"
    few = coxfrail(formula, simulate(10, 20, seed=1).astype({"id": float})).plot_frailties()
    assert all(label.get_text().isdigit() for label in few.get_yticklabels())
    many = coxfrail(formula, simulate(500, 2, seed=1)).plot_frailties()
    assert len(many.collections[0].get_segments()) == 100 and len(many.lines[0].get_xdata()) == 500


def test_schoenfeld_panels_have_a_band(fit):
    assert all(ax.collections for ax in fit.plot_diagnostics().axes[2:])


def test_four_groups_fit_a_journal_s_column(fit):
    figure, ax = pyplot.subplots(figsize=(3.5, 4.5), layout="constrained")
    fit.plot_survival(["treat", "sex"], at_risk=True, ax=ax)
    figure.canvas.draw()
    assert min(ax.bbox.size) > 1.5 * figure.dpi


def test_a_varying_effect_names_its_reference(cgd):
    ax = lpsfrail("Surv(time, status) ~ tvc(treat)", cgd).plot_effect(labels={"placebo": "none"})
    assert " ".join(ax.get_ylabel().split()) == "Hazard ratio of treat: interferon against none"
