"""Save instances of the user's own classes that hold only data: Enum members and records.

A record is a named tuple, a dataclass or a ``SimpleNamespace``. On loading, an Enum member or a
named tuple gets its class back if that is already imported. Anything else becomes a stand-in with
the same fields. Nothing is imported for them.
"""

import collections
import dataclasses
import enum
import sys
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, NamedTuple


def _find_imported_class(module: str, qualified_name: str) -> Any:
    """Return a class of a module that is already imported, or None."""
    found = sys.modules.get(module)
    for name in qualified_name.split("."):
        found = getattr(found, name, None)
    return found


class _SavedMember(NamedTuple):
    """An Enum member as it is stored. ``base_type`` names any str, int or float that it also is."""

    module: str
    class_name: str
    name: str
    value: Any
    base_type: str
    text: str


class EnumStandIn:
    """Stands in for a member of an Enum that cannot be found. It prints as it, and equals it."""

    saved: _SavedMember
    name: str
    value: Any

    def __str__(self) -> str:
        return self.saved.text

    __repr__ = __str__

    def __format__(self, specification: str) -> str:
        return format(str(self), specification)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, enum.Enum | EnumStandIn):
            saved = _describe_member(other)
            return saved.class_name == self.saved.class_name and saved.name == self.name
        return super().__eq__(other)

    def __hash__(self) -> int:
        return hash(self.value if isinstance(self, str | int | float) else self.name)


class _StrStandIn(EnumStandIn, str): ...


class _IntStandIn(EnumStandIn, int): ...


class _FloatStandIn(EnumStandIn, float): ...


_STAND_IN_BY_BASE_TYPE = {"str": _StrStandIn, "int": _IntStandIn, "float": _FloatStandIn}


def _describe_member(member: enum.Enum | EnumStandIn) -> _SavedMember:
    if isinstance(member, EnumStandIn):
        return member.saved
    return _SavedMember(
        module=type(member).__module__,
        class_name=type(member).__qualname__,
        name=member.name,
        value=member.value,
        base_type=next(
            (base.__name__ for base in (str, int, float) if isinstance(member, base)), ""
        ),
        text=str(member),
    )


def member_parts(member: enum.Enum | EnumStandIn) -> list[Any]:
    """Return what is stored of an Enum member."""
    return list(_describe_member(member))


def member_from(parts: list[Any]) -> Any:
    """Return the Enum member that was stored, or a stand-in if its class is absent or changed."""
    saved = _SavedMember(*parts)
    enum_class = _find_imported_class(saved.module, saved.class_name)
    if isinstance(enum_class, enum.EnumMeta):
        with suppress(ValueError):
            member: enum.Enum = enum_class(saved.value)
            if _describe_member(member) == saved:
                return member
    stand_in = EnumStandIn()
    if saved.base_type:
        stand_in = _STAND_IN_BY_BASE_TYPE[saved.base_type](saved.value)
    stand_in.saved = saved
    stand_in.name = saved.name
    stand_in.value = saved.value
    return stand_in


def _field_names(value: Any) -> list[str] | None:
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return list(value._fields)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return [field.name for field in dataclasses.fields(value)]
    return list(vars(value)) if type(value) is SimpleNamespace else None


def is_record(value: Any) -> bool:
    """Whether a value has only named fields, and no method or property that saving would lose."""
    if (fields := _field_names(value)) is None or callable(value):
        return False
    inherited = dir(tuple) if isinstance(value, tuple) else []
    return all(name.startswith("_") for name in set(dir(value)) - {*fields, *inherited})


def record_parts(record: Any) -> list[Any]:
    """Return what is stored of a record: whether it is a tuple, its class, and its fields."""
    fields = {name: getattr(record, name) for name in _field_names(record) or []}
    return [isinstance(record, tuple), type(record).__module__, type(record).__qualname__, fields]


def record_from(parts: list[Any]) -> Any:
    """Return the named tuple that was stored, or a namespace with another record's fields."""
    is_tuple, module, class_name, fields = parts
    if not is_tuple:
        return SimpleNamespace(**fields)
    tuple_class = _find_imported_class(module, class_name)
    if isinstance(tuple_class, type) and getattr(tuple_class, "_fields", None) == tuple(fields):
        return tuple.__new__(tuple_class, fields.values())
    short_name = class_name.rpartition(".")[2]
    return collections.namedtuple(short_name, fields, rename=True)(*fields.values())
