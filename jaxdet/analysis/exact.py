"""Exact figures: the mass of every count vector on which the detector's own rule fires."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from jaxdet import capabilities
from jaxdet.analysis.enumeration import Outcomes
from jaxdet.analysis.rates import Rates
from jaxdet.detectors.methods import MAX_EXACT_CELLS, Request
from jaxdet.detectors.protocols import AnyDetector, decide_counts
from jaxdet.model.counts import full_counts
from jaxdet.model.network import Network
from jaxdet.model.pmfs import deviation_split, true_pmf
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, for_any_size
from jaxdet.pytree import filter_jit, formula_jit
from jaxdet.shapes import Real, State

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
