"""Exact figures: the mass of every count vector on which the detector's own rule fires."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from scipy import special, stats

from jaxdet._core import capabilities
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.shapes import Real, State
from jaxdet.detectors.methods import MAX_EXACT_CELLS, Request
from jaxdet.detectors.protocols import AnyDetector, decide_counts
from jaxdet.model.counts import full_counts
from jaxdet.model.network import Network
from jaxdet.model.pmfs import deviation_split, true_pmf
from jaxdet.model.scenario import Rates, Scenario
from jaxdet.model.sizes import Sizes, for_any_size
from jaxdet.numerics.counting import conditional_probs

_BLOCK_CELLS = 2**22


class _Window(NamedTuple):
    """A binomial's likely counts, their masses, and the mass of the others."""

    counts: np.ndarray
    masses: np.ndarray
    skipped: float


class Outcomes(NamedTuple):
    """A multinomial of `size` words, and an independent binomial of deviant references."""

    size: int
    pmf: np.ndarray
    references: int
    deviant_prob: float

    def _variances(self) -> np.ndarray:
        """The variance along each axis of the conditional binomials, if it has any to speak of."""
        words = self.size * self.pmf[:-1] * (1 - conditional_probs(self.pmf))
        variances = np.append(words, self.references * self.deviant_prob * (1 - self.deviant_prob))
        return variances[variances > 1e-6]

    def _log_peak(self) -> float:
        return -np.log1p(2 * np.pi * self._variances()).sum() / 2

    def cut_for(self, skipped: float) -> float:
        """Roughly the mass of a vector below which all vectors together have the mass `skipped`."""
        radius_squared = stats.chi2.isf(skipped, max(len(self._variances()), 1))
        return max(math.exp(self._log_peak() - radius_squared / 2), 1e-300)

    def count_above(self, cut: float) -> float:
        """Roughly how many vectors have at least the mass `cut`: an ellipsoid's volume."""
        variances = self._variances() + 1 / 12
        radius_squared = 2 * max(self._log_peak() - math.log(cut), 1)
        log_volume = np.log(np.pi * radius_squared * variances).sum() / 2
        log_volume -= math.lgamma(len(variances) / 2 + 1)
        words = np.count_nonzero(self.pmf)
        every = special.comb(self.size + words - 1, self.size) * (self.references + 1)
        return min(math.exp(min(log_volume, 700)), every)

    def blocks(self, cut: float) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """The vectors of mass `cut` or more.

        Yields:
            `(1 + K, vectors)` counts, the deviant references first; their masses; and the mass
            that was passed over on the way. Summing that, not subtracting from 1, keeps it exact.
        """
        deviant, masses, skipped = _likely(self.references, self.deviant_prob, cut)
        windows = [_likely(self.size, q, cut) for q in self.pmf[:-1]]
        skipped += sum(window.skipped for window in windows)
        conditional = conditional_probs(self.pmf)
        pending = [(deviant[None], masses)]
        while pending:
            counts, masses = pending.pop()
            word = len(counts) - 1
            left = self.size - counts[1:].sum(0, dtype=np.int32)
            if word == len(windows):
                yield np.vstack([counts, left]), masses, skipped
                skipped = 0.0
                continue
            window = windows[word].counts
            most = max(1, _BLOCK_CELLS // (len(window) * len(self.pmf)))
            if len(masses) > most:
                starts = range(0, len(masses), most)
                pending += [(counts[:, i : i + most], masses[i : i + most]) for i in starts]
                continue
            sizes, rows = np.unique(left, return_inverse=True)
            joint = _binomial(window, sizes[:, None], conditional[word])[rows] * masses[:, None]
            kept = joint >= cut
            skipped += joint.sum(where=~kept)
            parents, columns = np.nonzero(kept)
            pending.append((np.vstack([counts[:, parents], window[columns]]), joint[kept]))


def _binomial(k: np.ndarray, n: np.ndarray | int, q: float) -> np.ndarray:
    return stats.binom.pmf(k, n, min(q, 1.0) if q > 1e-200 else 0.0)


def _likely(n: int, q: float, cut: float) -> _Window:
    """A binomial's counts of mass `cut` or more."""
    # Hoeffding's bound leaves a negligible part of `cut` beyond this reach.
    reach = math.sqrt(n * (20 - math.log(cut)) / 2)
    k = np.arange(max(0, math.floor(n * q - reach)), min(n, math.ceil(n * q + reach)) + 1)
    masses = _binomial(k, n, q)
    kept = masses >= cut
    return _Window(k[kept].astype(np.int32), masses[kept], masses[~kept].sum())


T = TypeVar("T")

_RELATIVE_ERROR = 1e-6
_SMALLEST_RATE = 1e-24  # below it the error is absolute: 1e-30
_BATCH_CELLS = 2**16


def exact_rates(request: Request) -> Rates:
    """Pf, Pd and the rate of misses, for equal sensors."""
    null, there = (_Sum(request, present) for present in (False, True))
    null.refine(lambda: null.fired)
    # Misses matter only through Pe, so they need no more accuracy than that has.
    prior = float(request.scenario.prior)
    there.refine(lambda: min(there.fired, (1 - prior) * null.fired + there.quiet))
    return Rates(pf=null.fired, pd=there.fired, miss=there.quiet)


class _Sum:
    """The masses of firing and of staying quiet, added up in shells of ever less likely vectors."""

    def __init__(self, request: Request, present: bool) -> None:
        detector, scenario = request.detector, request.scenario
        self.request, self.detector, self.network = request, detector, scenario.network
        self.state, size = detector.init(self.network), self.network.n_ordinary
        pmfs = for_any_size(lambda scenario: _pmfs(scenario, present), scenario)
        pmf, (other, top) = (np.asarray(x, np.float64)[:, 0] for x in pmfs)
        references = self.network.n_reference
        if references and not self._apply(_reads_deviant, np.zeros(1 + len(pmf), np.int32)):
            references = 0
        self.outcomes = Outcomes(size, pmf / pmf.sum(), references, other / (other + top))
        self.fired = self.quiet = 0.0
        self.cut = self.outcomes.cut_for(_RELATIVE_ERROR / 100)
        self._check_size(self.outcomes.count_above(self.cut))

    def refine(self, smallest_rate: Callable[[], float]) -> None:
        """Add shells until the mass left out is negligible beside that rate."""
        ceiling = np.inf
        while True:
            skipped = self._add_shell(ceiling)
            allowed = _RELATIVE_ERROR * max(smallest_rate(), _SMALLEST_RATE)
            if skipped <= allowed:
                total = self.fired + self.quiet
                self.fired, self.quiet = self.fired / total, self.quiet / total
                return
            ceiling, self.cut = self.cut, self.cut * max(allowed / skipped / 4, 1e-8)
            self._check_size(self.outcomes.count_above(self.cut))

    def _add_shell(self, ceiling: float) -> float:
        skipped, visited = 0.0, 0
        for counts, masses, passed_over in self.outcomes.blocks(self.cut):
            skipped, visited = skipped + passed_over, visited + len(masses)
            self._check_size(visited)
            new = masses < ceiling
            fired, masses = self._fires(counts[:, new]), masses[new]
            self.fired += masses[fired].sum()
            self.quiet += masses[~fired].sum()
        return skipped

    def _fires(self, counts: np.ndarray) -> np.ndarray:
        batch, n = _BATCH_CELLS // self.network.n_words, counts.shape[1]
        if not n:
            return np.zeros(0, bool)
        padded = np.pad(counts, ((0, 0), (0, -n % batch)), mode="edge")
        parts = np.split(padded, padded.shape[1] // batch, axis=1)
        return np.concatenate([self._apply(_verdicts, p) for p in parts])[:n]

    def _apply(self, function: Callable[..., T], counts: np.ndarray) -> T:
        sizes = Sizes.of(self.network)
        return for_any_size(
            lambda network: function(self.detector, network, self.state, sizes, counts),
            self.network,
        )

    def _check_size(self, vectors: float) -> None:
        words = self.network.n_words
        if vectors * words > MAX_EXACT_CELLS:
            raise self.request.refusal(
                f"method='exact' would visit about {vectors:.1e} count vectors for "
                f"{self.outcomes.size:,} sensors, past its limit of {MAX_EXACT_CELLS / words:.1e} "
                f"for {words} words",
                "exact",
            )


@formula_jit
def _pmfs(scenario: Scenario, present: bool) -> tuple[Array, Array]:
    return true_pmf(scenario, present), deviation_split(true_pmf(scenario, present, True))


def _verdict(
    detector: AnyDetector,
    network: Network,
    state: State,
    sizes: Sizes,
    deviant: Array,
    words: Array,
) -> Array:
    counts = full_counts(words[:, None], deviant, sizes)
    _, decision = decide_counts(detector, network, state, counts)
    return decision.detected.astype(bool)


@filter_jit
def _reads_deviant(
    detector: AnyDetector, network: Network, state: State, sizes: Sizes, counts: Real
) -> bool:
    verdict = partial(_verdict, detector, network, state, sizes)
    return capabilities.reads(verdict, counts[0], counts[1:])[0]


@filter_jit
def _verdicts(
    detector: AnyDetector, network: Network, state: State, sizes: Sizes, counts: Real
) -> Array:
    verdict = partial(_verdict, detector, network, state, sizes)
    return jax.vmap(verdict, (0, 1))(counts[0], counts[1:])
