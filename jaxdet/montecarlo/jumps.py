"""Which settings have an effect that autodiff and the score do not see, found from traced programs.

A setting may act through a comparison, or on a draw whose likelihood nobody gives.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from jaxdet._core import capabilities
from jaxdet.detectors.protocols import CONTINUOUS, decide_reports
from jaxdet.model.memory import own_step
from jaxdet.montecarlo.experiment import Experiment

Build = Callable[..., Experiment]

_STEPS = ("floor", "ceil", "round", "sign")
# JAX's functions that count as one step. The first compares, and the others have no jump.
_WHOLE = ("searchsorted", "leaky_relu", "elu", "selu", "celu", "hard_tanh")
_VOUCHED = 0


class _Taint(NamedTuple):
    """What a value is made of.

    Attributes:
        smooth: Settings, smoothly.
        jumps: Settings through comparisons, each with a number for the comparison.
        data: Something that differs from trial to trial.
        noise: Random numbers that no comparison has yet made a choice of.
    """

    smooth: frozenset[int] = frozenset()
    jumps: frozenset[tuple[int, int]] = frozenset()
    data: bool = False
    noise: bool = False

    def joined(self, other: "_Taint") -> "_Taint":
        return _Taint(*(a | b for a, b in zip(self, other, strict=True)))  # type: ignore[operator]

    @property
    def jumping(self) -> set[int]:
        return {setting for setting, _ in self.jumps}


def in_the_truth(build: Build, settings: list[Array]) -> set[int]:
    """The settings that change the law of a trial in ways that its likelihood ratio leaves out."""

    def unweighted(*settings: Array) -> list[Any]:
        scenario = build(*settings).scenario
        exact = scenario.attack is not None and scenario.placement == "exact"
        return [scenario.dimension and scenario.sparsity, exact and scenario.attack.fraction]  # type: ignore[union-attr]

    hidden = _read_by(unweighted, settings)
    if own_step(build(*settings).scenario.attack) is not None:
        hidden |= _in_a_step(build, settings)
    return hidden


def _in_a_step(build: Build, settings: list[Array]) -> set[int]:
    """Those that a user's attack reads outside its log probability."""

    def start(*settings: Array) -> Any:
        scenario = build(*settings).scenario
        return own_step(scenario.attack).init(scenario.network)

    def step(settings: list[Array], state: Any, key: Array, words: Array) -> Any:
        scenario, turn = build(*settings).scenario, (words, words > 0, words[0] > 0)
        state, reports, *more = own_step(scenario.attack).step(key, scenario.network, state, *turn)
        return state, reports, more[0] if more else 0.0

    scenario = build(*settings).scenario
    turn: Any = jax.random.key(0), jnp.zeros(scenario.network.n_sensors, jnp.int32)
    reports, log_prob = _over_rounds(start, step, settings, *turn)
    read = _read_by(lambda *own: step(list(own), start(*own), *turn)[:2], settings)
    if capabilities.is_continuous(own_step(scenario.attack)):
        return read - log_prob.smooth
    return (read - log_prob.smooth) | reports.jumping | log_prob.jumping


def in_the_detector(build: Build, settings: list[Array]) -> set[int]:
    """The settings whose effect on the verdict is not all in a smooth margin."""
    experiment = build(*settings)
    if capabilities.is_continuous(experiment.detector):
        return set()

    def step(settings: list[Array], state: Any, reports: Array) -> Any:
        moved = build(*settings)
        state, decision = decide_reports(moved.detector, moved.scenario.network, state, reports)
        return state, decision.statistic - decision.threshold, decision.detected

    reports = np.zeros(experiment.scenario.network.n_sensors, np.int32)
    margin, verdict = _over_rounds(lambda *own: build(*own).first_state(), step, settings, reports)
    # The verdict may compare the margin once: smoothing accounts for that.
    compared = [setting for setting, _ in verdict.jumps]
    return margin.jumping | {s for s in compared if compared.count(s) > 1 or s not in margin.smooth}


