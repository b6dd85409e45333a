"""Ask a model its questions, and reduce each answer to named numbers and text."""

import pickle
import tempfile
import traceback
import warnings
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator

from tests.benchmarks.answers import samples

FIXTURES = Path(__file__).resolve().parents[2] / "fixtures"
_REPORT_FORMATS = ("as_text", "as_html", "as_latex", "as_csv")
_TEST_FIELDS = ("statistic", "pvalue", "effect", "sd", "df", "df_num", "df_denom", "df_resid")


@dataclass
class Answer:
    """Either ``values``, each an array of floats or a string, or the ``error`` that was raised."""

    values: dict = field(default_factory=dict)
    warnings: list = field(default_factory=list)
    error: str = ""
    traceback: str = ""


def _named_ticks(axis):
    """Return the labels of the ticks that were placed by the package, and not by matplotlib."""
    if not isinstance(axis.get_major_locator(), FixedLocator):
        return []
    return [label.get_text() for label in axis.get_ticklabels()]


def _axes_contents(ax):
    legend = ax.get_legend()
    return {
        "labels": [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()],
        "scales": [ax.get_xscale(), ax.get_yscale()],
        "legend": [text.get_text() for text in legend.get_texts()] if legend else [],
        "texts": [text.get_text() for text in ax.texts],
        "ticks": _named_ticks(ax.xaxis) + _named_ticks(ax.yaxis),
        "line": {k: line.get_xydata() for k, line in enumerate(ax.lines)},
        "band": {
            k: np.concatenate([band.get_offsets(), *(path.vertices for path in band.get_paths())])
            for k, band in enumerate(ax.collections)
        },
        "inset": dict(enumerate(ax.child_axes)),
    }


def _components(value):
    """Return the named parts of a compound answer, or None for a number, an array or text."""
    if isinstance(value, dict):
        return value
    if isinstance(value, pd.DataFrame):
        labels = {"index": [value.index.names, *value.index], "columns": list(value.columns)}
        labels = {name: "\n".join(map(str, entries)) for name, entries in labels.items()}
        return labels | {f"[{name}]": column.to_numpy() for name, column in value.items()}
    if isinstance(value, pd.Series):
        return _components(value.to_frame())
    if isinstance(value, Axes):
        return _axes_contents(value)
    if isinstance(value, Figure):
        return dict(enumerate(value.axes))
    if hasattr(value, "as_text"):
        parts = {name: getattr(value, name)() for name in _REPORT_FORMATS}
        return parts | ({"table": value.table} if hasattr(value, "table") else {})
    if hasattr(value, "table"):
        return {"table": value.table, "text": str(value)}
    if hasattr(value, "pvalue"):
        return {name: getattr(value, name) for name in _TEST_FIELDS if hasattr(value, name)}
    return None


def flatten(value, path=""):
    """Return an answer as a dictionary of float arrays and strings."""
    parts = _components(value)
    if parts is not None:
        flat = {}
        for name, part in parts.items():
            flat |= flatten(part, f"{path} {name}".strip())
        return flat
    if isinstance(value, Real | np.generic | np.ndarray | list | tuple):
        entries = np.asarray(value, dtype=object)
        if all(isinstance(entry, Real | np.bool_) for entry in entries.flat):
            return {path: entries.astype(float)}
        return {path: "\n".join(map(str, entries.flat))}
    return {path: str(value)}


def _evaluate(expression, namespace):
    """Return the value of an expression, or None if it raises, with the record of it."""
    value, answer = None, Answer()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = eval(expression, namespace)
            answer.values = flatten(value)
        except Exception as error:
            # A subclass of AttributeError serves every program that the plain one did.
            kind = AttributeError if isinstance(error, AttributeError) else type(error)
            answer.error = f"{kind.__name__}: {error}"
            answer.traceback = "".join(traceback.format_tb(error.__traceback__)[-2:])
    answer.warnings = [f"{one.category.__name__}: {one.message}" for one in caught]
    pyplot.close("all")
    return value, answer


def _namespace(package, case):
    def reopened(fit):
        with tempfile.TemporaryDirectory() as folder:
            fit.save(Path(folder, "saved.fit"))
            return package.load(Path(folder, "saved.fit"))

    def fixture(name):
        path = FIXTURES / name
        return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else package.load(path)

    data = case.sample()
    new = data.drop_duplicates("id").head(4).reset_index(drop=True)
    groups = new.columns.intersection(["id", "person", "centre", "surgeon"])
    new.loc[len(new) - 1, groups] = 99_999
    history = data
    if "time" in data:
        followed = data.groupby("id")["time"].transform("max")
        died = data.groupby("id")["death"].transform("max") if "death" in data else 0
        eligible = data[(followed < 8) & (died == 0)]
        history = eligible[eligible["id"].isin(eligible["id"].unique()[:2])]
    return {name: getattr(package, name) for name in package.__all__} | {
        "np": np,
        "pickle": pickle,
        "reopened": reopened,
        "fixture": fixture,
        "imputed": samples.imputed,
        "pedigree": dict(samples.twins()[1].items()),
        "data": data,
        "new": new,
        "history": history,
        "subject": {"subject": "person"} if "person" in data else {},
        "times": list(case.times),
    }


def answers_of(package, case, substrings=()):
    """Return the answers to the questions that hold any of ``substrings``, or else to all."""
    namespace = _namespace(package, case)
    namespace["fit"], fitting = _evaluate(case.fit, namespace)
    answers = {"fitting": fitting}
    if fitting.error:
        return answers
    for question in dict.fromkeys(case.questions):
        if not substrings or any(substring in question for substring in substrings):
            answers[question] = _evaluate(question, namespace)[1]
    return answers
