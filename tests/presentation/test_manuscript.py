"""The manuscript's table, and the layout of every report."""

import csv
import io
import re
import shutil
import subprocess

import numpy as np
import pytest

from lpsfrailty import DataWarning, coxfrail, datasets, hazard_ratio_table, load, lpsfrail, simulate
from lpsfrailty._reporting.formatting import format_interval

LONG = "relevel(Treat, ref='Others') * relevel(type, ref='juvenile') + I(height * 100) + factor(k)"
WORDS = {"Treat": "=Arm <b> & $50% " + "very " * 20, ("k", 1): "x" * 120, "Laser": r"\laser_{1}"}


def cox(terms, **columns):
    return coxfrail(f"Surv(time, status) ~ {terms}", datasets.load_cgd().assign(**columns))


@pytest.fixture(scope="module")
def long():
    return cox(
        LONG + " + frailty(id)",
        Treat=lambda d: np.where(d["treat"] == "placebo", "Others", "Laser"),
        type=lambda d: np.where(d["age"] > 12, "adult", "juvenile"),
        k=lambda d: d["id"] % 3.0,
    )


def test_the_table_has_plain_names_references_counts_and_the_frailty(cgd, cgd_fit):
    table = hazard_ratio_table(cgd_fit, labels={"treat": "Arm", ("sex", "male"): "Boys"}).table
    counts = cgd.groupby("treat", observed=True)["status"].agg(["sum", "size"])
    ratio, variance = cgd_fit.hazard_ratios().iloc[0], cgd_fit.frailty_summary().iloc[0]
    assert table.index[:5].tolist() == ["Arm", "  placebo", "  interferon", "sex", "  Boys"]
    assert table.iloc[1].tolist() == ["{}/{}".format(*counts.iloc[0]), "1 (reference)", ""]
    assert table.iloc[2, 1] == "{:.2f} ({:.2f} to {:.2f})".format(*ratio)
    assert table.loc["Frailty variance"].iloc[1] == "{:.2f} ({:.2f} to {:.2f})".format(*variance)
    assert table.iloc[-3:, 1].tolist() == ["203", "76", "128"]


def test_models_share_a_row_only_against_the_same_reference():
    fits = cox("hos.cat"), cox("factor(hos.cat) + age"), cox("relevel(hos.cat, 'US:other')")
    table = hazard_ratio_table(*fits, model_names=list("abc"), digits=3).table
    cells = table.xs("HR (95% CI)", axis=1, level=1)
    assert (cells.loc["  Europe:other"] != "").to_numpy().tolist() == [[1, 1, 0], [0, 0, 1]]
    assert cells.loc["age", "b"].startswith(f"{np.exp(fits[1].params['age']):.3f} (")


def test_counts_stand_under_each_model_if_they_differ():
    fewer = cox("treat + x", x=lambda d: d["age"].where(d["age"] > 5))
    table = hazard_ratio_table(cox("treat"), fewer).table
    assert table.xs("Events/N", axis=1, level=1).loc["  placebo"].nunique() == 2


def test_a_basis_is_one_row_and_other_contrasts_have_no_reference():
    fit = cox("ns(age, 3) + C(hos.cat, contr.sum)")
    table = hazard_ratio_table(fit).table
    p = fit.wald_test_terms().table["pvalue"].iloc[0]
    assert table.loc["age"].tolist() == ["non-linear", f"{p:.3f}"]
    assert "1 (reference)" not in str(table) and "Reference" not in str(fit.summary())


@pytest.mark.parametrize("name", ["study arm", "arm: (it's", "a:b"])
def test_any_column_name_keeps_its_reference(name):
    fit = cox(f"`{name}` * sex", **{name: lambda d: d["treat"]})
    assert hazard_ratio_table(fit).table.index[:2].tolist() == [name, "  placebo"]
    assert f"Reference: {name} = placebo; sex = male" in str(fit.summary())


