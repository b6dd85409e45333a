"""A fit with periods opens under any pandas, though version 2.2 renamed their frequencies."""

import zipfile

import pandas as pd
import pytest

from lpsfrailty import coxfrail, load, simulate

DATA = simulate(30, 4, seed=1)
FREQUENCIES = [
    (pd.offsets.YearEnd(), "A-DEC", "Y-DEC"),
    (pd.offsets.YearEnd(2, month=6), "2A-JUN", "2Y-JUN"),
    (pd.offsets.Hour(6), "6H", "6h"),
    (pd.offsets.Minute(), "T", "min"),
    (pd.offsets.Second(), "S", "s"),
    (pd.offsets.Milli(), "L", "ms"),
    (pd.offsets.Micro(), "U", "us"),
    (pd.offsets.Nano(), "N", "ns"),
]


def respell(path, target, installed, other):
    """Copy a saved fit as it would be had pandas spelt the frequency in the other way."""
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(target, "w") as copy:
        for name in source.namelist():
            content = source.read(name)
            if name == "state.json":
                for form in ('"{}"', "period[{}]"):
                    assert form.format(installed).encode() in content
                    content = content.replace(
                        form.format(installed).encode(), form.format(other).encode()
                    )
            copy.writestr(name, content)


@pytest.mark.parametrize(("offset", "old", "new"), FREQUENCIES)
def test_either_spelling_of_a_frequency_opens(offset, old, new, tmp_path):
    periods = pd.period_range("2020-01-01", periods=3, freq=offset)[DATA["id"] % 3]
    data = DATA.assign(period=periods).set_axis(periods)
    fit = coxfrail("Surv(time, status) ~ z1 + factor(period)", data)
    fit.save(tmp_path / "fit")
    other = {old: new, new: old}[periods.freqstr]
    respell(tmp_path / "fit", tmp_path / "other", periods.freqstr, other)
    opened = load(tmp_path / "other")
    pd.testing.assert_series_equal(opened.linear_predictor(), fit.linear_predictor())
    pd.testing.assert_frame_equal(opened.predict(data, 60), fit.predict(data, 60))
