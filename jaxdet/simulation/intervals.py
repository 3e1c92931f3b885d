"""95% intervals, low and high on the last axis."""

from typing import Any

import numpy as np
from scipy import special


def binomial_interval(count: Any, trials: Any) -> np.ndarray:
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
