"""What a user's object does is its traced program, with the constants in it.

That says whether compiled code may be used again, and whether two results are of one experiment.
Built-in parts are known by their settings, and are not traced here.
"""

import hashlib
import inspect
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from types import FunctionType, NoneType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxdet._core import capabilities
from jaxdet._core.capabilities import is_built_in_class
from jaxdet._core.shapes import Counts

DATA = jax.Array | np.ndarray | np.number | float | jax.ShapeDtypeStruct
"""The leaves that are traced. The others are compiled in."""

_PLAIN = {tuple, list, dict, NoneType, str, int, bool, np.bool_, np.str_}
_SETTINGS = "fraction", "spare_references", "informed", "continuous", "per_sensor", "pfa"
_ORDER = 2  # a gradient of a detector holds the second derivative of an observation
_RULES = "custom_jvp_call", "custom_vjp_call"
# The functions among these primitives' parameters add nothing to their jaxprs, but for derivatives.
_SPELT_OUT = *_RULES, "checkpoint", "remat2", "reduce"
_BY_NAME = "impl", "effect"  # a random generator, and a callback's kind
_LIBRARIES = tuple(os.path.dirname(file) + os.sep for file in (jax.__file__, __file__))

_nested: weakref.WeakKeyDictionary[Any, dict[int, str]] = weakref.WeakKeyDictionary()


class UnknownError(Exception):
    """What this code does cannot be told from a trace."""


def is_foreign(thing: Any) -> bool:
    """Whether a node or a leaf of a tree may bring code that is not jaxdet's."""
    if type(thing) in _PLAIN or is_built_in_class(type(thing)) or isinstance(thing, DATA):
        return False
    if isinstance(thing, FunctionType) and str(thing.__module__).startswith("jaxdet."):
        return getattr(sys.modules[thing.__module__], thing.__name__, None) is not thing
    return True


def with_programs(tree: Any, with_data: bool = False) -> tuple[Any, tuple[str, ...]]:
    """`tree` with None for each of a user's parts, and the digests of what those parts do.

    A part is traced on the network that it will meet. Its floats and arrays are the programs'
    arguments, whose values count only `with_data`. Raises `UnknownError`.
    """
    digests = []

    def visit(node: Any, network: Any) -> Any:
        if is_foreign(node) and not _adds_nothing(node) and (calls := _role(node)):
            digests.append(_behaviour(node, network, calls, with_data))
            return None
        children, layout = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        leaf = bool(children) and children[0] is node
        if is_foreign(node) and (leaf or not _only_holds(node)):
            raise UnknownError
        network = next(filter(_is_network, children), network)
        return node if leaf else jax.tree.unflatten(layout, [visit(x, network) for x in children])

    # A detector may hold a network too, but only as its own belief.
    outer = jax.tree.leaves(tree, is_leaf=lambda x: _is_network(x) or capabilities.is_detector(x))
    return visit(tree, next(filter(_is_network, outer), None)), tuple(digests)


def _is_network(thing: object) -> bool:
    return hasattr(type(thing), "equal_sensors")


def _names(node: Any, ours: bool) -> set[str]:
    """What jaxdet's classes, or the others, define for this object."""
    classes = (cls for cls in type(node).__mro__ if is_built_in_class(cls) == ours)
    return {name for cls in classes for name in vars(cls) if not name.startswith("__")}


def _adds_nothing(node: Any) -> bool:
    """Whether it is a built-in part under another name, or with another constructor."""
    inherited = _names(node, ours=True)
    held = getattr(node, "__dict__", {}).values()
    return bool(inherited) and not _names(node, ours=False) and not any(map(callable, held))


def _only_holds(node: Any) -> bool:
    """Whether jaxdet runs no code of this pytree's, as of a detector's state."""
    return not callable(node) and not _names(node, ours=True) & _names(node, ours=False)


# A role gives each call that jaxdet may make of a part: the method's name, and its arguments.
_Calls = Iterator[tuple[Any, ...]]
_Role = Callable[[Any, Any, Any], _Calls]


