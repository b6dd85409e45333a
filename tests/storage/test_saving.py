"""Saved fits open whole, in another process and in later versions."""

import datetime
import decimal
import io
import json
import pickle
import pickletools
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

import lpsfrailty
from lpsfrailty import DataError, FormulaError, coxfrail, load, lpsfrail
from tests.helpers import CGD, ROOT, saved_file

FIXTURES = ROOT / "tests" / "fixtures"
RICH = "Surv(time, status) ~ treat + bs(age, df=4) + center(height) + strata(sex) + frailty(id)"


def test_another_process_predicts_the_same(cgd, tmp_path):
    fit = lpsfrail(RICH + " + pspline(weight) + tvc(inherit)", cgd)
    fit.save(tmp_path / "fit")
    (tmp_path / "pickle").write_bytes(pickle.dumps(fit))
    code = """
import pathlib, pickle, sys, numpy, lpsfrailty
folder, rows = pathlib.Path(sys.argv[1]), lpsfrailty.datasets.load_cgd()[::20]
fits = lpsfrailty.load(folder / "fit"), pickle.loads((folder / "pickle").read_bytes())
numpy.save(folder / "found", [fit.predict(rows, [50, 200], frailty="cluster") for fit in fits])
"""
    subprocess.run([sys.executable, "-c", code, tmp_path], cwd=ROOT, check=True)
    for found in np.load(tmp_path / "found.npy"):
        np.testing.assert_allclose(
            found, fit.predict(cgd[::20], [50, 200], frailty="cluster"), rtol=1e-12
        )


def test_a_pickle_names_nothing_private(cgd_fit):
    names = [
        text for _, text, _ in pickletools.genops(pickle.dumps(cgd_fit)) if isinstance(text, str)
    ]
    assert names == ["lpsfrailty", "load", "_io", "BytesIO"]


@pytest.mark.parametrize("fitter", [lpsfrail, coxfrail])
@pytest.mark.parametrize(
    "label",
    [
        lambda k: f"p{k}",
        lambda k: 10**30 + k,
        lambda k: (k % 2, f"p{k}"),
        lambda k: datetime.date(2000 + k, 1, 1),
        lambda k: decimal.Decimal(k) / 4,
        lambda k: k if k % 2 else f"p{k}",
    ],
)
def test_labels_and_indexes_survive(cgd, fitter, label):
    data = cgd.assign(id=[label(k) for k in cgd["id"]], band=pd.cut(cgd["age"], [0, 10, 50]))
    data = data.set_index([pd.date_range("2020", periods=len(cgd), tz="UTC"), "center"])
    fit = fitter("Surv(time, status) ~ band + sex + frailty(id, treat)", data)
    again = pickle.loads(pickle.dumps(fit))
    assert type(again) is type(fit) and str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(again.frailties(), fit.frailties())
    pd.testing.assert_series_equal(
        again.linear_predictor(), fit.linear_predictor(), check_freq=False
    )
    pd.testing.assert_series_equal(again.linear_predictor(data), fit.linear_predictor(data))


def fit_with_a_local_function(data):
    knots = np.array([10.0, 20.0])

    def bent(x, at):
        return np.maximum(x - at[0], 0)

    assert bent(12, knots) == 2
    return lpsfrail(
        "Surv(time, status) ~ bent(age, knots) + np.log(height) + frailty(id)", data
    ), bent


def test_a_fit_opens_without_the_user_s_function(cgd, tmp_path):
    fit, function = fit_with_a_local_function(cgd)
    fit.save(path := tmp_path / "fit")
    again = load(path)
    pd.testing.assert_frame_equal(again.predict(times=100), fit.predict(times=100))
    with pytest.raises(FormulaError, match=r"bent\(\).*namespace"):
        again.predict(cgd, 100)
    again.save(path)
    pd.testing.assert_frame_equal(
        load(path, namespace={"bent": function}).predict(cgd, 100), fit.predict(cgd, 100)
    )
    with pytest.raises(FormulaError, match="has changed"):
        load(path, namespace={"bent": lambda x, at: x}).predict(cgd, 100)


