"""Where a chunk's reports come from, and how likely they are.

A source draws one round of many trials: as word counts, sensor by sensor, or as honest words that
it hands to the attack and the link. If its laws are not the true ones, it also gives each trial's
log likelihood ratio. Importance sampling weights by that ratio, and the gradient differentiates it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxdet._core.capabilities import has_count_rule, spares_references
from jaxdet._core.compiling import stored
from jaxdet._core.pytree import STATIC, Pytree, filter_jit
from jaxdet._core.shapes import State
from jaxdet.detectors.protocols import Decision, decide_counts, decide_reports
from jaxdet.model import draws
from jaxdet.model.counts import Counts, count_words, full_counts, tally
from jaxdet.model.delivery import choose_liars, deliver
from jaxdet.model.draws import Law, coins
from jaxdet.model.memory import Sent, attack_state
from jaxdet.model.network import MISSING, Network, is_lossy
from jaxdet.model.pmfs import deviation_split, true_sensors
from jaxdet.model.reports import honest_pmfs
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, without_sizes
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.multinomial import Multinomial, Wanted
from jaxdet.numerics import sums

TALLIES = "tallies"
"""Names what is cheaper to keep for a gradient's way back than to draw again."""

_MOST_PAIRED = 2**12


class Drawn(NamedTuple):
    """Each trial's round, its log likelihood ratio, and the Byzantines after it."""

    reports: Any
    log_weight: Array
    liars: State


class Source(Pytree):
    """Draws rounds for a chunk of `size` trials, in a form that only its own `decide` reads."""

    _needs_sizes = True

    def place(self, key: Array, size: int) -> tuple[State, Array]:
        """Who is Byzantine in each trial, and its log likelihood ratio."""
        raise NotImplementedError

    def draw(self, key: Array, size: int, liars: State, present: Array) -> Drawn:
        """A round, under one hypothesis or one for each trial. Both use the same random words."""
        raise NotImplementedError

    def decide(
        self, detector: Any, network: Network, state: State, reports: Any
    ) -> tuple[State, Decision]:
        """Run the detector on one trial's round."""
        return decide_reports(detector, network, state, reports)


def _weigh(counts: Array, log_ratio: Array, present: Array) -> Array:
    """The log ratio of `(trials, words, groups)` counts, from `(words, hypotheses, groups)`."""
    both = jnp.einsum("twg,whg->ht", counts, log_ratio, precision="highest")
    return jnp.where(present, both[1], both[0])


class DrawnCounts(NamedTuple):
    """The ordinary sensors' counts, with the words last, and the deviant references.

    Attributes:
        top: The references whose top word arrives, or None without loss. With loss, `words` ends
            with the number of lost reports.
    """

    words: Array
    deviant: Array
    top: Array | None = None

    def counts(self, sizes: Sizes) -> Counts:
        """One trial's, as a count rule takes them."""
        if self.top is None:
            return full_counts(self.words[:, None], self.deviant, sizes)
        words, deviant = self.words[:, None].astype(float), self.deviant.astype(float)
        return Counts(words[:-1], sizes.ordinary - words[-1], deviant, deviant + self.top)


class _Counted(NamedTuple):
    """The `Multinomial` of a number of like sensors, and its `Law.log_ratio`."""

    table: Any
    log_ratio: Array | None


class _Group(NamedTuple):
    """Equal sensors.

    Attributes:
        parts: One for all the sensors, or one each for the honest and the Byzantine.
        liars: The number of Byzantines, or what it is drawn from. None with one part.
    """

    size: np.int32
    parts: list[_Counted]
    liars: Any


