"""A digest that tells experiments apart, so that results of different ones are never mixed."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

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
    if dataclasses.is_dataclass(thing):
        # Defaults are left out, so that a field added later does not change old fingerprints.
        values = {field: inner(getattr(thing, field.name)) for field in dataclasses.fields(thing)}
        return [name, sorted([f.name, v] for f, v in values.items() if v != inner(f.default))]
    return [name, inner(getattr(thing, "__dict__", None))]