def in_a_function(function: Callable[..., Array], settings: list[Array], data: Any) -> set[int]:
    """The settings in which `function(settings, data)` jumps."""
    return _over_rounds(lambda *_: (), lambda own, _, *x: function(own, *x), settings, data)[
        0
    ].jumping


def _read_by(function: Callable[..., Any], settings: list[Array]) -> set[int]:
    return set(np.flatnonzero(capabilities.reads(function, *settings)).tolist())


def _over_rounds(
    start: Callable[..., Any], step: Callable[..., Any], settings: Sequence[Any], *turn: Any
) -> list[_Taint]:
    """Those of what `step(settings, state, *turn)` gives after its state, in any round."""
    state = start(*settings)

    def any_round(settings: list[Array], state: Any, first: Array, *turn: Any) -> Any:
        # The first state may be made of settings too.
        state = jax.tree.map(lambda *both: jnp.where(first, *both), start(*settings), state)
        return step(settings, state, *turn)

    jaxpr = jax.make_jaxpr(any_round)(settings, state, True, *turn).jaxpr
    jaxpr = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]
    own, data = [_Taint(frozenset([i])) for i in range(len(settings))], _Taint(data=True)
    carried = [data] * len(jax.tree.leaves(state))
    given = [
        _Taint(noise=True) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else data
        for x in jax.tree.leaves(turn)
    ]
    while True:
        results = _flow(jaxpr, [*own, *carried, data, *given])
        following = [
            a.joined(b)._replace(noise=False) for a, b in zip(carried, results, strict=False)
        ]
        if following == carried:
            return results[len(carried) :]
        carried = following


def _flow(jaxpr: Any, inputs: list[_Taint], vouched: bool = False) -> list[_Taint]:
    taints = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(variable: Any) -> _Taint:
        return _Taint() if isinstance(variable, core.Literal) else taints.get(variable, _Taint())

    for equation in jaxpr.eqns:
        inside = vouched or CONTINUOUS in str(equation.source_info.name_stack)
        results = _results(equation, list(map(of, equation.invars)), inside)
        taints.update(zip(equation.outvars, results, strict=True))
    return list(map(of, jaxpr.outvars))


def _results(equation: Any, inputs: list[_Taint], vouched: bool) -> list[_Taint]:
    """Inside a detector that has `vouched` for its continuity, only its verdicts jump."""
    name, every = equation.primitive.name, reduce(_Taint.joined, inputs, _Taint())
    whole = name.startswith("custom_") or equation.params.get("name", "").lstrip("_") in _WHOLE
    inner = [] if whole else list(core.jaxprs_in_params(equation.params))
    if name == "cond":
        each = zip(*(_flow(branch, inputs[1:], vouched) for branch in inner), strict=True)
        return [reduce(_Taint.joined, taints, inputs[0]) for taints in each]
    if inner and name not in ("scan", "while") and len(inner[0].invars) == len(inputs):
        return _flow(inner[0], inputs, vouched)
    if inner:  # a loop: anything in it may reach anything, and no comparison is known to be a draw
        sure = every._replace(noise=False)
        outputs = (x for body in inner for x in _flow(body, [sure] * len(body.invars), vouched))
        return [reduce(_Taint.joined, outputs, every)] * len(equation.outvars)
    if name == "is_finite" or (name == "ne" and equation.invars[0] is equation.invars[1]):
        return [every._replace(smooth=frozenset(), noise=False)]
    here = _VOUCHED if vouched else id(equation)
    held = frozenset((s, at) for s, at in every.jumps if at != _VOUCHED)
    passed = frozenset((s, here) for s, at in every.jumps if at == _VOUCHED)
    compares = (every.data or name.endswith("callback")) and not every.noise
    made = frozenset((s, here) for s in every.smooth if compares)
    from_bits = not any(_is_real(variable) for variable in equation.invars)
    return [
        every._replace(jumps=held if vouched else held | passed)
        if _is_real(out) and name not in _STEPS
        else _Taint(
            frozenset(),
            held | passed | made,
            every.data or every.noise,
            every.noise and from_bits and out.aval.dtype != bool,
        )
        for out in equation.outvars
    ]


def _is_real(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.floating)
