"""The experiment that every contestant runs: the paper's sizes, 2 bits, pfa 0.05."""

from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

EDGES = np.array([-1.452, 1.1855, 2.0249])
SNR, SPARSITY, FRACTION, FLIP_PROB, PFA, TOLERANCE = 5.0, 0.05, 0.3, 0.1, 0.05, 0.5
N_SENSORS, N_REFERENCE, ROUNDS = 280, 80, 100
N_ORDINARY, FLIP_RATE, MARGIN = N_SENSORS - N_REFERENCE, FRACTION * FLIP_PROB, -ndtri(PFA)
FILTER_FLIP_PROB = 0.5  # strong enough for the enhanced detector's filter to bite
NOISE_VARS = np.linspace(0.5, 1.5, N_SENSORS)
SAMPLES, LOSS, GAINS = 10, 0.1, np.geomspace(0.01, 0.1, N_SENSORS)  # the energy sensors'


def honest(sparsity, noise_var=1.0):
    """`(..., 4)` honest pmfs."""
    z = EDGES / np.sqrt(noise_var + SNR * np.asarray(sparsity))[..., None]
    return np.diff(ndtr(z), prepend=0, append=1)


def slope(sparsity, noise_var=1.0):
    """Their derivative in the sparsity."""
    return (honest(sparsity + 1e-6, noise_var) - honest(sparsity - 1e-6, noise_var)) / 2e-6


def flipped(pmf, x):
    return (1 - 4 * x / 3) * pmf + x / 3


def threshold(weights, null, sensors):
    """The paper's threshold, over the last axis."""
    mean = (null * weights).sum(-1)
    return sensors * mean + MARGIN * np.sqrt(sensors * ((null * weights**2).sum(-1) - mean**2))


class Tables(NamedTuple):
    """All that a baseline can work out once. Row d is for d deviant references.

    Attributes:
        pmfs: The true pmfs that reports are drawn from, by hypothesis.
        grid: Sparsities among which the GLRT kinds look for the highest peak.
        log_pmfs: `(d, grid, 4)`.
    """

    sensors: int
    references: int
    pmfs: np.ndarray
    weights: np.ndarray
    thresholds: np.ndarray
    grid: np.ndarray
    log_pmfs: np.ndarray


def energy_tables():
    """The Bayes test on energy sensors of `GAINS`. A fifth word, of weight 0, is a lost report."""
    levels = 2 * (SAMPLES + EDGES * np.sqrt(SAMPLES))
    below = stats.ncx2.cdf(levels, 2 * SAMPLES, 2 * SAMPLES * np.outer([0, 1], GAINS)[..., None])
    pmfs = flipped(np.diff(below, prepend=0, append=1), FLIP_RATE)
    weights = np.pad(np.log(pmfs[1] / pmfs[0]), ((0, 0), (0, 1)))
    pmfs = np.pad((1 - LOSS) * pmfs, ((0, 0), (0, 0), (0, 1)), constant_values=LOSS)
    return Tables(N_SENSORS, 0, pmfs, weights[None], np.zeros(1), None, None)


def tables(name):
    """For a detector on equal sensors, for "energy", or for "unequal": LMPTRS on `NOISE_VARS`."""
    if name == "energy":
        return energy_tables()
    references = 0 if name in ("LRT", "LMPT", "GLRT") else N_REFERENCE
    sensors, noise_var = (
        N_SENSORS - references,
        NOISE_VARS[N_REFERENCE:] if name == "unequal" else 1.0,
    )
    pmfs = np.stack([flipped(honest(p, noise_var), FLIP_RATE) for p in (0, SPARSITY)])
    x = (np.arange(references + 1) / N_REFERENCE)[:, None]
    grid = np.expm1(np.linspace(0, np.log1p(SNR), 16)) / SNR
    log_pmfs = np.log(flipped(honest(grid), x[..., None]))
    x = x[..., None] if name == "unequal" else x
    null = flipped(honest(0.0, noise_var), x)
    weights = (1 - 4 * x / 3) * slope(0.0, noise_var) / null
    if name == "LRT":
        weights, null = np.log(pmfs[1:] / pmfs[:1]), pmfs[:1]
    if name == "unequal":
        thresholds = MARGIN * np.sqrt((null * weights**2).sum((1, 2)))
    else:
        thresholds = threshold(weights, null, sensors)
    return Tables(sensors, references, pmfs, weights, thresholds, grid, log_pmfs)