def _role(part: Any) -> _Role | None:
    roles = [_observation] if callable(getattr(part, "tail", None)) else []
    if _is_attack(part):
        roles.append(_attack)
    if capabilities.is_detector(part) and not (_is_attack(part) and _takes(part, "step", 6)):
        roles.append(_detector)
    return (lambda *given: (call for role in roles for call in role(*given))) if roles else None


def _is_attack(part: Any) -> bool:
    return hasattr(part, "fraction") and (_takes(part, "transition", 2) or _takes(part, "step", 6))


def _takes(part: Any, method: str, count: int) -> bool:
    with suppress(AttributeError, TypeError, ValueError):
        return bool(inspect.signature(getattr(part, method)).bind(*range(count)))
    return False


def _array(kind: type, *shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.int32 if kind is int else jnp.result_type(kind))


def _observation(part: Any, network: Any, state: Any) -> _Calls:
    for name in ("tail", "lower_tail"):
        if callable(getattr(part, name, None)):
            yield name, _array(float, 3, 1), _array(float), _array(float, 1, 1)
    if callable(getattr(part, "centre", None)):
        yield "centre", _array(float), _array(float, 1, 1)


def _attack(part: Any, network: Any, state: Any) -> _Calls:
    if capabilities.has_memory(part):
        key, n = jax.eval_shape(jax.random.key, 0), network.n_sensors
        yield "step", key, network, state, _array(int, n), _array(bool, n), _array(bool)
    else:
        yield from (("transition", network.n_words, present) for present in (False, True))


def _detector(part: Any, network: Any, state: Any) -> _Calls:
    if not capabilities.has_count_rule(part):
        yield "step", network, state, _array(int, network.n_sensors)
        return
    groups, number = 1 if network.equal_sensors else network.n_ordinary, _array(float)
    arrays: Any = _array(float, network.n_words, groups), _array(float, groups), number, number
    yield "decide", network, state, Counts(*arrays)
    if capabilities.offers_linear_test(part):
        yield "linear_test", network, Counts(*arrays), number


def _behaviour(part: Any, network: Any, calls: _Role, with_data: bool) -> str:
    """A digest of a part's settings and of every call in its role."""
    try:
        programs, state, data = [_trace(_settings, part)[0]], (), jax.tree.leaves(part)
        remembers = callable(getattr(part, "init", None))
        if remembers and jax.tree.leaves(state := part.init(network)):
            try:
                program, state = _trace(_call, part, "init", network)
                programs.append(program)
            except jax.errors.JAXTypeError:  # it runs only on the host, and its state is then data
                state = jax.tree.map(np.asarray, state)
                data += jax.tree.leaves(state)
            part.init(network)  # or what it notes on the object would be a spent tracer
        programs += [_trace(_call, part, *call)[0] for call in calls(part, network, state)]
        return _hash(programs, [_values(x) for x in data if with_data and isinstance(x, DATA)])
    except Exception as error:  # if the fault is real, the run itself raises it
        raise UnknownError from error


def _settings(part: Any) -> dict[str, Any]:
    return {name: getattr(part, name, None) for name in _SETTINGS}


def _call(part: Any, method: str, *arguments: Any) -> Any:
    return getattr(part, method)(*arguments)


def _trace(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """A description of the call's program, and the shapes of its result."""
    leaves, layout = jax.tree.flatten(arguments)

    def of_data(data: dict[int, Any]) -> Any:  # a new function, so that JAX has no trace of it
        return function(*jax.tree.unflatten(layout, [data.get(i, x) for i, x in enumerate(leaves)]))

    data = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, DATA)}
    program, shapes = jax.make_jaxpr(of_data, return_shape=True)(data)
    names = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(shapes)]
    return (digest(program, _ORDER), names), shapes


