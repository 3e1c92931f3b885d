"""Which settings act through a comparison inside a detector, where autodiff sees nothing."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

_STEPS = ("floor", "ceil", "round", "sign")


class _Taint(NamedTuple):
    """What a value is made of: settings smoothly, settings through comparisons, and reports."""

    smooth: frozenset[int] = frozenset()
    jumps: frozenset[tuple[int, int]] = frozenset()  # a setting, and the comparison
    data: bool = False

    def joined(self, other: "_Taint") -> "_Taint":
        return _Taint(self.smooth | other.smooth, self.jumps | other.jumps, self.data or other.data)


def jumping(
    step: Callable[..., Any], settings: Sequence[Any], state: Any, reports: Any
) -> set[int]:
    """The settings whose effect on the verdict is not all in a smooth margin.

    `step(settings, state, reports)` gives the next state's leaves, the margin and the verdict.
    """
    jaxpr = jax.make_jaxpr(step)(settings, state, reports).jaxpr
    own, data = [_Taint(frozenset([i])) for i in range(len(settings))], _Taint(data=True)
    carried = [data] * len(state)
    while True:
        *following, margin, verdict = _flow(jaxpr, [*own, *carried, data])
        following = list(map(_Taint.joined, carried, following))
        if following == carried:
            break
        carried = following
    # The verdict may compare the margin once: smoothing accounts for that.
    compared = [setting for setting, _ in verdict.jumps]
    hidden = {s for s in compared if compared.count(s) > 1 or s not in margin.smooth}
    return hidden | {setting for setting, _ in margin.jumps}


def _flow(jaxpr: Any, inputs: list[_Taint]) -> list[_Taint]:
    taints = dict(zip(jaxpr.invars, inputs, strict=True))

    def of(variable: Any) -> _Taint:
        return _Taint() if isinstance(variable, core.Literal) else taints.get(variable, _Taint())

    for equation in jaxpr.eqns:
        results = _results(equation, list(map(of, equation.invars)))
        taints.update(zip(equation.outvars, results, strict=True))
    return list(map(of, jaxpr.outvars))


def _results(equation: Any, inputs: list[_Taint]) -> list[_Taint]:
    name, every = equation.primitive.name, reduce(_Taint.joined, inputs, _Taint())
    inner = [] if name.startswith("custom_") else list(core.jaxprs_in_params(equation.params))
    if inner and name not in ("scan", "while", "cond") and len(inner[0].invars) == len(inputs):
        return _flow(inner[0], inputs)
    if inner:  # a loop or a branch: anything in it may reach anything
        outputs = (taint for body in inner for taint in _flow(body, [every] * len(body.invars)))
        return [reduce(_Taint.joined, outputs, every)] * len(equation.outvars)
    on_host = name.endswith("callback")
    jumps = frozenset((setting, id(equation)) for setting in every.smooth if every.data or on_host)
    discrete = _Taint(frozenset(), every.jumps | jumps, every.data)
    return [
        every if jnp.issubdtype(out.aval.dtype, jnp.floating) and name not in _STEPS else discrete
        for out in equation.outvars
    ]
