"""``model.exog`` and ``model.model_spec``, as a user of statsmodels and formulaic expects them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic import ModelSpec, model_matrix

from lpsfrailty import (
    DataError,
    DataWarning,
    FormulaError,
    coxfrail,
    datasets,
    jointfrail,
    load,
    lpsfrail,
    simulate_joint,
)

LEFT = "Surv(time, status) ~ "
LUNG = datasets.load_lung().set_axis([f"r{k}" for k in range(228)])
TERMS = "C(sex) * center(age) + poly(karno, 2)"
DATA = LUNG.rename(columns={"ph.karno": "karno"}).dropna(subset=["karno", "inst"])


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_the_matrices_are_formulaic_s_without_the_intercept(fitter, tmp_path):
    fit = fitter(f"{LEFT} {TERMS} + frailty(inst)", DATA)
    fit.save(tmp_path / "fit")
    expected = model_matrix(TERMS, DATA)
    new = DATA[["sex", "age", "karno"]][5:9]
    expected_new = expected.model_spec.get_model_matrix(new).drop(columns="Intercept")
    for model in (fit.model, load(tmp_path / "fit").model):
        spec = model.model_spec
        assert isinstance(spec, ModelSpec)
        assert list(spec.column_names) == model.exog_names == list(expected.columns[1:])
        np.testing.assert_allclose(model.exog, expected.iloc[:, 1:], atol=1e-12)
        for found in (spec.get_model_matrix(new), model_matrix(spec, new)):
            pd.testing.assert_frame_equal(pd.DataFrame(found), expected_new, check_dtype=False)
            assert found.model_spec.column_names == spec.column_names


def test_the_spec_describes_terms_variables_and_contrasts():
    spec = coxfrail(LEFT + "factor(sex) * I(age^2) + ph.ecog", LUNG).model.model_spec
    assert spec.required_variables == {"sex", "age", "ph.ecog"}
    assert spec.variable_indices == {"sex": [0, 3], "age": [1, 3], "ph.ecog": [2]}
    assert spec.get_slice("ph.ecog") == slice(2, 3)
    assert [state.levels for state in spec.factor_contrasts.values()] == [[1, 2]]
    only = spec.subset("0 + ph.ecog").get_model_matrix(LUNG[:3])
    assert only.to_dict("list") == {"ph.ecog": [1, 0, 0]}


def test_special_terms_and_columns_that_were_left_out_are_not_in_it():
    terms = "age * strata(sex) + I(2 * age) + pspline(ph.karno) + offset(inst / 99)"
    with pytest.warns(DataWarning, match="Left out"):
        model = lpsfrail(LEFT + terms, LUNG).model
    found = model.model_spec.get_model_matrix({"age": [50, 60], "sex": [1, 2]})
    assert found.to_dict("list") == {"age": [50, 60], "age:strata(sex)[T.2]": [0, 60]}
    assert model.exog.shape == (226, 2)


def test_missing_values_and_outputs_follow_formulaic_s_options():
    spec = coxfrail(LEFT + "age + wt.loss", LUNG).model.model_spec
    new, expected = LUNG[:3], LUNG[["age", "wt.loss"]][1:3].to_numpy()
    assert list(spec.get_model_matrix(new).index) == ["r1", "r2"]
    np.testing.assert_array_equal(spec.get_model_matrix(new, output="numpy"), expected)
    np.testing.assert_array_equal(spec.get_model_matrix(new, output="sparse").toarray(), expected)
    assert spec.get_model_matrix(new, na_action="ignore").loc["r0"].isna().all()
    assert spec.get_model_matrix(new[:1]).shape == (0, 2)
    dropped = {2}
    assert list(spec.get_model_matrix(new, drop_rows=dropped).index) == ["r1"]
    assert dropped == {0, 2}
    with pytest.raises(DataError, match="'r0'"):
        spec.get_model_matrix(new, na_action="raise")


def test_a_model_without_covariates_has_no_columns():
    model = coxfrail(LEFT + "1", LUNG).model
    assert model.exog.shape == model.model_spec.get_model_matrix(LUNG).shape == (228, 0)


def test_exog_cannot_change_the_fit():
    with pytest.raises(ValueError, match="read-only"):
        coxfrail(LEFT + "age", LUNG).model.exog[0, 0] = 0


def test_each_part_of_a_joint_fit_has_its_own():
    data = simulate_joint(60, seed=1)
    fit = jointfrail(
        "Surv(start, stop, event) ~ z1 + z2 + frailty(id)", data, terminal="death ~ I(z2^2)"
    )
    expected = data[["z1", "z2"]], data[["z2"]] ** 2
    for part, columns in zip((fit.recurrent, fit.terminal), expected, strict=True):
        np.testing.assert_allclose(part.model.exog, columns)
        np.testing.assert_allclose(part.model.model_spec.get_model_matrix(data), columns)


@pytest.mark.parametrize("contrasts", ["g", "C(g, contr.sum)"])
def test_any_name_of_a_column_or_a_level_reaches_the_matrix(contrasts):
    data = LUNG.assign(g=np.resize(["A", "__b", "{c}"], 228), **{"1": LUNG["age"]})
    model = coxfrail(f"{LEFT} `1` + {contrasts}", data).model
    assert model.exog.shape == (228, 3) and any("__b]" in name for name in model.exog_names)
    np.testing.assert_array_equal(model.exog[:, 0], LUNG["age"])


def test_a_spec_is_not_differentiated_nor_given_another_formula():
    spec = coxfrail(LEFT + "age * sex", LUNG).model.model_spec
    with pytest.raises(FormulaError, match="cannot be differentiated"):
        spec.differentiate("age")
    with pytest.raises(FormulaError, match="only the fitted terms"):
        spec.update(formula=spec.formula.differentiate("age")).get_model_matrix(LUNG)


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
def test_a_matrix_pickles_with_a_spec_that_still_codes_new_data(fitter):
    terms = f"{TERMS} + cut(inst, c(0, 10, 40)) + frailty(inst)"
    matrix = fitter(LEFT + terms, DATA).model.model_spec.get_model_matrix(DATA[:4])
    again = pickle.loads(pickle.dumps(matrix))
    np.testing.assert_array_equal(again, matrix)
    np.testing.assert_array_equal(again.model_spec.get_model_matrix(DATA[:4]), matrix)
