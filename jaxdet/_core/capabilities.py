"""The one place that asks what an object can do.

A shortcut is taken for a built-in class, or where tracing proves it. In doubt the answer is the one
that leads to the plain path.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs
from jax.interpreters.partial_eval import dce_jaxpr

F = TypeVar("F", bound=Callable)

_COUNTING_STEPS: list[Callable] = []


def setting(thing: object, name: str) -> Any:
    """An optional attribute, or None."""
    return getattr(thing, name, None)


def is_built_in_class(cls: type) -> bool:
    """Whether it is jaxdet's own, and no user's subclass."""
    return str(cls.__module__).startswith("jaxdet.")


def is_built_in(thing: object) -> bool:
    """Whether its class is."""
    return is_built_in_class(type(thing))


def built_in_base(thing: object) -> type | None:
    """The nearest of its classes that is jaxdet's own."""
    return next(filter(is_built_in_class, type(thing).__mro__), None)


def overridden(thing: object) -> list[str]:
    """The methods and properties of its built-in class, private ones too, that it has replaced."""
    base = built_in_base(thing)
    if base is None or (base is type(thing) and not any(map(callable, vars(thing).values()))):
        return []
    fields = setting(base, "__dataclass_fields__") or ()
    names = (name for name in dir(base) if not name.startswith("__") and name not in fields)
    authors = {name: author(thing, name) for name in names}
    return [name for name, cls in authors.items() if cls is None or not is_built_in_class(cls)]


def author(thing: object, name: str) -> type | None:
    """The class that gives it this attribute; None if no class does."""
    if name in getattr(thing, "__dict__", {}):
        return None
    return next((cls for cls in type(thing).__mro__ if name in vars(cls)), None)


def inherited(thing: Any, cls: type, name: str) -> Any:
    """The attribute as it would be without the subclasses of `cls`, or None."""
    if name not in vars(cls):
        return setting(super(cls, thing), name)
    value = vars(cls)[name]
    return value.__get__(thing, type(thing)) if hasattr(value, "__get__") else value


def _has_method(thing: object, name: str) -> bool:
    return callable(setting(thing, name))


