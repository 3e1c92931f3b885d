"""Which results may be resumed or merged."""

import dataclasses
import functools
import hashlib
import itertools
import json
import uuid
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxdet._core import identity
from jaxdet._core.capabilities import is_built_in_class
from jaxdet._core.pytree import attributes

_MAX_DEPTH = 12  # a user's object may refer to itself
_MAX_PARTS = 10**6  # and in so many ways that this depth is never reached


def loose_digest(thing: object) -> str:
    """The same text for the same names and settings, in any process.

    Saved results hold it, so it must never change. It tells apart all experiments made of jaxdet's
    own classes, but not all made of a user's.
    """
    description = _describe(thing, 0, itertools.count())
    return hashlib.sha256(json.dumps(description).encode()).hexdigest()[:32]


def is_all_built_in(thing: object, depth: int = 0) -> bool:
    """Whether `thing` holds only numbers, text and jaxdet's classes: all that this digest sees."""
    if depth > _MAX_DEPTH:
        return False
    if isinstance(thing, np.generic | jax.Array) or type(thing) is np.ndarray:
        real = getattr(thing.dtype, "kind", None) in ("f", "i", "u", "b")
        return real and not isinstance(thing, jax.core.Tracer)
    if isinstance(thing, tuple) and type(thing) is tuple:
        return all(is_all_built_in(part, depth + 1) for part in thing)
    if is_built_in_class(type(thing)):
        return all(is_all_built_in(part, depth + 1) for part in attributes(thing).values())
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
        namesake = is_built_in_class(type(field.default)) and not is_built_in_class(
            type(held[field.name])
        )
        if values[field.name] == inner(field.default) and not namesake:
            del values[field.name]
    return [name, sorted(map(list, values.items()))]


_UNKNOWN = "unknown"
_version = cache(version)


class Origin(NamedTuple):
    """What makes two results the same experiment, and their trials the same or independent.

    Attributes:
        experiment: A digest of the built-in parts' settings, and of the programs of a user's.
        loose_digest: That of the settings alone, which equals `experiment` if all are built in.
            Version 0.1.0 saved None, and this digest as `experiment`.
        traced_by: What traced the programs. None if there are none, or if they are not known.
    """

    experiment: str
    streams: tuple[str, ...]
    chunk: int
    loose_digest: str | None = None
    traced_by: str | None = None


def new_origin(settings: tuple[Any, ...], stream: str, chunk: int) -> Origin:
    """That of a run with these settings."""
    try:
        loose = loose_digest(settings)
    except (RecursionError, TypeError, ValueError):
        loose = _UNKNOWN
    if is_all_built_in(settings):
        return Origin(loose, (stream,), chunk, loose)
    try:
        with jax.set_mesh(None):
            experiment = loose_digest(identity.with_programs(settings, with_data=True))
    except identity.UnknownError:  # as version 0.2.0 marks what equals nothing
        return Origin(f"{_UNKNOWN} program {uuid.uuid4().hex}", (stream,), chunk, loose)
    # A user's part may call jaxdet's, so its version counts too.
    traced_by = (
        f"jax {jax.__version__}, jaxdet {_version('jaxdet')}, {jax.dtypes.result_type(float)}"
    )
    return Origin(experiment, (stream,), chunk, loose, traced_by)


def resumed_origin(earlier: Origin, origin: Origin) -> Origin:
    """That of a run which goes on from an earlier. Chunks keep their size, and so their numbers."""
    if earlier.streams != origin.streams or not _same_experiment(earlier, origin, stacklevel=6):
        raise ValueError(
            "resume is a result of another experiment or key, or a merged one; give the key, "
            "detector, scenario, rounds, warmup and method that made it"
        )
    return origin._replace(chunk=earlier.chunk)


def merged_origin(mine: Origin, theirs: Origin | None) -> Origin:
    """That of two runs together. None stands for something that is no result."""
    if theirs is None or not _same_experiment(mine, theirs, stacklevel=4):
        raise ValueError(
            "others holds something that is no result of this experiment; merge only runs with "
            "the same detector, scenario, rounds, warmup and method"
        )
    if set(mine.streams) & set(theirs.streams):
        raise ValueError(
            "others holds a run with a key already used, whose trials would count twice; "
            "give each run its own key, or extend one with simulate(resume=...)"
        )
    stricter = max(mine, theirs, key=lambda one: (bool(one.traced_by), bool(one.loose_digest)))
    return stricter._replace(streams=mine.streams + theirs.streams, chunk=mine.chunk)


def _same_experiment(one: Origin, other: Origin, stacklevel: int) -> bool:
    """The programs decide where they can be compared, and else the settings, with a warning."""
    equal = one.experiment == other.experiment
    if one.traced_by and other.traced_by and (equal or one.traced_by == other.traced_by):
        return equal
    settings, other_settings = (x.loose_digest or x.experiment for x in (one, other))
    # Whether each has a user's parts. Version 0.1.0 does not say.
    own = {x.loose_digest != x.experiment for x in (one, other) if x.loose_digest}
    if settings != other_settings or settings == _UNKNOWN or own == {False, True}:
        return False
    if True in own:
        warnings.warn(
            "the settings of your own classes and functions agree, but their code cannot be "
            "compared: it has a callback or cannot be traced, or a result is from another version "
            "of JAX or jaxdet; be sure that the results are of the same experiment",
            stacklevel=stacklevel,
        )
    return True