@dataclass(frozen=True, eq=False)
class CountSource(Source):
    """Word counts of equal sensors. Their numbers are data, and hardly change the cost.

    Attributes:
        groups: The ordinary sensors, then the references if there are any.
    """

    groups: list[_Group]
    sizes: Sizes
    lossy: bool = field(metadata=STATIC)

    _needs_sizes = False

    def place(self, key: Array, size: int) -> tuple[State, Array]:
        placed, log_weight = [], jnp.zeros(size)
        for own_key, (n, _, liars) in zip(jax.random.split(key), self.groups, strict=False):
            everyone = jnp.full(size, n, jnp.int32)
            if isinstance(liars, _Counted):
                counts = liars.table.draw(own_key, everyone)
                placed.append(list(counts))
                if liars.log_ratio is not None:
                    log_weight += sums.sum_words(counts * liars.log_ratio[:, None])
            elif liars is None:
                placed.append([everyone])
            else:
                placed.append([everyone - liars, jnp.full(size, liars, jnp.int32)])
        return placed, log_weight

    def draw(self, key: Array, size: int, liars: State, present: Array) -> Drawn:
        keys, log_weight, totals = iter(jax.random.split(key, 4)), jnp.zeros(size), []
        for group, numbers in zip(self.groups, liars, strict=True):
            drawn = []
            for (table, log_ratio), n in zip(group.parts, numbers, strict=True):
                drawn.append(table.draw(next(keys), n, present.astype(jnp.int32)))
                if log_ratio is not None:
                    counts = checkpoint_name(drawn[-1].astype(float), TALLIES)
                    log_weight += _weigh(counts.T[..., None], log_ratio, present)
            totals.append(reduce(jnp.add, drawn))
        deviant, top = totals[1][:2] if totals[1:] else jnp.zeros((2, size), jnp.int32)
        return Drawn(
            DrawnCounts(totals[0].T, deviant, top if self.lossy else None), log_weight, liars
        )

    def decide(
        self, detector: Any, network: Network, state: State, reports: Any
    ) -> tuple[State, Decision]:
        return decide_counts(detector, network, state, reports.counts(self.sizes))


@dataclass(frozen=True, eq=False)
class SensorSource(Source):
    """Every sensor's report: one uniform each, compared with the cut points of its pmf.

    Attributes:
        laws: For the ordinary sensors, then any references: the law of all, or those of the honest
            and of the Byzantine. An outcome after the words is a lost report.
        averaged: Who is Byzantine is averaged into the laws, and not drawn.
    """

    scenario: Scenario
    laws: list[list[Law]]
    averaged: bool = field(metadata=STATIC)

    def place(self, key: Array, size: int) -> tuple[State, Array]:
        if self.averaged:
            return None, jnp.zeros(size)
        return _place_liars(key, self.scenario, size, self.laws[0][0].log_ratio is not None)

    def draw(self, key: Array, size: int, liars: State, present: Array) -> Drawn:
        network = self.scenario.network
        places = slice(network.n_reference, network.n_sensors), slice(0, network.n_reference)
        groups = list(zip(self.laws, places, strict=False))[::-1]

        def cuts(part: int) -> Array:
            each = [(draws.cut_points(laws[part].pmf), own) for laws, own in groups]
            spread = [jnp.broadcast_to(x, (*x.shape[:2], own.stop - own.start)) for x, own in each]
            both = jnp.concatenate(spread, axis=2)
            return jnp.where(present.reshape(1, -1, 1), both[:, 1:], both[:, :1])

        own_cuts = cuts(0) if liars is None else jnp.where(liars[None], cuts(-1), cuts(0))
        words = draws.words_at(_uniforms(key, size, network.n_sensors), own_cuts)
        log_weight = jnp.zeros(size)
        for laws, own in groups:
            if laws[0].log_ratio is not None:
                labels = words[:, own] + (len(laws[0].pmf) * liars[:, own] if laws[1:] else 0)
                log_ratio = jnp.concatenate([law.log_ratio for law in laws])  # type: ignore[misc]
                log_weight += _weigh_labels(labels, log_ratio, present)
        if len(own_cuts) == network.n_words:
            words = jnp.where(words == network.n_words, MISSING, words)
        return Drawn(words, log_weight, liars)

    def decide(
        self, detector: Any, network: Network, state: State, reports: Any
    ) -> tuple[State, Decision]:
        if is_lossy(network) or not has_count_rule(detector, network):
            return decide_reports(detector, network, state, reports)
        # No report is missing, so a count rule's sizes are constants.
        words, _, deviant, _ = count_words(network, reports)
        counts = full_counts(words, deviant, Sizes.of(network))
        return decide_counts(detector, network, state, counts)


