"""Save the caller's variables that a formula uses.

Data are stored. A function or module is stored only by name, and must be found again on loading.
"""

import importlib
from collections.abc import Mapping
from functools import reduce
from types import ModuleType
from typing import Any

from lpsfrailty._io.values import Packer, UnsavableError

_NOT_IMPORTABLE = "<none>"


def describe(borrowed: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each variable's value, or else where to import it from."""
    described: dict[str, dict[str, Any]] = {}
    for name, value in borrowed.items():
        try:
            Packer().pack_checked(value)
            described[name] = {"value": value}
        except UnsavableError:
            described[name] = _import_location(value)
    return described


def _import_location(value: Any) -> dict[str, Any]:
    """Return the module that holds a value, and the dotted path to it within the module."""
    if isinstance(value, ModuleType):
        return {"module": value.__name__, "path": ""}
    module = getattr(value, "__module__", "numpy")  # ufuncs of older NumPy name no module
    path = getattr(value, "__qualname__", None) or getattr(value, "__name__", _NOT_IMPORTABLE)
    if _import(module, path) is not value:  # as for a bound method
        path = _NOT_IMPORTABLE
    return {"module": module, "path": path}


class RestoredVariables(dict[str, Any]):
    """The variables that were found on loading.

    ``lost`` keeps the descriptions of the others, so that saving the fit again does not drop them.
    """

    def __init__(self) -> None:
        super().__init__()
        self.lost: dict[str, dict[str, Any]] = {}


def restore(
    described: Mapping[str, Mapping[str, Any]], given: Mapping[str, Any], caller: Mapping[str, Any]
) -> RestoredVariables:
    """Return the variables that ``describe`` described.

    A function is looked for among the names ``given`` to ``load``, then by import, and then among
    the variables of the ``caller``.
    """
    restored = RestoredVariables()
    for name, entry in described.items():
        if "value" in entry:
            restored[name] = entry["value"]
        elif name in given:
            restored[name] = given[name]
        elif (value := _import(entry["module"], entry["path"]) or caller.get(name)) is not None:
            restored[name] = value
        else:
            restored.lost[name] = dict(entry)
    return restored


def _import(module: str | None, path: str) -> Any:
    """Return the object at a dotted path in a module, or None if there is none."""
    if "<" in path or not module:  # a local function, or a lambda
        return None
    try:
        return reduce(getattr, filter(None, path.split(".")), importlib.import_module(module))
    except (ImportError, AttributeError, TypeError, ValueError):
        return None
