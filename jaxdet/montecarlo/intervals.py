"""95% intervals, low and high on the last axis."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special


def binomial_interval(count: np.ndarray | float, trials: float) -> np.ndarray:
    """Clopper and Pearson's interval."""
    low = np.where(count > 0, special.betaincinv(count, trials - count + 1, 0.025), 0)
    high = np.where(count < trials, special.betaincinv(count + 1, trials - count, 0.975), 1)
    return np.stack([low, high], axis=-1)


def weighted_interval(total: float, squares: float, trials: int) -> np.ndarray:
    """An interval for the mean of weights in [0, 1]: the binomial one of the same variance.

    The variance includes one more trial of the greatest weight, so that a run with few hits does
    not claim a narrow interval.
    """
    mean = total / trials
    effective = max(trials, total * (trials - total) / (squares - total * mean + 1))
    return binomial_interval(mean * effective, effective)


def complement(interval: np.ndarray) -> np.ndarray:
    """The interval of one minus a rate. However rare the event, this does not rule it out."""
    low, high = interval[..., 0], interval[..., 1]
    return np.stack([np.minimum(1 - high, np.nextafter(1, 0)), 1 - low], axis=-1)


def rounded_outwards(interval: np.ndarray) -> Array:
    """The narrowest interval of JAX's floats that holds this one."""
    dtype = jnp.result_type(float)
    nearest, tiny = interval.astype(dtype), np.finfo(dtype).tiny
    down = np.where(nearest > interval, np.nextafter(nearest, dtype.type(0)), nearest)[..., 0]
    up = np.where(nearest < interval, np.nextafter(nearest, dtype.type(1)), nearest)[..., 1]
    # XLA reads a subnormal number as 0.
    return jnp.asarray(np.stack([np.where(down < tiny, 0, down), np.maximum(up, tiny)], -1), dtype)