def digest(program: Any, order: int = 0) -> str:
    """The same text for the same jaxpr and constants, in any process. Raises `UnknownError`.

    Custom derivatives count up to this `order`. Names and places in the source do not count.
    """
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        value = _values(atom.val) if isinstance(atom, Literal) else None
        kind = [str(getattr(atom.aval, key, None)) for key in ("shape", "dtype", "weak_type")]
        return value or numbers.setdefault(atom, len(numbers)), kind

    lines = [list(map(_values, constants)), list(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
    lines += [
        [list(map(name, [*step.invars, *step.outvars])), _operation(step, order)]
        for step in jaxpr.eqns
    ]
    return _hash(lines, list(map(name, jaxpr.outvars)))


def _operation(step: JaxprEqn, order: int) -> Any:
    primitive = step.primitive.name

    def describe(value: Any) -> Any:
        if isinstance(value, Jaxpr | ClosedJaxpr):  # those of JAX's own functions come again
            known = _nested.setdefault(value, {})
            return known.get(order) or known.setdefault(order, digest(value, order))
        if isinstance(value, tuple | list):
            return list(map(describe, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _values(value)
        named = isinstance(value, type | jax.sharding.Mesh)  # callable, and yet no code
        if (callable(value) and not named) or hasattr(value, "call_wrapped"):
            return None if primitive in _SPELT_OUT else _own_callback(value)
        if " at 0x" in (text := repr(value)):
            raise UnknownError
        return text

    described = {
        key: str(value) if key in _BY_NAME else describe(value)
        for key, value in sorted(step.params.items())
        if key != "name"
    }
    ruled = primitive in _RULES and order > 0 and not _is_fixed_rule(step)
    return primitive, described, ruled and _derivative(step, order - 1)


def _is_fixed_rule(step: JaxprEqn) -> bool:
    """Whether one file of JAX's or jaxdet's has a function and its rule, which is dear to trace."""
    if (rule := step.params.get("jvp_jaxpr_fun")) is None:
        return False
    file = rule.debug_info.func_filename or ""
    same = file == step.params["call_jaxpr"].jaxpr.debug_info.func_filename
    return same and file.startswith(_LIBRARIES)


def _own_callback(callback: Any) -> Any:
    """Only jaxdet's callbacks are known, by their names and the integers or texts they hold."""
    function = getattr(callback, "callback_func", None)
    if isinstance(callback, FunctionType):  # `jax.debug.callback` wraps a function in another
        wrapped = inspect.getclosurevars(callback).nonlocals
        function = None if wrapped.get("static_args") else wrapped.get("callback")
    if isinstance(function, FunctionType) and function.__globals__["__name__"][:7] == "jaxdet.":
        held = [cell.cell_contents for cell in function.__closure__ or ()]
        if all(type(value) in (int, str) for value in held):
            return function.__qualname__, held
    raise UnknownError


def _derivative(step: JaxprEqn, order: int) -> str:
    """The digest of a custom rule, which JAX traces only when it is used."""
    kinds: list[Any] = [atom.aval for atom in step.invars]
    first = step.params["num_consts"]
    moved = [i for i, kind in enumerate(kinds) if i >= first and jnp.issubdtype(kind, jnp.inexact)]

    def differentiated(*inputs: Any) -> Any:
        def function(own: dict[int, Any]) -> Any:
            arguments = [own.get(i, x) for i, x in enumerate(inputs)]
            return step.primitive.bind(*arguments, **step.primitive.get_bind_params(step.params))

        own = {i: inputs[i] for i in moved}
        if step.primitive.name == "custom_jvp_call":
            return jax.jvp(function, (own,), (own,))
        outputs, pull_back = jax.vjp(function, own)
        return pull_back(outputs)

    return digest(jax.make_jaxpr(differentiated)(*kinds), order)


def _values(array: Any) -> str:
    if isinstance(array, jax.core.Tracer):
        raise UnknownError
    if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            array = jax.random.key_data(array)
    array = np.asarray(array)
    if array.dtype.hasobject:
        raise UnknownError
    return f"{array.dtype} {array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def _hash(*descriptions: Any) -> str:
    return hashlib.sha256(repr(descriptions).encode()).hexdigest()[:32]
