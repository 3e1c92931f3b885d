"""Exact figures: the mass of every outcome of a round on which the detector's own rule fires.

The ordinary sensors and the references are independent, and each kind's outcomes are listed in the
shortest way that the detector allows. Exact placement is drawing without replacement: a partial
outcome has a mass for each number of liars that are still to come.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special, stats

from jaxdet._core import capabilities
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.shapes import Real, State
from jaxdet.detectors.methods import MAX_EXACT_CELLS, MAX_OUTCOMES, MAX_STEPS, Request
from jaxdet.detectors.protocols import AnyDetector, decide_counts, decide_reports
from jaxdet.model.counts import Counts, one_hot
from jaxdet.model.draws import exact_count
from jaxdet.model.network import MISSING, Network
from jaxdet.model.pmfs import deviation_split, true_pmf, true_sensors
from jaxdet.model.scenario import Rates, Scenario, warn_of_rounding
from jaxdet.model.sizes import Sizes, without_sizes
from jaxdet.numerics import sums
from jaxdet.numerics.counting import conditional_probs

T = TypeVar("T")

_RELATIVE_ERROR = 1e-6
_SMALLEST_RATE = 1e-24  # below it the error is absolute: 1e-30
_LEAST_CUT = 1e-300
_BLOCK_CELLS, _BATCH_CELLS = 2**22, 2**16


class _Block(NamedTuple):
    """Outcomes as columns, their masses, and a bound on the mass that was passed over on the way.

    Summing that, not subtracting from 1, keeps its digits.
    """

    outcomes: np.ndarray
    masses: np.ndarray
    skipped: float = 0.0


class _Law(NamedTuple):
    """`size` sensors, of which `liars` in random places draw from `lying`, and the others do not.

    The pmfs are `(values, groups)`. Under random placement `honest` is the mixture, with no liars.
    """

    size: int
    liars: int
    honest: np.ndarray
    lying: np.ndarray

    def add_sensor(self, masses: np.ndarray, index: int, values: np.ndarray) -> np.ndarray:
        """From `(..., liars to come)` masses to `(..., this sensor's value, liars to come)`."""
        left, group = self.size - index, index % self.honest.shape[1]
        lies = masses * (np.arange(masses.shape[-1]) / left)
        truthful = masses * (1 - np.arange(masses.shape[-1]) / left)
        joint = truthful[..., None, :] * self.honest[values, group, None]
        joint[..., :-1] += lies[..., None, 1:] * self.lying[values, group, None]
        return joint[..., :left]

    def start(self) -> np.ndarray:
        """The masses before the first sensor."""
        return (np.arange(self.liars + 1) == self.liars).astype(np.float64)


class _Each(_Law):
    """Outcomes are every sensor's value."""

    def _possible(self) -> np.ndarray:
        return self.honest + self.lying > 0

    def total(self) -> float:
        """How many outcomes there are."""
        each = np.broadcast_to(self._possible().sum(0), self.size)
        return round(math.exp(min(np.log(each).sum(), 700)))

    def blocks(self, cut: float) -> Iterator[_Block]:
        """All outcomes."""
        possible = np.broadcast_to(self._possible(), (len(self.honest), self.size))
        values, masses = [np.flatnonzero(own) for own in possible.T], self.start()[None]
        for index, own in enumerate(values):
            joint = self.add_sensor(masses, index, own)
            masses = joint.reshape(-1, joint.shape[-1])
        most = max(1, _BLOCK_CELLS // (self.size + 1))
        for first in range(0, len(masses), most):
            block = masses[first : first + most, 0]
            number = first + np.arange(len(block), dtype=np.int32)
            outcomes = np.empty((self.size, len(block)), np.int32)
            for index in reversed(range(self.size)):
                number, digit = np.divmod(number, len(values[index]))
                outcomes[index] = values[index][digit]
            yield _Block(outcomes, block)


class _Table(_Law):
    """Outcomes are the counts of sensors that differ, from a table that takes them in turn."""

    def fits(self) -> bool:
        """Whether the table is small enough."""
        cells = (self.size + 1) ** min(len(self.honest) - 1, 30) * (self.liars + 1)
        return cells <= MAX_OUTCOMES and cells * self.size * len(self.honest) <= MAX_STEPS

    def total(self) -> float:
        """How many outcomes there are."""
        return special.comb(self.size + len(self.honest) - 1, self.size)

    def blocks(self, cut: float) -> Iterator[_Block]:
        """All outcomes."""
        axes = len(self.honest) - 1
        table = self.start().reshape((1,) * axes + (-1,))
        for index in range(self.size):
            joint = self.add_sensor(table, index, np.arange(axes + 1))
            table = np.zeros((index + 2,) * axes + joint.shape[-1:])
            for value in range(axes + 1):
                place = (slice(1, None) if axis == value else slice(-1) for axis in range(axes))
                table[tuple(place)] += joint[..., value, :]
        counts = np.array(np.nonzero(table[..., 0]), np.int32)
        yield _Block(np.vstack([counts, self.size - counts.sum(0, np.int32)]), table[table > 0])


class _Counted(_Law):
    """Outcomes are the counts of equal sensors: the sum of two multinomials, a word at a time."""

    def total(self) -> float:
        """How many outcomes there are."""
        words = np.count_nonzero(self.honest + self.lying)
        return special.comb(self.size + words - 1, self.size)

    def variances(self) -> np.ndarray:
        """The variance along each axis of the conditional binomials, if it has any to speak of."""
        mean = ((self.size - self.liars) * self.honest + self.liars * self.lying)[:, 0]
        variances = mean[:-1] * (1 - conditional_probs(mean))
        return variances[variances > 1e-6]

    def steps(self, cut: float) -> float:
        """Roughly the work of summing over how many of each word the liars send."""
        splits = len(_likely(self.liars, 0.5, cut).outcomes)
        return _count_above([self], cut) * splits ** min(len(self.honest) - 1, 2)

    def blocks(self, cut: float) -> Iterator[_Block]:
        """The outcomes of mass `cut` or more."""
        classes = (self.liars, self.lying[:, 0]), (self.size - self.liars, self.honest[:, 0])
        lies, truths = ([_likely(n, q, cut) for q in pmf[:-1]] for n, pmf in classes)
        lying, honest = (conditional_probs(pmf) for _, pmf in classes)
        skipped = sum(window.skipped for window in lies + truths)
        pending = [(np.zeros((0, 1), np.int32), np.ones((1, 1)), np.array([self.liars]))]
        while pending:
            counts, masses, liars = pending.pop()
            word, left = len(counts), self.size - counts.sum(0, dtype=np.int32)
            if word == len(lies):
                yield _Block(np.vstack([counts, left]), masses[:, 0], skipped)
                skipped = 0.0
                continue
            a, b = lies[word].outcomes, truths[word].outcomes
            window = np.arange(a[0] + b[0], a[-1] + b[-1] + 1, dtype=np.int32)
            # Whoever is left sends the last word, so after the one before it one mass will do.
            last = word == len(lies) - 1
            after = liars[0] - a[0] - np.arange(1 if last else len(liars) + len(a) - 1)
            cells = len(window) * max(len(liars) * len(after), len(self.honest))
            if len(masses) > (most := max(1, _BLOCK_CELLS // cells)):
                starts = range(0, len(masses), most)
                pending += [(counts[:, i : i + most], masses[i : i + most], liars) for i in starts]
                continue
            sizes, rows = np.unique(left, return_inverse=True)
            of_a = _binomial(a, liars[:, None], lying[word])
            of_b = _binomial(b, (sizes[:, None] - liars)[..., None], honest[word])
            kernel = np.zeros((len(sizes), len(liars), len(after), len(window)))
            now = np.arange(len(liars))
            for i in range(len(a)):
                kernel[:, now, 0 if last else now + i, i : i + len(b)] += of_a[:, i, None] * of_b
            joint = np.einsum("pl,plaw->pwa", masses, kernel[rows])[..., after >= 0]
            totals = joint.sum(-1)
            kept = totals >= cut
            skipped += totals.sum(where=~kept)
            parents, columns = np.nonzero(kept)
            counts = np.vstack([counts[:, parents], window[columns]])
            pending.append((counts, joint[kept], after[after >= 0]))


_Listing = _Each | _Table | _Counted


def _binomial(k: np.ndarray, n: np.ndarray | int, q: float) -> np.ndarray:
    return stats.binom.pmf(k, np.maximum(n, 0), min(q, 1.0) if q > 1e-200 else 0.0)


def _likely(n: int, q: float, cut: float) -> _Block:
    """A binomial's counts of mass `cut` or more."""
    # Hoeffding's bound leaves a negligible part of `cut` beyond this reach.
    reach = math.sqrt(n * (20 - math.log(cut)) / 2)
    k = np.arange(max(0, math.floor(n * q - reach)), min(n, math.ceil(n * q + reach)) + 1)
    masses = _binomial(k, n, q)
    kept = masses >= cut
    return _Block(k[kept].astype(np.int32), masses[kept], masses[~kept].sum())


def _log_peak(variances: np.ndarray) -> float:
    return -np.log1p(2 * np.pi * variances).sum() / 2


def _cut_for(parts: list[_Counted], skipped: float) -> float:
    """Roughly the mass of a vector below which all vectors together have the mass `skipped`."""
    variances = np.concatenate([part.variances() for part in parts])
    radius_squared = stats.chi2.isf(skipped, max(len(variances), 1))
    return max(math.exp(_log_peak(variances) - radius_squared / 2), _LEAST_CUT)


def _count_above(parts: list[_Counted], cut: float) -> float:
    """Roughly how many vectors have at least the mass `cut`: an ellipsoid's volume."""
    variances = np.concatenate([part.variances() for part in parts])
    radius_squared = 2 * max(_log_peak(variances) - math.log(cut), 1)
    log_volume = np.log(np.pi * radius_squared * (variances + 1 / 12)).sum() / 2
    log_volume -= math.lgamma(len(variances) / 2 + 1)
    return min(math.exp(min(log_volume, 700)), math.prod(float(part.total()) for part in parts))


def _listing(law: _Law, pooled: bool) -> _Listing:
    """The shortest list of outcomes for a detector that sees each sensor, or only their counts."""
    if not pooled:
        return _Each(*law)
    pmfs, sizes = np.unique(np.vstack([law.honest, law.lying]), axis=1, return_counts=True)
    honest, lying = np.split(pmfs, 2)
    if len(sizes) == 1:
        return _Counted(law.size, law.liars, honest, lying)
    if len(sizes) == 2 and not law.liars:  # as where equal sensors' liars are named
        return _Counted(law.size, int(sizes.min()), *honest.T[sizes.argsort()[::-1], :, None])
    return _Table(*law) if _Table(*law).fits() else _Each(*law)


def _joined(ordinary: _Listing, references: _Listing, cut: float) -> Iterator[_Block]:
    """The pairs of their outcomes of mass `cut` or more, with the references' rows first."""
    outcomes, masses, lost = zip(*references.blocks(cut), strict=True)
    first = _Block(np.hstack(outcomes), np.concatenate(masses), sum(lost))
    skipped = first.skipped
    for second in ordinary.blocks(cut):
        rows, skipped = len(first.outcomes) + len(second.outcomes), skipped + second.skipped
        most = max(1, 2 * _BLOCK_CELLS // (rows * len(first.masses)))
        for start in range(0, max(len(second.masses), 1), most):
            joint = np.outer(second.masses[start : start + most], first.masses)
            kept = joint >= cut
            own, other = np.nonzero(kept)
            both = np.vstack([first.outcomes[:, other], second.outcomes[:, start + own]])
            yield _Block(both, joint[kept], skipped + joint.sum(where=~kept))
            skipped = 0.0


def exact_rates(request: Request) -> Rates:
    """Pf, Pd and the rate of misses."""
    scenario = request.scenario
    if request.caller != "sensors_needed":  # it tries sizes that the user did not choose
        warn_of_rounding(scenario.network, scenario.attack, scenario.placement)
    null, there = (_Sum(request, present) for present in (False, True))
    pf, _ = null.refined(lambda fired, quiet: fired)
    # Misses matter only through Pe, so they need no more accuracy than that has.
    alarms = (1 - float(scenario.prior)) * pf
    return Rates(pf, *there.refined(lambda fired, quiet: min(fired, alarms + quiet)))


class _Layout(NamedTuple):
    """How an outcome's rows are read: so many for the references, and then counts or values."""

    references: int
    counted: bool


class _Sum:
    """The masses of firing and of staying quiet under one hypothesis."""

    def __init__(self, request: Request, present: bool) -> None:
        detector, scenario = request.detector, request.scenario
        self.request, self.detector, self.network = request, detector, scenario.network
        self.state = detector.init(self.network)
        counts = capabilities.has_count_rule(detector, self.network)
        law, references = _laws(scenario, present, split=counts)
        self.ordinary = _listing(law, counts and self.network.equal_sensors)
        counted = not isinstance(self.ordinary, _Each)
        self.layout = _Layout(len(references.honest) if counts else references.size, counted)
        rows = self.layout.references + (len(law.honest) if counted else law.size)
        if counts and not (references.size and self._apply(_reads, np.zeros(rows, np.int32))):
            certain = np.eye(len(references.honest))[:, 1:2]  # the top word
            references = _Law(references.size, 0, certain, certain)
        self.references = _listing(references, counts)
        self.parts = [self.ordinary, self.references]
        self.bells = [part for part in self.parts if isinstance(part, _Counted)]
        self.cut = _cut_for(self.bells, _RELATIVE_ERROR / 100) if self.bells[1:] else _LEAST_CUT
        self.batch = _BATCH_CELLS // self.network.n_words // (1 if counted else 8)
        self._check_size()

    def refined(self, smallest_rate: Callable[[float, float], float]) -> tuple[float, float]:
        """Both, down to outcomes so unlikely that the rest is negligible beside that rate."""
        fired, quiet, ceiling = 0.0, 0.0, np.inf
        while True:
            skipped = visited = 0.0
            for block in _joined(self.ordinary, self.references, self.cut):
                visited += len(block.masses)
                self._check_count(visited)
                new = block.masses < ceiling
                fires, masses = self._fires(block.outcomes[:, new]), block.masses[new]
                fired += masses[fires].sum()
                quiet += masses[~fires].sum()
                skipped += block.skipped
            allowed = _RELATIVE_ERROR * max(smallest_rate(fired, quiet), _SMALLEST_RATE)
            if skipped <= allowed:
                return fired / (fired + quiet), quiet / (fired + quiet)
            ceiling, self.cut = self.cut, self.cut * max(allowed / skipped / 4, 1e-8)
            if any(part.liars for part in self.bells):  # a lower cut adds to the old masses too
                fired, quiet, ceiling = 0.0, 0.0, np.inf
            self._check_size()

    def _fires(self, outcomes: np.ndarray) -> np.ndarray:
        if not (n := outcomes.shape[1]):
            return np.zeros(0, bool)
        padded = np.pad(outcomes, ((0, 0), (0, -n % self.batch)), mode="edge")
        parts = np.split(padded, padded.shape[1] // self.batch, axis=1)
        return np.concatenate([self._apply(_verdicts, p) for p in parts])[:n]

    def _apply(self, function: Callable[..., T], outcomes: np.ndarray) -> T:
        settings = self.state, Sizes.of(self.network), self.layout
        counted = self.layout.counted
        network = without_sizes(self.network, self.detector) if counted else self.network
        return function(self.detector, network, *settings, outcomes)

    def _check_size(self) -> None:
        every = math.prod(float(part.total()) for part in self.parts)
        self._check_count(_count_above(self.bells, self.cut) if self.bells[1:] else every)
        if any(part.steps(self.cut) > MAX_STEPS for part in self.bells):
            raise self.request.refusal(
                f"method='exact' would take too long to share the counts of "
                f"{self.network.n_sensors:,} sensors between the liars and the others",
                "exact",
            )

    def _check_count(self, count: float) -> None:
        words = self.network.n_words
        what, most, why = "count vectors", MAX_EXACT_CELLS / words, ""
        if any(isinstance(part, _Each) for part in self.parts):
            what, most = "outcomes", MAX_OUTCOMES
            why = "since the sensors are not equal, "
            if not capabilities.has_count_rule(self.detector, self.network):
                why = f"since {type(self.detector).__name__} reads each sensor's report, "
        if count > most:
            amount = f"about {count:.1e}" if count < 1e300 else "over 1e300"
            raise self.request.refusal(
                f"{why}method='exact' would visit {amount} {what} for {self.network.n_sensors:,} "
                f"sensors with {words} words, past its limit of {most:.1e}",
                "exact",
            )


def _laws(scenario: Scenario, present: bool, split: bool) -> Iterator[_Law]:
    """That of the ordinary sensors, and that of the references.

    With `split`, a reference's values are any other word and the top one. A lost report is last.
    """
    network, fraction = scenario.network, capabilities.setting(scenario.attack, "fraction")
    both = _pmfs(without_sizes(scenario), present, split)
    for size, pmfs in zip((network.n_ordinary, network.n_reference), both, strict=True):
        liars = int(exact_count(fraction, size)) if len(pmfs) > 1 else 0
        honest, lying = (np.asarray(pmf, np.float64) for pmf in (pmfs[0], pmfs[-1]))
        yield _Law(size, liars, honest / honest.sum(0), lying / lying.sum(0))


@formula_jit
def _pmfs(scenario: Scenario, present: bool, split: bool) -> list[list[Array]]:
    """For each kind of sensor, its mixture; or under exact placement, the two parts of that."""

    def of_kind(reference: bool) -> list[Array]:
        sensors, attack = true_sensors(scenario, reference), scenario.attack
        pmfs = [true_pmf(scenario, present, reference)]
        if scenario.placement == "exact" and sensors.attacked_by(attack):
            honest = sensors.honest(scenario.sparsity if present else 0.0)
            pmfs = [sensors.truthful(honest), sensors.lying(honest, attack, present)]
        return [sensors.with_loss(deviation_split(f) if reference and split else f) for f in pmfs]

    return [of_kind(False), of_kind(True)]


def _verdict(
    detector: AnyDetector,
    network: Network,
    state: State,
    sizes: Sizes,
    layout: _Layout,
    references: Array,
    ordinary: Array,
) -> Array:
    n_words = network.n_words
    if capabilities.has_count_rule(detector, network):
        words = ordinary[:n_words, None] if layout.counted else one_hot(network, ordinary)
        words, (deviant, _, *lost) = words.astype(float), references.astype(float)
        heard = jnp.asarray(sizes.references - sum(lost), float)
        counts = Counts(words, sums.sum_words(words), deviant, heard)
        _, decision = decide_counts(detector, network, state, counts)
    else:
        values = jnp.concatenate([references, ordinary])
        reports = jnp.where(values == n_words, MISSING, values)
        _, decision = decide_reports(detector, network, state, reports)
    return jnp.asarray(decision.detected, bool).reshape(())


@filter_jit
def _reads(
    detector: AnyDetector, network: Network, state: State, sizes: Sizes, layout: _Layout, row: Real
) -> bool:
    """Whether the verdict depends on the references."""
    verdict = partial(_verdict, detector, network, state, sizes, layout)
    return capabilities.reads(verdict, row[: layout.references], row[layout.references :])[0]


@filter_jit
def _verdicts(
    detector: AnyDetector, network: Network, state: State, sizes: Sizes, layout: _Layout, rows: Real
) -> Array:
    verdict = partial(_verdict, detector, network, state, sizes, layout)
    return jax.vmap(verdict, 1)(rows[: layout.references], rows[layout.references :])
