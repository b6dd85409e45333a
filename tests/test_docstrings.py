"""Every public object has a complete numpydoc docstring, true types, and examples that run."""

import doctest
import inspect
import re
import typing
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from formulaic import ModelSpec
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from typing_extensions import Unpack

import lpsfrailty
from lpsfrailty._results import argument_types
from lpsfrailty._results.results import Results
from lpsfrailty._results.state_methods import StatePredictOptions

NOT_REQUIRED = {
    "GL01",  # our first sentence starts right after the quotes, as in PEP 257
    "ES01",  # an extended summary
    "SA01",  # See Also
    "EX01",  # examples, which only the functions must have
}
EXPORTED = [
    getattr(module, name) for module in (lpsfrailty, lpsfrailty.datasets) for name in module.__all__
]


class GenericSeries(pd.Series):
    """A series that takes a type argument, as it does in pandas' stubs."""

    __class_getitem__ = classmethod(lambda cls, _: pd.Series)


FOR_TYPE_CHECKERS = {
    **{kind.__name__: kind for kind in (Axes, Figure, ModelSpec, ContrastResults, WaldTestResults)},
    "Unpack": Unpack,
    "pd": SimpleNamespace(**vars(pd) | {"Series": GenericSeries}),
}


def is_ours(item):
    return getattr(item, "__module__", "").startswith("lpsfrailty")


def function_of(member):
    """Return the function behind a method or a property."""
    if isinstance(member, property):
        return member.fget
    return member.func if isinstance(member, cached_property) else inspect.unwrap(member)


def annotations(item):
    """Return the types that the annotations name, with those imported only for type checkers."""
    return typing.get_type_hints(item, localns=FOR_TYPE_CHECKERS)


def types_in(annotation):
    """Return an annotation and everything nested in it."""
    return [annotation, *(t for part in typing.get_args(annotation) for t in types_in(part))]


def members(kind):
    """Yield a class's public methods and properties, each with the class that defines it."""
    for name in dir(kind):
        owner = next(base for base in kind.__mro__ if name in vars(base))
        member = vars(owner)[name]
        is_code = callable(member) or isinstance(member, property | cached_property | classmethod)
        if is_code and is_ours(owner) and not name.startswith("_"):
            yield f"{owner.__module__}.{owner.__qualname__}.{name}", member


def public_objects():
    """Return all that is exported, every kind of results, and whatever these return, by name."""
    found, waiting = {}, [item for item in EXPORTED if is_ours(item)] + Results.__subclasses__()
    while waiting:
        item = waiting.pop()
        name = f"{item.__module__}.{item.__qualname__}"
        if name in found:
            continue
        new = {name: item}
        if inspect.isclass(item) and item is not lpsfrailty.PVF:  # its methods serve the fitter
            new |= dict(members(item))
            waiting += filter(is_ours, item.__subclasses__())
        found |= new
        for each in new.values():
            if not inspect.isclass(each):
                returned = types_in(annotations(function_of(each)).get("return"))
                waiting += [kind for kind in returned if inspect.isclass(kind) and is_ours(kind)]
    return dict(sorted(found.items()))


PUBLIC = public_objects()
FUNCTIONS = {name: function_of(item) for name, item in PUBLIC.items() if not inspect.isclass(item)}


def docstring(name):
    return inspect.cleandoc(FUNCTIONS.get(name, PUBLIC[name]).__doc__ or "")


def test_the_search_reaches_objects_that_are_not_exported():
    for ending in "Summary.as_text", "Model.exog", "CoxComparison.plot", "JointMembers.recurrent":
        assert any(name.endswith(ending) for name in PUBLIC)


def test_docstrings_pass_numpydocs_validation():
    problems = []
    for name, item in PUBLIC.items():
        ignored = set(NOT_REQUIRED)
        if inspect.isfunction(item) and item in EXPORTED:
            ignored.remove("EX01")
        if inspect.isclass(item) and item is not lpsfrailty.PVF:
            ignored.add("PR01")  # users do not call its constructor
        problems += [
            f"{name}: {text}" for code, text in validate(name)["errors"] if code not in ignored
        ]
    assert not problems, "\n".join(problems)


def test_the_documented_choices_are_those_of_the_annotations():
    problems = []
    for name, function in FUNCTIONS.items():
        if annotations(function)["return"] is typing.Any:
            problems.append(f"{name} returns Any")
        for parameter in NumpyDocString(docstring(name))["Parameters"]:
            listed = re.match(r"\{(.*?)\}", parameter.type)
            documented = set(re.findall(r'"(.*?)"', listed[1])) if listed else set()
            annotation = annotations(function).get(parameter.name)
            literals = {value for value in types_in(annotation) if isinstance(value, str)}
            if documented and documented != literals:
                problems.append(f"{name}: {parameter.name} is not Literal{sorted(documented)}")
    assert not problems, "\n".join(problems)


def test_no_option_is_hidden_behind_any():
    hidden = [
        f"{name}: {parameter.name}"
        for name, function in FUNCTIONS.items()
        for parameter in inspect.signature(function).parameters.values()
        if parameter.kind is parameter.VAR_KEYWORD
        and annotations(function)[parameter.name] is typing.Any
    ]
    assert not hidden


@pytest.mark.parametrize(
    ("options", "receivers"),
    [
        (argument_types.FitOptions, [lpsfrailty.lpsfrail, lpsfrailty.coxfrail]),
        (argument_types.PredictOptions, [Results.predict]),
        (StatePredictOptions, [lpsfrailty.MultiStateResults.predict]),
    ],
)
def test_options_that_are_passed_on_have_the_types_of_their_receivers(options, receivers):
    taken = {
        name: annotations(receiver)[name]
        for receiver in receivers
        for name, parameter in inspect.signature(receiver).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY and name != "progress"
    }
    assert annotations(options) == taken


def test_numpy_scalars_serve_as_options():
    formula, data = "Surv(time, status) ~ treat + frailty(id)", lpsfrailty.datasets.load_cgd()
    plain = lpsfrailty.lpsfrail(formula, data, n_splines=12, distribution="gamma", resolution=1)
    fit = lpsfrailty.lpsfrail(
        np.str_(formula),
        data,
        n_splines=np.int64(12),
        distribution=np.str_("gamma"),
        resolution=np.int32(1),
        left_truncated=np.False_,
    )
    found = fit.baseline(np.int64(100), kind=np.str_("hazard"), alpha=np.float64(0.1))
    pd.testing.assert_frame_equal(found, plain.baseline(100, kind="hazard", alpha=0.1))
    assert fit.summary(digits=np.int64(2)).as_text() == plain.summary(digits=2).as_text()


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in docstring(name)])
def test_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(docstring(name), {}, name, None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed == 0
