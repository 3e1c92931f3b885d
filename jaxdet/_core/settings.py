"""Finding and replacing a setting by its name, however deep in an object it lies."""

import copy
import dataclasses
from typing import Any, TypeVar

from jaxdet._core.pytree import attributes

T = TypeVar("T")


def _is_record(thing: object) -> bool:
    named = isinstance(thing, tuple) and "_fields" in dir(thing)
    return named or (dataclasses.is_dataclass(thing) and not isinstance(thing, type))


def _fields(thing: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(thing):
        return {f.name: getattr(thing, f.name) for f in dataclasses.fields(thing) if f.init}
    return thing._asdict() if _is_record(thing) else attributes(thing)


def settings_of(thing: object) -> dict[str, Any]:
    """The fields of an object, and of the dataclasses and named tuples in it. Outer ones win."""
    fields, inner = _fields(thing), dict[str, Any]()
    for part in filter(_is_record, fields.values()):
        inner |= settings_of(part)
    return inner | fields


def replaced(thing: T, /, **values: Any) -> T:
    """A copy with those of `values` that are among its `settings_of`. The others are left out.

    A part is replaced first, and then the fields of the new part.
    """
    fields = _fields(thing)
    changes = {name: value for name, value in values.items() if name in fields}
    deeper = {name: value for name, value in values.items() if name not in fields}
    for name, part in (fields | changes).items():
        if _is_record(part) and deeper.keys() & settings_of(part).keys():
            changes[name] = replaced(part, **deeper)
    result: Any = thing
    if not changes:
        return thing
    if dataclasses.is_dataclass(result):
        return dataclasses.replace(result, **changes)  # type: ignore[type-var,return-value]
    if _is_record(result):
        return result._replace(**changes)
    result = copy.copy(result)
    for name, value in changes.items():
        setattr(result, name, value)
    return result
