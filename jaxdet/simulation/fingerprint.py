"""A digest that tells experiments apart, so that results of different ones are never mixed."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxdet.pytree import attributes

_MAX_DEPTH = 12  # a user's object may refer to itself


def fingerprint(*things: Any) -> str:
    """The same text for the same settings, in any process."""
    return hashlib.sha256(json.dumps(_describe(things, 0)).encode()).hexdigest()[:32]


def _describe(thing: Any, depth: int) -> Any:
    inner = functools.partial(_describe, depth=depth + 1)
    if isinstance(thing, str | int | None):
        return thing
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(thing))
    if isinstance(thing, float | np.generic | np.ndarray | jax.Array):
        array = np.asarray(thing)
        numbers = array.astype("<f8") if array.dtype.kind in "fiub" else array
        return [array.shape, hashlib.sha256(numbers.tobytes()).hexdigest()]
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
    # Defaults are left out, so that a field added later does not change old fingerprints.
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    defaults = {f.name: inner(f.default) for f in fields if f.default is not dataclasses.MISSING}
    values = {key: inner(value) for key, value in attributes(thing).items()}
    return [
        name,
        sorted([k, v] for k, v in values.items() if k not in defaults or v != defaults[k]),
    ]
