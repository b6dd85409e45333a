"""The files of format 3 stand for users' own, and are never written again."""

import json

import numpy as np
import pytest

from lpsfrailty import load
from tests.helpers import ROOT
from tests.storage.saved_answers import answer

FOLDER = ROOT / "tests" / "fixtures" / "v3"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
CURVES = ("survival", "cluster_survival", "standardize", "forecast")


def has_correlation(fit):
    return fit.variance_components().index.str.startswith("correlation(").any()


@pytest.mark.filterwarnings("ignore::lpsfrailty.DataWarning")
@pytest.mark.parametrize("name", EXPECTED)
def test_version_3_files_give_the_answers_of_the_fits_that_were_saved(name):
    fit = load(FOLDER / name)
    for question, expected in EXPECTED[name].items():
        found = answer(fit, question)
        assert found["labels"] == expected["labels"], question
        if question == "random_effects" and has_correlation(fit):
            # The stored limits take the correlation as known. test_effect_limits.py checks these.
            expected = expected | {"limits": {}}
        if name == "joint_weights.fit" and question in CURVES:
            # The power's error now cancels in these limits, as test_single_events.py checks.
            expected = expected | {"limits": {}}
        # Profile limits among several levels are searched for to about 1e-3 in the likelihood.
        for kind, rtol, atol in (("estimates", 1e-5, 1e-7), ("limits", 1e-2, 1e-3)):
            for column, values in expected[kind].items():
                np.testing.assert_allclose(
                    found[kind][column], values, rtol, atol, err_msg=question
                )
