"""The files of format 2 stand for users' own, and are never written again."""

import json

import numpy as np
import pytest

from lpsfrailty import load
from tests.helpers import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "v2"
NEW = {"z1": 1, "z2": 0.5, "trt": 1, "treat": "placebo", "sex": "male", "age": 12, "height": 140}


def answers(fit):
    ratios = fit.hazard_ratios()
    curve = fit.predict(NEW, 2 if hasattr(fit, "power") else 60)[["estimate", "lower", "upper"]]
    return {
        "names": list(map(str, ratios.index)),
        "ratios": ratios.to_numpy().tolist(),
        "survival": curve.to_numpy().tolist(),
    }


@pytest.mark.parametrize("name", ["smooth", "steps", "robust", "cox", "levels", "twins", "joint"])
def test_version_2_files_open_whole(name, known_lambdas):
    fit = load(FOLDER / f"{name}.fit")
    found, expected = (
        answers(fit),
        json.loads((FOLDER / "expected.json").read_text())[f"{name}.fit"],
    )
    assert found["names"] == expected["names"] and "Surv(" in str(fit.summary())
    columns = slice(None) if name in ("cox", "joint") else 0  # else the limits have widened
    for key in ("ratios", "survival"):
        tables = (np.array(each[key])[:, columns] for each in (found, expected))
        np.testing.assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize("name", ["smooth", "steps", "robust", "levels", "joint"])
def test_their_bands_widen_a_little_for_the_estimated_lambdas_and_variances(name):
    found = answers(load(FOLDER / f"{name}.fit"))["survival"]
    expected = json.loads((FOLDER / "expected.json").read_text())[f"{name}.fit"]["survival"]
    assert 1 < np.ptp(found) / np.ptp(expected) < 1.25
