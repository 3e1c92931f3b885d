"""Whether the Gaussian method is likely to be far off, judged on the host in NumPy.

The second opinion allows for what that method leaves out: the shape of the sum's tail, its steps,
and the noise in the references. It leaves out how the ordinary words move the weights.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy import special

from jaxdet import checks
from jaxdet.analysis.gaussian import Terms
from jaxdet.detectors.methods import Request
from jaxdet.model.scenario import Prediction

Both = tuple[Terms, Terms]

_NEGLIGIBLE = 1e-20
_NODE, _NODE_WEIGHTS = 3**0.5, np.array([4, 1, 1]) / 6  # Gauss-Hermite


def warn_if_far_off(
    request: Request, rates: Prediction, terms: Both, moved: Callable[[float], Both]
) -> None:
    """`moved` gives the terms with the deviant references so many deviations from their mean."""
    nodes = [_on_host(terms)]
    if request.scenario.network.n_reference and not nodes[0][0].noise:
        more = _on_host(moved(_NODE))
        if not all(map(np.array_equal, jax.tree.leaves(more), jax.tree.leaves(nodes))):
            nodes += [more, _on_host(moved(-_NODE))]
    shares = _NODE_WEIGHTS[: len(nodes)] / _NODE_WEIGHTS[: len(nodes)].sum()
    for side, name in enumerate(("Pf", "Pd")):
        tails = [_tail(*node[side]) for node in nodes]
        given, better = float(rates[side]), float(shares @ tails)
        if abs(given - better) >= better / 2 and max(given, better) > _NEGLIGIBLE:
            checks.warn(
                f"the Gaussian method's {name} is likely to be off by half or more here; "
                f"use {request.cure('gaussian')}"
            )
            return


def _on_host(terms: Both) -> Any:
    return jax.tree.map(lambda part: np.asarray(part).astype(np.float64), terms)


def _tail(
    weights: np.ndarray, pmf: np.ndarray, sizes: np.ndarray, gap: np.ndarray, noise: np.ndarray
) -> float:
    """P(the sum less its mean, plus Gaussian noise, > gap). NaN if that is a constant."""
    values = np.where(pmf > 0, weights - (pmf * weights).sum(0), 0)
    variance = sizes @ (pmf * values**2).sum(0) + noise
    if not variance > 1e-36:
        return math.nan
    values, z, noise = values / variance**0.5, float(gap / variance**0.5), noise / variance
    step = 0.0
    if not noise:
        least, most = sizes @ values.min(0), sizes @ values.max(0)
        if not least <= z < most:
            return float(z < least)
        ends = np.where(values > 0, values.max(0), values.min(0))
        spans = np.ptp(values, axis=0)
        if (
            np.ptp(spans) < 1e-5 * spans[0]
            and (abs(values - ends) * (pmf > 0)).max() < 1e-5 * spans[0]
        ):
            step = spans[0]  # two values: the level acts as if midway between two sums
            z = min(least + step * (math.floor((z - least) / step) + 0.5), most - step / 2)
    if abs(z) < 0.1:
        return special.ndtr(-z)
    return _saddlepoint_tail(values, pmf, sizes, float(noise), z, step)


def _saddlepoint_tail(
    values: np.ndarray, pmf: np.ndarray, sizes: np.ndarray, noise: float, z: float, step: float
) -> float:
    """Barndorff-Nielsen's r*, with the tilt from a few steps of Newton's method."""
    reach, tilt = 2 / max(abs(values).max(), 1e-3), 0.0
    logs = np.log(pmf, out=np.full(pmf.shape, -np.inf), where=pmf > 0)
    mean, variance = 0.0, 1.0
    for _ in range(30):
        tilt += min(max((z - mean) / variance, -reach), reach)
        exponents = logs + tilt * values
        top = exponents.max(0)
        masses = np.exp(exponents - top)
        totals = masses.sum(0)
        means = (masses * values).sum(0) / totals
        mean = sizes @ means + noise * tilt
        variance = sizes @ ((masses * (values - means) ** 2).sum(0) / totals) + noise + 1e-12
        if abs(z - mean) < 0.01 * variance**0.5:
            break
    entropy = tilt * z - sizes @ (top + np.log(totals)) - noise * tilt**2 / 2
    w = math.copysign(math.sqrt(2 * max(entropy, 1e-12)), tilt)
    u = variance**0.5 * (2 * np.sinh(tilt * step / 2) / step if step else tilt)
    return special.ndtr(-w - math.log(u / w) / w)
