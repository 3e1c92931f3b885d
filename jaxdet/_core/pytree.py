"""Frozen dataclasses that are pytrees, and a `jit` that accepts users' plain objects."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxdet._core import compiling, identity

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
@dataclasses.dataclass(frozen=True)
class _Constant:
    """A leaf that is no array, held as static data. Only its `token` is compared."""

    value: Any = dataclasses.field(compare=False)
    token: Any


def _constant(leaf: Any, known: bool = False) -> _Constant:
    """A user's object equals nothing, unless what it does is `known` and compared elsewhere."""
    if identity.is_foreign(leaf):
        return _Constant(leaf, type(leaf) if known else object())
    return _Constant(leaf, (type(leaf), leaf))


def attributes(thing: Any) -> dict[str, Any]:
    """All that an object holds, in slots or not."""
    slots = (name for cls in type(thing).__mro__ for name in getattr(cls, "__slots__", ()))
    held = {name: getattr(thing, name, None) for name in slots if not name.startswith("__")}
    return held | dict(getattr(thing, "__dict__", {}))


def wrap_constants(tree: Any) -> Any:
    """Hide the leaves that are neither arrays nor floats, so that `tree` can enter `jit`."""
    return jax.tree.map(lambda x: x if isinstance(x, identity.DATA) else _constant(x), tree)


def unwrap_constants(tree: Any) -> Any:
    """Undo `wrap_constants`."""

    def wrapped(node: Any) -> bool:
        return isinstance(node, _Constant)

    return jax.tree.map(lambda leaf: leaf.value if wrapped(leaf) else leaf, tree, is_leaf=wrapped)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sealed:
    """Any tree as an argument of `jit`, which uses its code again only for one that does the same.

    Attributes:
        data: The arrays and floats.
        constants: For each leaf, itself as static data, or None if it is among the `data`.
        programs: What the user's parts do. An object that equals no other, if that is unknown.
    """

    data: list[Any]
    constants: tuple[_Constant | None, ...] = dataclasses.field(metadata=STATIC)
    layout: Any = dataclasses.field(metadata=STATIC)
    programs: Any = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, tree: Any, trace: bool = True) -> "Sealed":
        """Without `trace`, what any of a user's parts does is unknown."""
        leaves, layout = jax.tree.flatten(tree, is_leaf=identity.is_foreign)
        programs: Any = ()
        if any(map(identity.is_foreign, leaves)):
            leaves, layout = jax.tree.flatten(tree)
            programs = _programs(tree) if trace else object()
        constants = [None if isinstance(x, identity.DATA) else _constant(x, True) for x in leaves]
        data = [x for x, constant in zip(leaves, constants, strict=True) if constant is None]
        return cls(data, tuple(constants), layout, programs)

    @property
    def is_known(self) -> bool:
        """Whether the programs of all of a user's parts could be traced."""
        return isinstance(self.programs, tuple)

    def opened(self) -> Any:
        """The tree."""
        data = iter(self.data)
        leaves = [next(data) if leaf is None else leaf.value for leaf in self.constants]
        return jax.tree.unflatten(self.layout, leaves)


_identifying = ContextVar("identifying", default=False)


def _programs(tree: Any) -> object:
    """Under `jit` nothing is compiled, so a new trace costs no more than telling if one is due."""
    if _identifying.get() or jax.config.jax_disable_jit or not compiling.is_concrete():  # type: ignore[attr-defined,unused-ignore]
        return object()
    before = _identifying.set(True)
    try:
        return identity.with_programs(tree)[1]
    except identity.UnknownError:
        return object()
    finally:
        _identifying.reset(before)


def filter_jit(
    function: Callable[P, T], seconds: Callable[..., float] | None = None, whole: bool = False
) -> Callable[P, T]:
    """`jax.jit` that traces arrays and floats, and holds every other leaf static, in and out.

    `seconds` takes the same arguments, and says about how long the call runs, which sets the
    compiler's effort. Without it the effort is never the least, as small arguments may loop long.

    A user's detector, attack or observation is traced at each call, to see if it has changed. For
    any other code of a user's all of `function` is. `whole` asks for that in every case, as a
    function must that returns the user's parts, or runs them on networks of its own making.
    """
    expected = seconds or compiling.by_size(1e-6, least=compiling.BRIEF)

    def traced(arguments: Sealed) -> T:
        args, kwargs = arguments.opened()
        return wrap_constants(function(*args, **kwargs))

    traced.__name__ = traced.__qualname__ = getattr(function, "__name__", "compiled")  # for logs

    @functools.cache
    def compiled(**options: Any) -> Callable[[Any], T]:
        return jax.jit(traced, compiler_options=options)  # all share the traces of `traced`

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        arguments = Sealed.of((args, kwargs), trace=not whole)
        outermost = compiling.is_outermost()
        options = compiling.options(expected(*args, **kwargs)) if outermost else {}
        if outermost and not arguments.is_known and not jax.config.jax_disable_jit:  # type: ignore[attr-defined,unused-ignore]
            return unwrap_constants(_run_by_trace(traced, arguments, options))
        return unwrap_constants(compiled(**options)(arguments))

    return call


def _run_by_trace(function: Callable[[Sealed], T], arguments: Sealed, options: dict[str, Any]) -> T:
    """Trace anew, and compile only a program that has not been met."""
    program, shapes = jax.make_jaxpr(lambda x: function(x), return_shape=True)(arguments)
    outputs = _runner(_known(program), **options)(*arguments.data)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@functools.lru_cache(64)
def _runner(program: _Constant, **options: Any) -> Callable[..., list[Any]]:
    return jax.jit(jaxpr_as_fun(program.value), compiler_options=options)


@dataclasses.dataclass(frozen=True, eq=False)
class Traced(Pytree):
    """A function of fixed shapes as its program, with the arrays that it closes over as leaves."""

    constants: list[Any]
    program: _Constant = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, function: Callable[[Any], jax.Array], example: Any) -> "Traced":
        """For a function of one tree of arrays, that gives one array."""
        closed = jax.make_jaxpr(lambda x: function(x))(example)  # JAX has no trace of a new lambda
        constants, arguments = list(closed.consts), jax.tree.leaves(example)
        program = jax.make_jaxpr(lambda own, x: jax.core.eval_jaxpr(closed.jaxpr, own, *x))(
            constants, arguments
        )
        return cls(constants, _known(program, order=1))

    def __call__(self, argument: Any) -> jax.Array:
        return jaxpr_as_fun(self.program.value)(*self.constants, *jax.tree.leaves(argument))[0]


def _known(program: Any, order: int = 0) -> _Constant:
    """A program that equals those which do the same; or no other, if that is unknown."""
    try:
        return _Constant(program, identity.digest(program, order))
    except identity.UnknownError:
        return _Constant(program, object())


def jit_for(
    seconds: Callable[..., float], whole: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`filter_jit` with its options, as a decorator."""
    return lambda function: filter_jit(function, seconds, whole)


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
