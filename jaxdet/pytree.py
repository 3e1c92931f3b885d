"""Frozen dataclasses that are pytrees, and a `jit` that accepts users' plain objects."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxdet import compiling

P = ParamSpec("P")
T = TypeVar("T")

STATIC = {"static": True}
"""Field metadata for counts, flags and strings, which are not leaves."""


class Pytree:
    """Makes every subclass a pytree of its attributes, compared by value."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def _set(self, **values: Any) -> None:
        """Store checked values from a frozen dataclass's `__post_init__`."""
        vars(self).update(values)

    def __eq__(self, other: object) -> bool:
        structure: Any
        mine, structure = jax.tree.flatten(self)
        theirs, other_structure = jax.tree.flatten(other)
        return structure == other_structure and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        leaves, structure = jax.tree.flatten(self)
        return hash((structure, *(tuple(np.ravel(leaf).tolist()) for leaf in leaves)))


def _flatten(thing: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    held = vars(thing)
    static = {f.name: held[f.name] for f in fields if f.metadata.get("static") and f.name in held}
    names = tuple(sorted(vars(thing).keys() - static.keys()))
    children = [(jax.tree_util.GetAttrKey(name), getattr(thing, name)) for name in names]
    return children, (names, tuple(static.items()))


def _unflatten(cls: type, layout: tuple[Any, ...], children: Any) -> Any:
    # Bypasses __post_init__: JAX passes batches, gradients and placeholders through here.
    names, static = layout
    thing: Any = object.__new__(cls)
    vars(thing).update(zip(names, children, strict=True))
    vars(thing).update(static)
    return thing


@jax.tree_util.register_static
class _Constant:
    """A leaf that is no array, held as static data."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.token = _token(value)

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self.token == other.token


def _token(value: Any) -> Any:
    """Equal for equal settings. What may have changed since the last call equals nothing."""
    params = getattr(type(value), "__dataclass_params__", None)
    if params is not None and params.frozen:
        return type(value), *((name, _token(part)) for name, part in attributes(value).items())
    if isinstance(value, FunctionType):  # a user's function may read a global that has changed
        ours = value.__closure__ is None and str(value.__module__).startswith("jaxdet.")
        return value if ours else object()
    return (type(value), value) if isinstance(value, str | int | float | None) else object()


def attributes(thing: Any) -> dict[str, Any]:
    """All that an object holds, in slots or not."""
    slots = (name for cls in type(thing).__mro__ for name in getattr(cls, "__slots__", ()))
    held = {name: getattr(thing, name, None) for name in slots if not name.startswith("__")}
    return held | dict(getattr(thing, "__dict__", {}))


def wrap_constants(tree: Any) -> Any:
    """Hide the leaves that are neither arrays nor floats, so that `tree` can enter `jit`."""
    traced = jax.Array | np.ndarray | np.number | float
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, traced) else _Constant(leaf), tree)


def unwrap_constants(tree: Any) -> Any:
    """Undo `wrap_constants`."""

    def wrapped(node: Any) -> bool:
        return isinstance(node, _Constant)

    return jax.tree.map(lambda leaf: leaf.value if wrapped(leaf) else leaf, tree, is_leaf=wrapped)


def filter_jit(
    function: Callable[P, T], seconds: Callable[..., float] | None = None
) -> Callable[P, T]:
    """`jax.jit` that traces arrays and floats, and holds every other leaf static, in and out.

    `seconds` takes the same arguments, and says about how long the call runs, which sets the
    compiler's effort. Without it the effort is never the least, as small arguments may loop long.
    """
    expected = seconds or compiling.by_size(1e-6, least=compiling.BRIEF)

    def traced(arguments: Any) -> T:
        args, kwargs = unwrap_constants(arguments)
        return wrap_constants(function(*args, **kwargs))

    traced.__name__ = traced.__qualname__ = getattr(function, "__name__", "compiled")  # for logs

    @functools.cache
    def compiled(**options: Any) -> Callable[[Any], T]:
        return jax.jit(traced, compiler_options=options)  # all share the traces of `traced`

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = wrap_constants((args, kwargs))
        outermost = compiling.is_outermost()
        options = compiling.options(expected(*args, **kwargs)) if outermost else {}
        return unwrap_constants(compiled(**options)(arguments))

    return call


def jit_for(seconds: Callable[..., float]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`filter_jit` with `seconds`, as a decorator."""
    return lambda function: filter_jit(function, seconds)


def formula_jit(function: Callable[P, T]) -> Callable[P, T]:
    """`filter_jit` for a function with no long loop: brief, if given under a hundred numbers."""
    return filter_jit(function, compiling.by_size(compiling.BRIEF / 100))


def hidden_tracers(thing: Any, depth: int = 4) -> list[jax.core.Tracer]:
    """The tracers that the plain objects and functions among a tree's leaves hold."""
    found = []
    for leaf in jax.tree.leaves(thing) if depth else ():
        if isinstance(leaf, jax.Array | np.ndarray | type | ModuleType):
            continue
        held = list(attributes(leaf).values())
        if isinstance(leaf, FunctionType):
            held += [leaf.__defaults__, inspect.getclosurevars(leaf).nonlocals]
        elif isinstance(leaf, functools.partial):
            held += [leaf.func, leaf.args, leaf.keywords]
        found += [x for x in jax.tree.leaves(held) if isinstance(x, jax.core.Tracer)]
        found += hidden_tracers(held, depth - 1)
    return found
