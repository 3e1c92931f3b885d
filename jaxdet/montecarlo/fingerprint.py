"""A digest that tells experiments apart, so that results of different ones are never mixed."""

import dataclasses
import enum
import functools
import hashlib
import io
import logging
import threading
import types
import uuid
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxdet.montecarlo import programs
from jaxdet.montecarlo.loose_digest import is_built_in, is_ours, loose_digest
from jaxdet.pytree import Pytree, attributes

UNKNOWN = "unknown"
"""Starts a fingerprint that equals no other. The next word is the type that was not understood."""

_ATOMS = (types.NoneType, types.EllipsisType, bool, int, float, complex, str, bytes)
_NO_SETTINGS = (type(threading.Lock()), type(threading.RLock()), logging.Logger, jax.core.Tracer)
_WRAPPERS: Any = (type(jax.jit(abs)), type(functools.cache(abs)), staticmethod, classmethod)

_before_running: dict[str, str] = {}


def fingerprint(*things: object) -> str:
    """The same text for the same settings and the same code of a user's, in any process."""
    if is_built_in(things):
        return loose_digest(things)
    digest = _strict_digest(things)
    return _before_running.get(digest, digest)


def loose_fingerprint(*things: object) -> str:
    """The digest of names and settings alone, which is all that early saved results hold."""
    try:
        return loose_digest(things)
    except (RecursionError, TypeError, ValueError):  # then no such result was ever saved
        return UNKNOWN


def ignore_changes(digest: str, *things: object) -> None:
    """Keep `digest` for things that have only been traced since it was taken: caches may fill."""
    if not is_built_in(things) and not digest.startswith(UNKNOWN):
        _before_running.setdefault(_strict_digest(things), digest)


def _strict_digest(thing: object) -> str:
    try:
        return _walk(thing)
    except (programs.UnknownError, RecursionError) as error:
        culprit = error if isinstance(error, programs.UnknownError) else "self-containing-set"
        return f"{UNKNOWN} {culprit} {uuid.uuid4().hex}"


def _walk(root: object) -> str:
    """Hash all that `root` reaches. It loops, for any depth, and numbers what it meets again."""
    digest, waiting = hashlib.sha256(), [root]
    met: dict[int, tuple[int, object]] = {}  # holding an object keeps its id from being reused
    while waiting:
        thing, parts = waiting.pop(), []
        if id(thing) in met:
            label = f"again {met[id(thing)][0]}"
        elif (value := _value(thing)) is not None:
            label = value
        elif isinstance(thing, tuple) and type(thing) is tuple:
            label, parts = "tuple", list(thing)
        else:
            met[id(thing)] = len(met), thing
            label, parts = "object", [type(thing), *_parts(thing)]
        digest.update(ascii((label, len(parts))).encode())
        waiting += reversed(parts)
    return digest.hexdigest()[:32]


def _value(thing: Any) -> str | None:
    """The whole description of a thing that has no parts to visit."""
    if type(thing) in _ATOMS:
        return hex(thing) if type(thing) is int else repr(thing)
    if isinstance(thing, _NO_SETTINGS) or (isinstance(thing, io.IOBase) and _is_output(thing)):
        return "no settings"
    if isinstance(thing, jax.Array) and jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key):
        return f"key {thing.dtype} {_value(jax.random.key_data(thing))}"
    if isinstance(thing, np.generic | jax.Array) or type(thing) is np.ndarray:
        array = np.asarray(thing)
        if array.dtype.hasobject:
            return None
        return f"array {array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    if is_ours(type(thing)) and is_built_in(thing):
        return f"jaxdet {loose_digest(thing)}"
    name = programs.library_name(thing)
    return name and f"library {name}"


def _is_output(stream: io.IOBase) -> bool:
    return stream.closed or not stream.readable()


def _parts(thing: Any) -> Iterable[object]:
    """What makes `thing` differ from others of its type."""
    if isinstance(thing, type | types.FunctionType | types.CodeType | types.ModuleType):
        return programs.parts(thing)
    if isinstance(thing, _WRAPPERS):
        return [thing.__wrapped__]
    match thing:
        case types.MethodType():
            return thing.__func__, thing.__self__
        case property():
            return thing.fget, thing.fset
        case functools.cached_property():
            return [thing.func]
        case types.MemberDescriptorType() | types.GetSetDescriptorType():
            return [thing.__name__]
        case enum.Enum():
            return thing.name, thing.value, _settings(thing, {})
        case set() | frozenset():
            return tuple(sorted(map(_walk, thing))), _settings(thing, {})
        case types.MappingProxyType():
            return thing.items()
        case weakref.ref():
            return [thing()]
        case jax.tree_util.PyTreeDef():
            return thing.node_data(), thing.children()
    return _contents(thing)


def _contents(thing: Any) -> list[object]:
    """What would rebuild `thing`. Pickle's protocol sees into the types that are written in C."""
    try:
        recipe = thing.__reduce_ex__(4)
    except Exception as error:  # any class may refuse, in any way
        raise programs.UnknownError(type(thing).__name__) from error
    if isinstance(recipe, str):  # a name, and not a library's
        raise programs.UnknownError(type(thing).__name__)
    build, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    named = isinstance(state, dict) and all(isinstance(name, str) for name in state)
    settings = _settings(thing, dict(state or {}) if named else {})
    contents = [build, arguments, None if named else state, settings]
    contents += [tuple(items or ()), tuple(pairs or ())]
    if not isinstance(thing, Pytree | dict | list | tuple):  # whose leaves are all above
        node = jax.tree_util.default_registry.flatten_one_level(thing)
        contents.append(node and (tuple(node[0]), node[1]))
    return contents


def _settings(thing: object, state: dict[str, object]) -> tuple[tuple[str, object], ...]:
    """Attributes, but for caches, and for jaxdet's fields at their defaults: more may be added."""
    held = programs.meaningful(state | attributes(thing))
    for name in list(held):
        if isinstance(getattr(type(thing), name, None), functools.cached_property):
            del held[name]
    ours = next(filter(is_ours, type(thing).__mro__), object)
    for field in dataclasses.fields(ours) if dataclasses.is_dataclass(ours) else ():
        pair = held.get(field.name, dataclasses.MISSING), field.default
        if is_built_in(pair) and loose_digest(pair[0]) == loose_digest(pair[1]):
            del held[field.name]
    return tuple(sorted(held.items()))
