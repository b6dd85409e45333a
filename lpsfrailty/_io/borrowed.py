"""The caller's names that a formula uses: values are saved, functions and modules only named."""

import importlib
from collections.abc import Mapping
from functools import reduce
from types import ModuleType
from typing import Any

from lpsfrailty._io.values import Packer, UnsavableError


def describe(borrowed: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Return each name's value, or else where to import it from."""
    described: dict[str, dict[str, Any]] = {}
    for name, value in borrowed.items():
        try:
            Packer().pack_checked(value)
            described[name] = {"value": value}
        except UnsavableError:
            if isinstance(value, ModuleType):
                described[name] = {"module": value.__name__, "path": ""}
            else:
                module = getattr(value, "__module__", "numpy")  # old ufuncs name no module
                path = getattr(value, "__qualname__", None) or getattr(value, "__name__", "<none>")
                described[name] = {"module": module, "path": path}
                if _imported(described[name]) is not value:  # as for a bound method
                    described[name]["path"] = "<none>"
    return described


class Restored(dict[str, Any]):
    """The names that were found again. ``lost`` describes the others, for saving once more."""

    def __init__(self) -> None:
        super().__init__()
        self.lost: dict[str, dict[str, Any]] = {}


def restore(
    described: Mapping[str, Mapping[str, Any]], given: Mapping[str, Any], caller: Mapping[str, Any]
) -> Restored:
    """Look for each function among the ``given`` names, by import, and among the caller's."""
    found = Restored()
    for name, entry in described.items():
        if "value" in entry:
            found[name] = entry["value"]
        elif name in given:
            found[name] = given[name]
        elif (value := _imported(entry) or caller.get(name)) is not None:
            found[name] = value
        else:
            found.lost[name] = dict(entry)
    return found


def _imported(entry: Mapping[str, Any]) -> Any:
    if "<" in entry["path"] or not entry["module"]:  # local, or a lambda
        return None
    try:
        path = filter(None, entry["path"].split("."))
        return reduce(getattr, path, importlib.import_module(entry["module"]))
    except (ImportError, AttributeError, TypeError, ValueError):
        return None
