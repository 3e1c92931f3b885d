"""The value and the gradient of `estimate_rates`, compiled, on the experiments of `work`."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax

import jaxdet as jd
from experiments.benchmarks.timing import medians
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


@cache
def value_and_gradient(name: str, scale: float) -> dict[str, Callable[[], Any]]:
    """Pe in the last round, and its gradient in the whole scenario."""
    (detector, scenario, _), estimate = experiment(name), ESTIMATES[name]
    span = {"trials": estimate.trials_at(scale), "warmup": estimate.rounds - 1}

    def pe(scenario: jd.Scenario) -> jax.Array:
        return jd.estimate_rates(jax.random.key(0), detector, scenario, **span).pe

    return {
        "value": partial(jax.jit(pe), scenario),
        "gradient": partial(jax.jit(jax.grad(pe)), scenario),
    }


def gradient_rows(scale: float, repeats: int) -> Iterator[tuple[str, str]]:
    """The gradient's warm time, over the value's."""
    for name, estimate in ESTIMATES.items():
        warm = medians(value_and_gradient(name, scale), repeats)[0]
        yield estimate.label, f"{warm['gradient'] / warm['value']:.2f}"
