"""Values of the user's own classes that are only data: Enum members, named tuples and records.

Each comes back in its class where that is already loaded, and otherwise as a stand-in that
reads the same. Nothing is imported for them.
"""

import collections
import dataclasses
import enum
import sys
from contextlib import suppress
from functools import reduce
from types import SimpleNamespace
from typing import Any


def _address(value: Any) -> list[str]:
    return [type(value).__module__, type(value).__qualname__]


def _loaded(module: str, path: str) -> Any:
    return reduce(
        lambda found, name: getattr(found, name, None), path.split("."), sys.modules.get(module)
    )


class Member:
    """Stands in for an Enum's member, and equals it."""

    parts: list[Any]
    name: str
    value: Any

    def __str__(self) -> str:
        return str(self.parts[-1])

    __repr__ = __str__

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, enum.Enum | Member):
            return member_parts(other)[1:3] == self.parts[1:3]
        return super().__eq__(other)

    def __hash__(self) -> int:
        return hash(self.value if isinstance(self, str | int | float) else self.name)


class _TextMember(Member, str): ...


class _IntegerMember(Member, int): ...


class _FloatMember(Member, float): ...


_MIXED_IN = {"str": _TextMember, "int": _IntegerMember, "float": _FloatMember}


def member_parts(member: enum.Enum | Member) -> list[Any]:
    """Return the class's address, and the member's name, value, base type and text."""
    if isinstance(member, Member):
        return member.parts
    base = next((kind.__name__ for kind in (str, int, float) if isinstance(member, kind)), "")
    return [*_address(member), member.name, member.value, base, str(member)]


def member_from(parts: list[Any]) -> Any:
    """Return the member, or its stand-in."""
    module, path, name, value, base, _ = parts
    if isinstance(kind := _loaded(module, path), enum.EnumMeta):
        with suppress(ValueError):
            member: enum.Enum = kind(value)
            if member_parts(member) == parts:
                return member
    stand_in = _MIXED_IN[base](value) if base else Member()
    stand_in.parts, stand_in.name, stand_in.value = parts, name, value
    return stand_in


def _fields(value: Any) -> list[str] | None:
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(value._fields)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value)]
    return list(vars(value)) if type(value) is SimpleNamespace else None


def is_record(value: Any) -> bool:
    """Whether a value is named fields alone, with no method or property that would be lost."""
    if (fields := _fields(value)) is None or callable(value):
        return False
    inherited = dir(tuple) if isinstance(value, tuple) else []
    return all(name.startswith("_") for name in set(dir(value)) - {*fields, *inherited})


def record_parts(record: Any) -> list[Any]:
    """Return whether it is a tuple, the class's address, and the fields."""
    fields = {name: getattr(record, name) for name in _fields(record) or []}
    return [isinstance(record, tuple), *_address(record), fields]


def record_from(parts: list[Any]) -> Any:
    """Return a named tuple, or a namespace with the record's fields."""
    is_tuple, module, path, fields = parts
    if not is_tuple:
        return SimpleNamespace(**fields)
    kind = _loaded(module, path)
    if isinstance(kind, type) and getattr(kind, "_fields", None) == tuple(fields):
        return tuple.__new__(kind, fields.values())
    return collections.namedtuple(path.rpartition(".")[2], fields, rename=True)(*fields.values())