def test_a_multilevel_fit_has_each_variance(cgd):
    fit = lpsfrail("Surv(time, status) ~ treat + (1 | center/id)", cgd)
    cells = hazard_ratio_table(fit).table["HR (95% CI)"]
    variance = fit.variance_components().loc["center:id"]
    assert cells["Variance of center:id (gamma)"] == "{:.2f} ({:.2f} to {:.2f})".format(*variance)
    assert cells["Groups of center"] == str(cgd["center"].nunique())
    np.testing.assert_allclose(fit.contrast("treat"), fit.hazard_ratios())


def test_rounding_hides_no_estimate():
    assert format_interval([0.99987, 0.99942, 1.00033], 2) == "0.9999 (0.9994 to 1.0003)"
    assert format_interval([0.02, 0.001, np.inf], 2) == "0.02 (0.00100 to inf)"


def test_a_lost_function_costs_no_reference(cgd, tmp_path):
    def decades(age):
        return age / 10

    fit = coxfrail("Surv(time, status) ~ treat + decades(age)", cgd)
    fit.save(tmp_path / "fit")
    again = (lambda: load(tmp_path / "fit"))()  # from where it is not defined
    assert str(hazard_ratio_table(again)) == str(hazard_ratio_table(fit))


def test_slips_are_named(cgd_fit):
    with pytest.warns(DataWarning, match="'traet'"):
        hazard_ratio_table(cgd_fit, labels={"traet": "Arm", "age": "Age"})
    with pytest.raises(TypeError, match="one by one"):
        hazard_ratio_table([cgd_fit])
    with pytest.raises(ValueError, match="model_names"):
        hazard_ratio_table(cgd_fit, cgd_fit, model_names=["a"])
    with pytest.raises(ValueError, match="digits"):
        cgd_fit.summary(digits=-1)


def test_long_names_are_made_plain_and_decimals_line_up(long):
    text = str(long.summary())
    assert "Treat[T.Laser]:type[T.adult]" in text and "k[T.1] " in text
    assert "Reference: Treat = Others; type = juvenile; k = 0" in text
    rows = [line for line in text.splitlines() if len(re.findall(r"\d\.\d", line)) == 6]
    points = {tuple(found.start() for found in re.finditer(r"\d\.\d", row)) for row in rows}
    assert len(rows) == len(long.params) and len(points) == 1


def test_digits_and_one_number_to_a_cell(cgd_fit):
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(cgd_fit.summary(digits=5).as_csv()))}
    assert rows["sex[T.female]"][0] == f"{cgd_fit.params.iloc[1]:.5f}"
    assert rows["variance"][0] == f"{cgd_fit.frailty_variance:.5f}"
    assert float(rows["Log-likelihood"][0]) == round(cgd_fit.llf, 2)
    assert float(rows["AIC"][0]) == round(cgd_fit.aic, 2)


@pytest.fixture(scope="module")
def reports(long, cgd_fit):
    names = ["<i>", "=2 " + "long " * 12, "$c_", "d"]
    tables = hazard_ratio_table(*[long] * 4, labels=WORDS, model_names=names)
    data = simulate(600, 2, seed=1).assign(k=np.arange(1200) % 60)
    many = coxfrail("Surv(time, status) ~ factor(k)", data)
    return [
        tables,
        long.summary(digits=4),
        cgd_fit.summary(),
        cgd_fit.compare_cox(),
        many.summary(),
    ]


def test_text_keeps_to_80_columns_and_labels_stay_text(reports):
    assert max(len(line) for report in reports for line in str(report).splitlines()) <= 80
    tables = reports[0]
    assert "<b>" not in tables.as_html() and "<i>" not in tables.as_html()
    assert not any(
        cell[:1] == "=" for row in csv.reader(io.StringIO(tables.as_csv())) for cell in row
    )
    assert r"\textbackslash{}laser" in tables.as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("points", [10, 11, 12])
def test_latex_fits_the_page(reports, tmp_path, points):
    body = "\n".join(report.as_latex() for report in reports)
    source = rf"\documentclass[{points}pt]{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "t.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "t.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).stdout
    assert b"t.log" in log and not re.findall(rb"(?m)^(?:!|Overfull).*", log)


