"""The error that is left in the gradient of `estimate_rates`, as the trials grow."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import jaxdet as jd

KEYS = 16
PF, GAP, FLIP_RATE = np.linspace(0.05, 0.3, 40), 0.2, 0.05
_GRID = 2e-5


def similar_sensors(gap: jax.Array) -> tuple[jd.BayesLRT, jd.Scenario]:
    """A hard case: one-bit sensors of nearly equal weight, whose statistic comes in clusters."""
    network = jd.Network.from_rates(PF, PF + gap, len(PF), link=jd.bit_errors(1, 0.15))
    return jd.BayesLRT(sparsity=1.0), jd.Scenario(network, 1.0, jd.FlipAttack(0.1, FLIP_RATE / 0.1))


def similar_sensors_slope() -> float:
    """The slope of its Pf, from the statistic's law on a fine grid, in NumPy."""

    def flipped(chance: np.ndarray, rate: float) -> np.ndarray:
        return chance + rate * (1 - 2 * chance)

    def pf(gap: float) -> float:
        absent, there = flipped(PF, 0.15), flipped(PF + gap, 0.15)
        zeros = np.log((1 - there) / (1 - absent))
        steps = np.round((np.log(there / absent) - zeros) / _GRID).astype(int)
        law = np.append(1.0, np.zeros(steps.sum()))
        for step, one in zip(steps, flipped(absent, FLIP_RATE), strict=True):
            law = (1 - one) * law + one * np.roll(law, step)
        return law[np.arange(len(law)) * _GRID + zeros.sum() > 0].sum()

    return (pf(GAP + 5e-4) - pf(GAP - 5e-4)) / 1e-3


def paper(edge: jax.Array) -> tuple[jd.LMPTRS, jd.Scenario]:
    """LMPTRS at the paper's sizes, by its lowest threshold."""
    network = jd.Network(jnp.array([edge, 1.1855, 2.0249]), 280, n_reference=80, signal_var=5.0)
    return jd.LMPTRS(0.05), replace(jd.paper_scenario(), network=network, placement="random")


def paper_slope() -> float:
    """The slope of its exact Pf, across that rate's tiny steps."""
    high, low = (jd.predict(*paper(-1.452 + step), method="exact").pf for step in (0.05, -0.05))
    return float(high - low) / 0.1


def slopes(case: Callable, point: float, trials: int) -> np.ndarray:
    """The slope of Pf, for each of `KEYS` keys."""
    slope = jax.jit(jax.grad(lambda x, key: jd.estimate_rates(key, *case(x), trials=trials).pf))
    return np.array([slope(point, key) for key in jax.random.split(jax.random.key(0), KEYS)])


def error_rows(scale: float) -> Iterator[list[str]]:
    """The true slope, the mean error with its standard error, and one key's deviation."""
    cases = {
        "LMPTRS, in a threshold": (paper, -1.452, paper_slope()),
        "40 similar one-bit sensors, in their own Pd": (
            similar_sensors,
            GAP,
            similar_sensors_slope(),
        ),
    }
    for name, (case, point, true) in cases.items():
        for trials in (max(int(n * scale), 100) for n in (1e4, 1e5, 1e6, 1e7)):
            found = slopes(case, point, trials)
            spread = found.std(ddof=1)
            bias = f"{found.mean() - true:+.3f} ± {spread / KEYS**0.5:.3f}"
            yield [name, f"{true:.3f}", f"{trials:,}", bias, f"{spread:.3f}"]