def test_a_failed_save_leaves_the_good_file(cgd_fit, tmp_path, monkeypatch):
    def fail_after_one_member(file, *arguments, **options):
        if file.namelist():
            raise OSError("disk full")
        return open_member(file, *arguments, **options)

    cgd_fit.save(path := tmp_path / "fit")
    open_member = zipfile.ZipFile.open
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk full"):
        patch.setattr(zipfile.ZipFile, "open", fail_after_one_member)
        cgd_fit.save(path)
    assert list(tmp_path.iterdir()) == [path] and load(path).llf == cgd_fit.llf


def test_damage_is_reported_or_harmless(cgd_fit, tmp_path):
    cgd_fit.save(path := tmp_path / "fit")
    whole, refused = path.read_bytes(), 0
    for content in (b"", b"time,status\n", whole[:-30], pickle.dumps([1])):
        with pytest.raises(DataError, match="damaged"):
            load(io.BytesIO(content))
    for position in range(0, len(whole), len(whole) // 60):
        try:
            again = load(
                io.BytesIO(whole[:position] + bytes([whole[position] ^ 4]) + whole[position + 1 :])
            )
            assert again.baseline(100).equals(cgd_fit.baseline(100))
        except DataError:
            refused += 1
    assert refused > 40


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    with zipfile.ZipFile(tmp_path / "fit", "w") as file:
        file.writestr("state.json", json.dumps({"format": "lpsfrailty", "version": 99}))
    with pytest.raises(DataError, match=r"newer version.*Upgrade"):
        load(tmp_path / "fit")


@pytest.mark.parametrize("name", ["lps.fit", "interval.fit", "cox.fit", "paper.pickle"])
def test_version_1_files_open_whole(cgd, name):
    """These files stand for users' own, and are never written again."""
    path, expected = (
        FIXTURES / "v1" / name,
        json.loads((FIXTURES / "v1" / "expected.json").read_text())[name],
    )
    fit = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else load(path)
    assert fit.model.formula == expected["formula"] and expected["formula"][:20] in str(
        fit.summary()
    )
    np.testing.assert_allclose(
        fit.linear_predictor(cgd[:5]), expected["linear_predictor"], rtol=1e-9
    )
    np.testing.assert_allclose(fit.frailty_summary(), expected["frailty"], rtol=1e-3)
    if isinstance(fit, lpsfrailty.LPSFrailtyResults):
        found = fit.predict(cgd[:5], 100, frailty="cluster").to_numpy()
        stored = np.array(expected["predict"])
        # The stored limits took the cluster's frailty as known, as only the paper's still do.
        same = 5 if name == "paper.pickle" else 3
        # The stored values carry the error of a coarser rule of integration.
        np.testing.assert_allclose(found[:, :same], stored[:, :same], rtol=1e-5)
        assert np.all(np.diff(found[:, 3:]) >= np.diff(stored[:, 3:]) - 1e-9)


def test_a_version_1_file_keeps_the_intervals_that_it_was_saved_with():
    fit = load(FIXTURES / "v1" / "interval.fit")
    for found in (fit, pickle.loads(pickle.dumps(fit))):
        expected = [[-1.985753, -0.555759], [-1.276645, 0.112271]]
        np.testing.assert_allclose(found.conf_int(), expected, atol=1e-6)
        assert "use the normal distribution" in " ".join(str(found.summary()).split())


def test_only_the_columns_and_rows_used_are_saved(cgd, tmp_path):
    lpsfrail(CGD, cgd.assign(secret="Private name")).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as file:
        assert not any(b"Private name" in file.read(name) for name in file.namelist())


def rewritten(fit, name, change):
    stream = saved_file(fit)
    with zipfile.ZipFile(stream) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return result


@pytest.mark.parametrize(("shape", "kind"), [((10**13,), "<f8"), ((2**40, 2**40), "|b1")])
def test_an_array_that_declares_more_than_it_holds(cgd_fit, shape, kind):
    header = {"descr": kind, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    with pytest.raises(DataError, match=r"damaged.*declares the shape"):
        load(rewritten(cgd_fit, "0.npy", lambda _: stream.getvalue() + bytes(64)))


def test_an_index_that_declares_more_rows_than_there_are(cgd_fit):
    def lengthen(state):
        return state.replace(
            b'"index", {"range_index": [0, 203', b'"index", {"range_index": [0, 203000000000'
        )

    with pytest.raises(DataError, match="labels do not match"):
        load(rewritten(cgd_fit, "state.json", lengthen))