def test_the_table_and_the_forest_say_where_a_main_effect_holds():
    fit = cox("treat * sex + treat * scale(age)")
    table = hazard_ratio_table(fit, labels={"scale(age)": "Age", "male": "a boy"})
    at = {"sex": "male", "age": datasets.load_cgd()["age"].mean()}
    expected = fit.contrast("treat", at=at).to_numpy()[0, :3]
    assert table.table.iloc[2, 1] == "{:.2f} ({:.2f} to {:.2f})".format(*expected)
    assert "treat is that where scale(age) is 0 and sex is a boy" in " ".join(str(table).split())
    assert "sex is male" in fit.plot_hazard_ratios().texts[-1].get_text()


@pytest.mark.parametrize("basis", ["ns(age, 3)", "poly(age, 2)"])
def test_an_effect_that_varies_along_a_basis_has_no_single_ratio(basis):
    table = hazard_ratio_table(cox(f"treat * {basis}")).table
    assert table.loc["  interferon"].tolist() == ["20/83", "varies with age", ""]


def test_labels_reach_the_rows_of_random_terms(cgd):
    fit = lpsfrail("Surv(time, status) ~ sex + (1 | id) + (0 + age | center)", cgd)
    rows = hazard_ratio_table(fit, labels={"age": "Age", "center": "Hospital"}).table.index
    assert {"Variance of Age | Hospital (normal)", "Groups of Hospital"} <= set(rows)
    fit = lpsfrail("Surv(time, status) ~ sex + (1 + sex || center)", cgd)
    rows = hazard_ratio_table(fit, labels={"sex": "Sex", ("sex", "female"): "Girls"}).table.index
    assert "Variance of Sex: Girls | center (normal)" in rows


@pytest.mark.parametrize("term", ["frailty(id)", "cluster(id)"])
def test_recurrent_events_are_set_beside_subjects_and_person_time(term):
    cgd = datasets.load_cgd()
    table = hazard_ratio_table(lpsfrail(f"Surv(start, stop, status) ~ treat + {term}", cgd))
    arm = cgd[cgd["treat"] == "placebo"]
    assert table.table.loc["  placebo", ["Events/N", "Person-time"]].tolist() == [
        f"{arm['status'].sum()}/{arm['id'].nunique()}",
        f"{(arm['stop'] - arm['start']).sum():,.0f}",
    ]
    assert "N counts subjects." in table.as_text()


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(start, stop, status) ~ treat + frailty(center)",
        "Surv(time, status) ~ treat + frailty(id)",
    ],
)
def test_rows_are_not_passed_off_as_subjects(formula):
    cgd = datasets.load_cgd()
    arm = cgd[cgd["treat"] == "placebo"]
    by_row = hazard_ratio_table(coxfrail(formula, cgd)).table
    by_subject = hazard_ratio_table(coxfrail(formula, cgd, subject="id")).table
    assert by_row.loc["  placebo", "Events/rows"] == f"{arm['status'].sum()}/{len(arm)}"
    assert by_subject.loc["  placebo", "Events/N"] == f"{arm['status'].sum()}/{arm['id'].nunique()}"


def test_each_variance_says_which_scale_it_is_on():
    data = simulate(30, 8, n_centres=10, centre_variance=0.3, slope_variance=0.3, seed=1)
    fit = lpsfrail("Surv(time, status) ~ z1 + frailty(id)", data, distribution="lognormal")
    for report in fit.summary(), fit.compare_cox():
        assert re.search(r"^variance of frailty ", report.as_text(), re.MULTILINE)
    assert "Variance of log frailty" in hazard_ratio_table(fit).table.index
    fit = lpsfrail("Surv(time, status) ~ z1 + (1 + z1 | centre) + frailty(id)", data)
    table = hazard_ratio_table(fit, labels={"centre": "Hospital"})
    assert "Correlation of the effects of Hospital" in table.table.index
    assert "on the log hazard. The gamma variance is that of the frailty" in table.as_markdown()
