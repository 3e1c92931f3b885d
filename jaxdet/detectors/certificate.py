"""The weights and decision levels of `Certified`, and their exact worst case. Host float64.

Of n reports, m are tampered with, and D of those are caught as an unused word. The statistic then
adds n - m words from the honest pmf A, and m - D from B = (1 - A) / (K - 1) on the used words.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from jaxdet.numerics.lattice import TwoPartSums, rounding_error

TOP_WEIGHT = 24
MOST_TAMPERING = 0.45
NEVER = 2**30
"""The level where too much is tampered with."""

_FACTORS = 1.025 ** np.arange(-8, 56)  # the values of g / pfa that are tried at once
_PMF_ERROR = 5e-7  # the relative error of a float32 pmf, which is all that a traced network gives


class Honest(NamedTuple):
    """The words' pmf without a signal, its slope in the sparsity, and the unused words."""

    pmf: np.ndarray
    slope: np.ndarray
    unused: np.ndarray


class Certificate(NamedTuple):
    """For D = 0 to n: `(n + 1, K)` weights and `(n + 1,)` levels. And the unused words."""

    weights: np.ndarray
    levels: np.ndarray
    unused: np.ndarray


class Caught(NamedTuple):
    """One value of D: the values of m that can give it, and P(D | m) for each."""

    number: int
    tampered: np.ndarray
    chance: np.ndarray
    loss: float

    def sums(self, values: np.ndarray, pmf: np.ndarray, unused: np.ndarray, n: int) -> TwoPartSums:
        """For each m, the sum of `(K, axes)` values over the reports that are not caught."""
        pmfs = np.stack([pmf, 1 - pmf])[:, ~unused]
        counts = np.column_stack([n - self.tampered, self.tampered - self.number])
        values = values[~unused]
        if self.loss:  # one more word, which adds nothing. The second row is K - 1 times B.
            lost = self.loss * np.array([1, len(pmf) - 1])
            pmfs = np.column_stack([(1 - self.loss) * pmfs, lost])
            values = np.pad(values, ((0, 1), (0, 0)))
        return TwoPartSums(values, pmfs / pmfs.sum(1, keepdims=True), counts)


def tampering_rate(caught: np.ndarray, n: np.ndarray, unused: np.ndarray) -> np.ndarray:
    """x: the share of `n` reports tampered with, as the number caught suggests."""
    return (caught + 0.5) * (len(unused) - 1) / (unused.sum() * n)


def catches(n: int, unused: np.ndarray, loss: float = 0.0) -> Iterator[Caught]:
    """Each D at which the detector may still fire, if any report is lost with this chance."""
    tampered = np.arange(n + 1)
    for count in tampered[tampering_rate(tampered, np.array(n), unused) <= MOST_TAMPERING]:
        chance = stats.binom.pmf(count, tampered, (1 - loss) * unused.sum() / (len(unused) - 1))
        likely = np.flatnonzero(chance > 1e-24)
        if len(likely):
            yield Caught(int(count), likely, chance[likely], loss)


def _weights(honest: Honest, x: float) -> np.ndarray:
    """The efficient score at the flip rate x, as whole numbers from 0 to `TOP_WEIGHT`."""
    used, direction = ~honest.unused, (1 - honest.pmf) / (len(honest.pmf) - 1) - honest.pmf
    pmf = honest.pmf + x * direction
    regression = (honest.slope * direction / pmf).sum() / (direction**2 / pmf).sum()
    score = (honest.slope - regression * direction) / pmf
    scaled = (score - score[used].min()) / max(np.ptp(score[used]), 1e-300)
    return np.where(used, np.round(TOP_WEIGHT * scaled), 0).astype(np.int32)


def build_table(honest: Honest, n: int, pfa: float) -> Certificate:
    """The table whose greatest Pf over m = 0..n is the highest that does not pass `pfa`."""
    return _cached_table(tuple(tuple(np.ravel(x).tolist()) for x in honest), n, pfa)


@lru_cache(maxsize=64)
def _cached_table(listed: tuple[tuple[float, ...], ...], n: int, pfa: float) -> Certificate:
    pmf, slope, unused = map(np.array, listed)
    _check_words(unused, slope, n)
    honest = Honest(np.where(unused, 0, pmf) / pmf[~unused].sum(), slope, unused)
    weights = np.zeros((n + 1, len(pmf)), np.int32)
    allowed, tails = pfa / (1 + _PMF_ERROR) ** n - rounding_error(n), pfa * _FACTORS
    while tails[-1] > 0:
        levels = np.full((n + 1, len(tails)), NEVER, np.int32)
        pf = np.zeros(levels.shape)
        for caught in catches(n, unused):
            x = tampering_rate(np.array(caught.number), np.array(n), unused)
            weights[caught.number] = _weights(honest, float(x))
            sums = caught.sums(weights[caught.number, :, None], honest.pmf, unused, n)
            # D's level is the upper g-quantile of the law mixed over m by P(D | m).
            at_least = sums.mixture(caught.chance / caught.chance.sum())[::-1].cumsum()
            rare = np.searchsorted(np.maximum.accumulate(at_least), tails, side="right")
            levels[caught.number] = np.maximum(len(at_least) - 1 - rare, 0)
            pf[caught.tampered] += caught.chance[:, None] * sums.above(levels[caught.number])
        safe = np.flatnonzero(pf.max(0) <= allowed)
        if len(safe):
            return Certificate(weights, levels[:, safe[-1]].copy(), unused)
        tails = tails * _FACTORS[0] / _FACTORS[-1] * (tails[0] > rounding_error(n) / 1e3)
    raise ValueError(f"pfa is {pfa:g}, too small to certify for {n} sensors; give a larger one")


def _check_words(unused: np.ndarray, slope: np.ndarray, n: int) -> None:
    cure = "as in [0.8, 1.4, 1.4] with folded=True, or get a network from jaxdet design --keyed"
    if not unused.any():
        raise ValueError(
            "thresholds leave no word unused, and Certified needs one to catch tampering; "
            f"with 3 words or more, make two thresholds equal, {cure}"
        )
    if (~unused).sum() < 2 or not slope.any():
        raise ValueError(
            "thresholds leave no word that a weak signal makes more likely, so Certified could "
            f"never fire; give other thresholds, {cure}"
        )
    if tampering_rate(np.array(0), np.array(n), unused) > MOST_TAMPERING:
        raise ValueError(
            f"n_sensors leaves {n} ordinary sensors, too few for {unused.sum()} unused of "
            f"{len(unused)} words to show tampering; give more sensors or more unused words"
        )
