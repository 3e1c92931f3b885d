"""A link as a bit error rate, which is how people write it, and back."""

from typing import Any

import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet.model.network import bit_errors


def link_of_rate(rate: Any, n_words: int) -> Array:
    """The link that makes independent bit errors in words of this many values."""
    if isinstance(rate, bool):
        raise ValueError(f"bit_error_rate is {rate}; give a probability from 0 to 1")
    checks.probability("bit_error_rate", rate)
    if n_words.bit_count() != 1:
        raise ValueError(
            f"bit_error_rate needs whole bits, and the thresholds make {n_words} words; give 1, 3, "
            "7 ... thresholds, or the link as a matrix"
        )
    return bit_errors(n_words.bit_length() - 1, rate)


def rate_of_link(link: Array) -> float | None:
    """The bit error rate, to six digits, that makes this link. None if no rate does."""
    matrix = np.asarray(link, np.float64)
    if len(matrix).bit_count() != 1:
        return None
    rate = min(1.0, float(f"{matrix[0, 1::2].sum():.6g}"))  # how often word 0 turns odd
    return rate if np.allclose(matrix, link_of_rate(rate, len(matrix)), 1e-4, 1e-30) else None
