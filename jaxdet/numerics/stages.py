"""A multinomial as a chain of binomials, on the host."""

import numpy as np


def conditional_probs(pmf: np.ndarray) -> np.ndarray:
    """Each word's probability but the last's, given that a report is none of the words before."""
    rest = np.cumsum(pmf[::-1])[::-1]
    return np.divide(pmf, rest, out=np.zeros_like(rest), where=rest > 0)[:-1]