def _uniforms(key: Array, size: int, n_sensors: int) -> Array:
    return draws.paired_uniforms(key, (-(-size // 2), n_sensors)).reshape(-1, n_sensors)[:size]


def _weigh_labels(labels: Array, log_ratio: Array, present: Array) -> Array:
    """`_weigh` for `(trials, sensors)` outcomes. Negative ones count for nothing."""
    n, _, groups = log_ratio.shape
    if groups == 1:
        counts = checkpoint_name(jax.vmap(partial(tally, n=n))(labels), TALLIES)[..., None]
    else:
        counts = (labels[:, None] == jnp.arange(n)[None, :, None]).astype(float)
    return _weigh(counts, log_ratio, present)


def _place_liars(key: Array, scenario: Scenario, size: int, weighted: bool) -> tuple[Array, Array]:
    """`(size, N)` booleans, and each trial's log likelihood ratio."""
    network, attack = scenario.network, scenario.attack
    if attack is None or scenario.placement == "exact":
        choose = partial(choose_liars, network=network, attack=attack, placement="exact")
        return jax.vmap(choose)(jax.random.split(key, size)), jnp.zeros(size)
    spared = network.n_reference if spares_references(attack) else 0
    n, fraction = network.n_sensors - spared, jnp.asarray(attack.fraction, float)
    fraction = fraction[spared:] if fraction.ndim else fraction
    liars, log_ratios = coins(key, fraction, (size, n), n if weighted else None)
    return jnp.pad(liars, ((0, 0), (spared, 0))), log_ratios.sum(1)


@dataclass(frozen=True, eq=False)
class DeliverySource(Source):
    """Honest words, handed to the attack, the link and the loss: for reports that have no pmf.

    Its likelihood ratio leaves out the signal's support, and choices that an attack gives no log
    probability of.

    Attributes:
        honest: Draws the honest words; None if their law changes with a finite signal's support.
        n_draws: The words in a trial, for a gradient's laws, or None.
    """

    scenario: Scenario
    honest: SensorSource | None
    n_draws: int | None = field(metadata=STATIC)

    def place(self, key: Array, size: int) -> tuple[State, Array]:
        s = self.scenario
        liars, log_weight = _place_liars(key, s, size, self.n_draws is not None)
        states = jax.vmap(lambda: attack_state(s.attack, s.network), axis_size=size)()
        return (liars, states), log_weight

    def draw(self, key: Array, size: int, liars: State, present: Array) -> Drawn:
        (own, states), network = liars, self.scenario.network
        word_key, attack_key = jax.random.split(key)
        words, log_weight = self._honest_words(word_key, size, present)
        attack = self.scenario.attack

        def trial(key: Array, state: State, words: Array, own: Array, present: Array) -> Sent:
            return deliver(key, network, attack, state, words, own, present, self.n_draws)

        keys, each = jax.random.split(attack_key, size), jnp.broadcast_to(present, size)
        states, reports, log_ratio = jax.vmap(trial)(keys, states, words, own, each)
        log_weight += log_ratio
        if is_lossy(network):
            loss_key = jax.random.fold_in(key, 2**31)
            lost, log_ratios = coins(loss_key, network.loss, reports.shape, self.n_draws)
            reports, log_weight = jnp.where(lost, MISSING, reports), log_weight + log_ratios.sum(1)
        return Drawn(reports, log_weight, (own, states))

    def _honest_words(self, key: Array, size: int, present: Array) -> tuple[Array, Array]:
        if self.honest is not None:
            words, log_weight, _ = self.honest.draw(key, size, None, present)
            return stored(words), log_weight
        signal_key, word_key = jax.random.split(key)
        both = jax.vmap(honest_pmfs, (0, None), 2)(
            jax.random.split(signal_key, size), self.scenario
        )
        pmf, log_ratio = Law.of(
            jnp.where(present.reshape(1, -1, 1), both[1], both[0]), self.n_draws
        )
        words = stored(draws.words_at(_uniforms(word_key, *pmf.shape[1:]), draws.cut_points(pmf)))
        if log_ratio is None:
            return words, jnp.zeros(size)
        seen = words[None] == jnp.arange(len(pmf))[:, None, None]
        return words, sums.sum_words(jnp.where(seen, log_ratio, 0)).sum(1)


Tables = Callable[[Sequence[Wanted]], list[Multinomial]]


def draws_counts(experiment: Experiment, paired: bool = False) -> bool:
    """Whether `build_source` gives a `CountSource`."""
    by_sensor = paired and experiment.scenario.network.n_sensors <= _MOST_PAIRED
    return experiment.on_counts and not by_sensor


def build_source(
    experiment: Experiment,
    tables: Tables,
    *,
    weighted: bool = False,
    paired: bool = False,
    tilted: Law | None = None,
) -> Source:
    """The quickest source that is exact for an experiment.

    Args:
        experiment: Who reads the reports, and the truth.
        tables: Builds the tables that counts are drawn from: on the host, or traced.
        weighted: Draw from `Law.of`, for a gradient.
        paired: Draw sensor by sensor unless they are very many, so that a nearby scenario
            changes few of the reports.
        tilted: The law of the ordinary sensors' reports, in place of the true one.
    """
    scenario, network = experiment.scenario, experiment.scenario.network
    on_counts = draws_counts(experiment, paired)
    # Where no result depends on who lied in another round, that is averaged into the pmfs.
    afresh = experiment.one_round or (experiment.rounds > 0 and not experiment.remembers)
    averaged = scenario.attack is None or (afresh and scenario.placement == "random")

    def n_draws(n_sensors: int) -> int | None:
        return experiment.n_rounds * n_sensors if weighted else None

    def laws(stage: str) -> list[list[Law]]:
        kinds = (False, True) if network.n_reference else (False,)
        pmfs = _pmfs(without_sizes(scenario), kinds, stage, on_counts)
        sizes = zip(pmfs, (network.n_ordinary, network.n_reference), strict=False)
        found = [[Law.of(pmf, n_draws(n)) for pmf in parts] for parts, n in sizes]
        return found if tilted is None else [[tilted], *found[1:]]

    if not experiment.has_pmfs:
        honest = None if scenario.dimension else SensorSource(scenario, laws("honest"), True)
        return DeliverySource(scenario, honest, n_draws(network.n_sensors))
    reported = laws("averaged" if averaged else "apart")
    if on_counts:
        return _count_source(scenario, reported, tables, weighted)
    return SensorSource(
        replace(scenario, attack=None) if averaged else scenario, reported, averaged
    )


@filter_jit
def _pmfs(
    scenario: Scenario, kinds: tuple[bool, ...], stage: str, split: bool
) -> list[list[Array]]:
    """`(outcomes, hypotheses, groups)`. With `split`, a reference has two words: other, and top."""

    def of_kind(reference: bool) -> list[Array]:
        sensors, attack = true_sensors(scenario, reference), scenario.attack

        def under(present: bool, honest: Array) -> list[Array]:
            if stage == "honest":
                return [honest]
            if stage == "averaged" or not sensors.attacked_by(attack):
                return [sensors.reported(honest, attack, present)]
            return [sensors.truthful(honest), sensors.lying(honest, attack, present)]

        absent, there = jax.vmap(sensors.honest)(scenario.sparsity * jnp.arange(2))
        pairs = zip(under(False, absent), under(True, there), strict=True)
        pmfs = [jnp.stack(pair, 1) for pair in pairs]
        pmfs = list(map(deviation_split, pmfs)) if split and reference else pmfs
        if stage == "honest" or not is_lossy(scenario.network):
            return pmfs
        return list(map(jax.vmap(sensors.with_loss, 1, 1), pmfs))

    return list(map(of_kind, kinds))


def _count_source(
    scenario: Scenario, laws: list[list[Law]], tables: Tables, weighted: bool
) -> CountSource:
    network, attack = scenario.network, scenario.attack
    wanted: list[Wanted] = []

    def counted(pmfs: Array, log_ratio: Array | None, n: int, reach: tuple[Any, Any]) -> _Counted:
        wanted.append(Wanted(pmfs, n, reach))
        return _Counted(len(wanted) - 1, log_ratio)

    def group(parts: list[Law], n: int) -> _Group:
        liars: Any = None
        reaches: list[tuple[Any, Any]] = [(n, n)]
        if parts[1:] and scenario.placement == "exact":
            liars = draws.exact_count(attack.fraction, n)  # type: ignore[union-attr]
            reaches = [(n - liars, n - liars), (liars, liars)]
        elif parts[1:]:
            fraction = jnp.asarray(attack.fraction, float)  # type: ignore[union-attr]
            law = Law.of(jnp.stack([1 - fraction, fraction]), n if weighted else None)
            liars, reaches = counted(law.pmf[:, None], law.log_ratio, n, (n, n)), [(0, n)] * 2
        own = zip(parts, reaches, strict=True)
        return _Group(np.int32(n), [counted(*law, n, reach) for law, reach in own], liars)

    groups = list(map(group, laws, (network.n_ordinary, network.n_reference)))
    # All tables are built at once, since each array operation is slow to compile.
    built = tables(wanted)

    def filled(part: Any) -> Any:
        return part._replace(table=built[part.table]) if isinstance(part, _Counted) else part

    groups = jax.tree.map(filled, groups, is_leaf=lambda part: isinstance(part, _Counted))
    return CountSource(groups, Sizes.of(network), is_lossy(network))
