"""A digest of names and settings. Saved results hold it, so it must never change.

It tells apart all experiments made of jaxdet's own classes, but not all made of a user's.
"""

import dataclasses
import functools
import hashlib
import itertools
import json
from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxdet.identity import is_ours
from jaxdet.pytree import attributes

_MAX_DEPTH = 12  # a user's object may refer to itself
_MAX_PARTS = 10**6  # and in so many ways that this depth is never reached


def loose_digest(thing: object) -> str:
    """The same text for the same names and settings, in any process."""
    description = _describe(thing, 0, itertools.count())
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:32]


def is_built_in(thing: object, depth: int = 0) -> bool:
    """Whether `thing` holds only numbers, text and jaxdet's classes: all that this digest sees."""
    if depth > _MAX_DEPTH:
        return False
    if isinstance(thing, np.generic | jax.Array) or type(thing) is np.ndarray:
        real = getattr(thing.dtype, "kind", None) in ("f", "i", "u", "b")
        return real and not isinstance(thing, jax.core.Tracer)
    if isinstance(thing, tuple) and type(thing) is tuple:
        return all(is_built_in(part, depth + 1) for part in thing)
    if is_ours(type(thing)):
        return all(is_built_in(part, depth + 1) for part in attributes(thing).values())
    return thing is None or type(thing) in (str, bool, int, float)


def _describe(thing: Any, depth: int, parts: Iterator[int]) -> Any:
    inner = functools.partial(_describe, depth=depth + 1, parts=parts)
    if isinstance(thing, str | int | None):
        return thing
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(thing))
    if isinstance(thing, float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(thing)
        numbers = array.astype("<f8") if array.dtype.kind in "fiub" else array
        return [array.shape, hashlib.sha256(numbers.tobytes()).hexdigest()]
    if next(parts) > _MAX_PARTS:
        raise RecursionError("too many parts")
    name = getattr(thing, "__qualname__", type(thing).__qualname__)
    if depth > _MAX_DEPTH or isinstance(thing, type):
        return name
    if isinstance(thing, list | tuple):
        return list(map(inner, thing))
    if isinstance(thing, Mapping):
        return sorted([str(key), inner(value)] for key, value in thing.items())
    if isinstance(thing, functools.partial):
        return inner((thing.func, thing.args, thing.keywords))
    if isinstance(thing, MethodType):
        return [name, inner(thing.__self__)]
    if isinstance(thing, FunctionType):
        cells = [cell.cell_contents for cell in thing.__closure__ or ()]
        return [name, inner((thing.__code__.co_consts, thing.__defaults__, cells))]
    if isinstance(thing, ModuleType):
        return thing.__name__
    # Defaults are left out, so that a field added later does not change old digests.
    held = attributes(thing)
    values = {key: inner(value) for key, value in held.items()}
    for field in dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ():
        if field.default is dataclasses.MISSING or field.name not in held:
            continue
        namesake = is_ours(type(field.default)) and not is_ours(type(held[field.name]))
        if values[field.name] == inner(field.default) and not namesake:
            del values[field.name]
    return [name, sorted(map(list, values.items()))]
