"""Whatever saves, opens whole: labels, indexes and the formula's constants."""

import collections
import dataclasses
import datetime
import decimal
import enum
import fractions
import json
import pickle
import types

import numpy as np
import pandas as pd
import pyarrow
import pytest

from lpsfrailty import DataError, coxfrail, load, lpsfrail
from lpsfrailty._io import values
from tests.helpers import saved_file


class Arm(enum.Enum):
    SECOND, FIRST = "b", "a"


def enums():
    """Local classes cannot be found again, so they come back as stand-ins."""
    members = {"LOW": 1, "HIGH": 2}
    texts = enum.Enum("Texts", {"LOW": "z", "HIGH": "a"}, type=str)
    return [Arm, texts, enum.Enum("Plain", members), enum.IntEnum("Whole", members)]


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("kind", enums(), ids=lambda kind: kind.__name__)
def test_enum_labels_survive(cgd, kind, categorical):
    members = list(kind)
    arm = pd.Series([members[k] for k in cgd["treat"].cat.codes], dtype=object)
    data = cgd.assign(arm=pd.Categorical(arm, pd.Index(members, object)) if categorical else arm)
    chosen = members[0]
    for term in ("factor(arm) + frailty(id)", "age + strata(arm)", "I(arm == chosen)"):
        fit = lpsfrail(f"Surv(time, status) ~ {term}", data)
        again = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
        assert str(again.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(again.predict(data, 100), fit.predict(data, 100))
    assert chosen is members[0]


@pytest.mark.parametrize(
    "index",
    [
        lambda n: arrow_index([decimal.Decimal(k) / 4 for k in range(n)]),
        lambda n: arrow_index([None, *(f"p{k}" for k in range(1, n))]),
        lambda n: arrow_index(pd.date_range("2020", periods=n, tz="Europe/Brussels")),
        lambda n: arrow_index([datetime.time(k % 24) for k in range(n)]),
        lambda n: pd.date_range("2020", periods=n, tz="Europe/Brussels")[np.r_[1, 0, 2:n]],
        lambda n: pd.period_range("2020", periods=n, freq="M"),
        lambda n: pd.interval_range(0, n),
        lambda n: pd.Index([None, *range(1, n)], dtype="Int32"),
        lambda n: pd.Index([fractions.Fraction(k, 3) for k in range(n)]),
        lambda n: pd.Index([Arm.FIRST] * n, name=Arm.SECOND),
        lambda n: pd.MultiIndex.from_arrays([arrow_index([decimal.Decimal("1.5")] * n), range(n)]),
    ],
)
def test_every_kind_of_index_keeps_its_type(cgd, index):
    fit = coxfrail("Surv(time, status) ~ treat", cgd.set_axis(index(len(cgd))))
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.linear_predictor(), fit.linear_predictor())


@pytest.mark.parametrize(
    "zone",
    ["America/New_York", "dateutil/Europe/London", datetime.timezone(datetime.timedelta(hours=-2))],
)
def test_times_keep_their_zone(zone):
    try:
        times = pd.Series(pd.date_range("2020", periods=12, freq="733h", tz=zone))
    except AttributeError:
        pytest.skip("this pandas cannot make times in this dateutil's zones")
    times[3], packer = pd.NaT, values.Packer()
    packed = json.loads(json.dumps(packer.pack([times, times[7]])))
    again, summer = values.unpack(packed, packer.arrays.__getitem__)
    pd.testing.assert_series_equal(again, times)
    assert (summer + pd.Timedelta(days=150)).hour == (times[7] + pd.Timedelta(days=150)).hour


def arrow_index(entries):
    return pd.Index(pd.arrays.ArrowExtensionArray(pyarrow.array(entries)))


@pytest.mark.parametrize(
    "make",
    [
        collections.namedtuple("Limits", "low high"),
        dataclasses.make_dataclass("Limits", ["low", "high"]),
        types.SimpleNamespace,
    ],
)
def test_records_in_the_formula_survive(cgd, make):
    def fitted(limits):
        return coxfrail("Surv(time, status) ~ I(age > limits.low) + pmin(age, limits.high)", cgd)

    fit = fitted(make(low=10, high=np.float32(25)))
    again = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_series_equal(again.linear_predictor(cgd), fit.linear_predictor(cgd))


@pytest.mark.parametrize(
    "score",
    [collections.defaultdict(lambda: 2.0, {0: 1.0}), collections.Counter({0: 1})],
    ids=["defaultdict", "Counter"],
)
def test_a_value_that_is_more_than_data_is_asked_for_and_not_cut_down(cgd, score):
    data = cgd.assign(dose=cgd["propylac"])
    fit = coxfrail("Surv(time, status) ~ I(dose.map(score))", data)
    stream = saved_file(fit)
    new = pd.DataFrame({"dose": [0, 1, 7]})
    found = load(stream, namespace={"score": score}).linear_predictor(new)
    assert found.notna().all() and found.equals(fit.linear_predictor(new))


def test_a_label_that_cannot_be_saved_is_refused_on_saving(cgd, tmp_path):
    fit = coxfrail("Surv(time, status) ~ treat", cgd.set_axis([object() for _ in cgd.index]))
    with pytest.raises(DataError, match="type object cannot be saved"):
        fit.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())
