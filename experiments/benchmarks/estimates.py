"""The value and the gradient of `estimate_rates`, compiled. Earlier releases run this too."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax

import jaxdet as jd
from experiments.benchmarks.work import experiment


class Estimate(NamedTuple):
    label: str
    trials: int
    rounds: int = 1

    def trials_at(self, scale: float) -> int:
        return max(100, int(self.trials * scale))


ESTIMATES = {
    "LMPTRS": Estimate("LMPTRS", 4 * 10**6),
    "unequal": Estimate("LMPTRS, unequal sensors", 50_000),
    "ELMPTRS": Estimate("ELMPTRS, 30 rounds", 4000, 30),
    "Reputation": Estimate("Reputation, 30 rounds", 1000, 30),
}


def _pe(name: str, scale: float) -> Callable[[jd.Scenario], jax.Array]:
    detector, estimate = experiment(name)[0], ESTIMATES[name]
    span = {"trials": estimate.trials_at(scale), "warmup": estimate.rounds - 1}
    return lambda scenario: jd.estimate_rates(jax.random.key(0), detector, scenario, **span).pe


@cache
def value_and_gradient(name: str, scale: float) -> dict[str, Callable[[], Any]]:
    """Pe in the last round, and its gradient in the whole scenario."""
    return in_a_setting(_pe(name, scale), experiment(name)[1])


def in_a_setting(value: Callable[[Any], jax.Array], setting: Any) -> dict[str, Callable[[], Any]]:
    """A value, and its gradient in one setting."""
    return {
        "value": partial(jax.jit(value), setting),
        "gradient": partial(jax.jit(jax.grad(value)), setting),
    }


def in_thresholds(name: str, scale: float) -> dict[str, Callable[[], Any]]:
    """As `value_and_gradient`, in the thresholds alone."""
    pe, scenario = _pe(name, scale), experiment(name)[1]
    return in_a_setting(
        lambda x: pe(replace(scenario, network=replace(scenario.network, thresholds=x))),
        scenario.network.thresholds,
    )