def reads(function: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each argument, an array, whether the function's result is computed from it."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1]


def same_result(first: Callable[..., Any], second: Callable[..., Any], *arguments: Any) -> bool:
    """Whether both work out their results by the same steps from the same numbers.

    True is a proof. False is not, since different steps may agree.
    """
    try:
        program, shapes = jax.make_jaxpr(lambda *x: (first(*x), second(*x)), return_shape=True)(
            *arguments
        )
    except jax.errors.JAXTypeError:  # plain Python, which cannot be traced
        return False
    results = _numbered(program, {})
    half = len(results) // 2
    return shapes[0] == shapes[1] and results[:half] == results[half:]


def _numbered(program: Any, numbers: dict[Hashable, int]) -> tuple[int, ...]:
    """A number for each result, which two share only if they are computed alike."""

    def number(*parts: Any) -> int:
        return numbers.setdefault(parts, len(numbers))

    def constant(value: Any) -> int:
        if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(
            jax.typeof(value).dtype, jax.dtypes.extended
        ):
            return number("object", id(value))
        array = np.asarray(value)
        return number("array", array.dtype, array.shape, array.tobytes())

    def parameter(value: Any) -> Hashable:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            return _numbered(value, numbers)
        if isinstance(value, tuple | list):
            return tuple(map(parameter, value))
        return value if isinstance(value, Hashable) else id(value)

    def operand(variable: Any) -> int:
        if isinstance(variable, Literal):
            return number(setting(variable.aval, "dtype"), constant(variable.val))
        return known[variable]

    closed = isinstance(program, ClosedJaxpr)
    jaxpr, constants = (program.jaxpr, program.consts) if closed else (program, [])
    inputs = enumerate([*jaxpr.constvars[len(constants) :], *jaxpr.invars])
    known = {variable: number("input", place) for place, variable in inputs}
    known |= zip(jaxpr.constvars, map(constant, constants), strict=False)
    for step in jaxpr.eqns:
        params = step.params
        if step.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            params = {"call_jaxpr": params["call_jaxpr"]}  # the rest say how to differentiate it
        how = tuple((name, parameter(value)) for name, value in params.items())
        unique = id(step) if step.effects else None
        result = number(step.primitive, how, unique, *map(operand, step.invars))
        known |= {out: number("output", result, place) for place, out in enumerate(step.outvars)}
    return tuple(map(operand, jaxpr.outvars))


def searches(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function runs a loop whose length is not fixed, as a root finder does."""

    def has_loop(jaxpr: Jaxpr) -> bool:
        here = any(step.primitive.name == "while" for step in jaxpr.eqns)
        return here or any(map(has_loop, subjaxprs(jaxpr)))

    return has_loop(jax.make_jaxpr(function)(*arguments).jaxpr)


def is_symmetric(observation: object) -> bool:
    """Whether it names a `centre` of symmetry that no subclass's `tail` has outdated.

    `check_observation` tries a user's against the tail.
    """
    return _goes_with_tail(observation, "centre")


def has_lower_tail(observation: object) -> bool:
    """The same for a `lower_tail`."""
    return _goes_with_tail(observation, "lower_tail")


def _goes_with_tail(observation: object, method: str) -> bool:
    if not _has_method(observation, method):
        return False
    cls = author(observation, method)
    return cls is None or inherited(observation, cls, "tail") == setting(observation, "tail")


def has_memory(attack: object) -> bool:
    """Whether the attack acts round by round, and so has no pmf."""
    return _has_method(attack, "init") and _has_method(attack, "step")


def spares_references(attack: object) -> bool:
    """Whether the references all report honestly."""
    return attack is None or bool(setting(attack, "spare_references"))


def is_informed(attack: Any, network: Any) -> bool:
    """Whether the Byzantines may act on the hypothesis. Only a no needs a proof."""
    if attack is None or setting(attack, "informed"):
        return attack is not None
    if has_memory(attack):
        state = attack.init(network)
        return reads(lambda *turn: _step(attack, network, state, *turn), *_turn(network))[-1]
    absent, present = (partial(attack.transition, network.n_words, h) for h in (False, True))
    if same_result(absent, present):
        return False
    with jax.ensure_compile_time_eval():  # two programs may still give one matrix
        matrices = absent(), present()
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(matrices))
    return traced or not np.array_equal(*matrices)


def remembers_words(attack: Any, network: Any) -> bool:
    """Whether an attack's state depends on the past words or hypotheses, and not just on time."""
    state = attack.init(network)
    _, words, _, present = reads(lambda *t: _step(attack, network, state, *t)[0], *_turn(network))
    return words or present


def gives_log_prob(attack: Any, network: Any) -> bool:
    """Whether the `step` of an attack with memory gives a third value."""
    state = attack.init(network)
    return len(jax.eval_shape(lambda *x: _step(attack, network, state, *x), *_turn(network))) > 2


def _turn(network: Any) -> tuple[jax.Array, np.ndarray, np.ndarray, np.bool_]:
    n = network.n_sensors
    return jax.random.key(0), np.zeros(n, np.int32), np.zeros(n, bool), np.False_


def _step(attack: Any, network: Any, state: Any, key: jax.Array, *turn: jax.Array) -> Any:
    return attack.step(key, network, state, *turn)


def counts_then_decides(step: F) -> F:
    """Marks a `step` that does no more than count the words and call `decide`."""
    _COUNTING_STEPS.append(step)
    return step


def has_step(detector: object) -> bool:
    """Whether the detector takes a round's reports."""
    return _has_method(detector, "step")


def has_count_rule(detector: object, network: Any = None) -> bool:
    """Whether `decide` is how the detector decides; a `step` of its own takes precedence.

    Given a `network`, also whether the counts of that network's groups are enough for it.
    """
    step, decide = setting(detector, "step"), setting(detector, "decide")
    # A step that is borrowed from another object calls that object's decide.
    owner = setting(step, "__self__")
    counting = setting(step, "__func__") in _COUNTING_STEPS and (
        owner is detector or decide == owner.decide
    )
    stepping = callable(step) and not counting
    pooled = network is not None and network.equal_sensors and setting(detector, "per_sensor")
    return _has_method(detector, "decide") and not stepping and not pooled


def offers_linear_test(detector: object, network: Any = None) -> bool:
    """Whether it is a count rule with a `linear_test`. `proofs.standing` says if that is true."""
    return has_count_rule(detector, network) and _has_method(detector, "linear_test")


def is_continuous(thing: object) -> bool:
    """Whether a detector, attack or figure vouches that it has no jump. A subclass must itself."""
    return bool(setting(thing, "continuous")) and (
        is_built_in(thing)
        or "continuous" in vars(type(thing))
        or "continuous" in getattr(thing, "__dict__", {})
    )


def is_detector(thing: object) -> bool:
    """Whether it follows one of the two protocols of a detector."""
    return _has_method(thing, "init") and (has_step(thing) or has_count_rule(thing))
