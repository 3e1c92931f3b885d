"""Where a chunk's reports come from, and how likely they are.

The samplers of `simulate` draw both hypotheses at once, from tables built on the host. A source is
traced, and draws one hypothesis for each trial. A *weighted* one gives its likelihood ratio too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet.detectors.protocols import Decision, decide_counts, decide_reports
from jaxdet.model import draws
from jaxdet.model.pmfs import deviation_split
from jaxdet.model.reports import sample_round
from jaxdet.model.scenario import Scenario
from jaxdet.model.sensors import sensors_of
from jaxdet.model.sizes import Sizes
from jaxdet.montecarlo.count_sampler import DrawnCounts
from jaxdet.montecarlo.laws import Law, coins
from jaxdet.montecarlo.planning import draws_counts, has_likelihood, trials_in_cache
from jaxdet.montecarlo.samplers import attack_states, decide_complete, place_liars
from jaxdet.montecarlo.tables import traced_multinomial
from jaxdet.numerics import sums
from jaxdet.numerics.fusion import stored
from jaxdet.shapes import State

_MOST_PAIRED = 2**12


class Drawn(NamedTuple):
    """A round of each trial, its log likelihood ratio, and the Byzantines after it."""

    reports: Any
    log_weight: Array
    liars: State


class Source:
    """Draws reports in a form that only its own `decide` reads.

    Attributes:
        rounds: The rounds in a trial if it is weighted, else None.
        averaged: Who is Byzantine is averaged into the pmfs, and not drawn.
    """

    def __init__(self, scenario: Scenario, trials: int, rounds: int | None, averaged: bool) -> None:
        self.scenario, self.trials, self.rounds, self.averaged = scenario, trials, rounds, averaged

    def place(self, key: Array) -> tuple[State, Array]:
        """Who is Byzantine in each trial, and its log likelihood ratio."""
        s = self.scenario
        if self.averaged:
            return None, jnp.zeros(self.trials)
        if s.placement == "random" and self.rounds is not None:
            n = s.network.n_sensors
            liars, log_ratio = coins(key, self.fraction, (self.trials, n), n)
            return liars, log_ratio.sum(1)
        return place_liars(key, s, self.trials), jnp.zeros(self.trials)

    def draw(self, key: Array, liars: State, present: Array) -> Drawn:
        """A round, under one hypothesis, or one for each trial."""
        raise NotImplementedError

    def decide(self, detector: Any, state: State, reports: Any) -> tuple[State, Decision]:
        """Run the detector on one trial's round."""
        return decide_reports(detector, self.scenario.network, state, reports)

    @property
    def fraction(self) -> Array:
        """The share of Byzantines."""
        attack: Any = self.scenario.attack
        return jnp.asarray(attack.fraction, float)

    def laws(self, reference: bool, split: bool = False) -> list[Law]:
        """Of everyone, or of the honest and of the Byzantine: `(words, hypotheses, groups)`."""
        s, n = self.scenario, self.scenario.network
        sensors, honest = sensors_of(n, reference), (0.0, s.sparsity)
        pairs = [(sensors.honest(p), h) for p, h in zip(honest, (False, True), strict=True)]
        if self.averaged or not sensors.attacked_by(s.attack):
            kinds = [[sensors.reported(a, s.attack, h) for a, h in pairs]]
        else:
            lying = [sensors.lying(a, s.attack, h) for a, h in pairs]
            kinds = [[sensors.truthful(a) for a, _ in pairs], lying]
        n_draws = self.rounds and self.rounds * (n.n_reference if reference else n.n_ordinary)
        pmfs = (jnp.stack(kind, 1) for kind in kinds)
        return [Law.of(deviation_split(pmf) if split else pmf, n_draws) for pmf in pmfs]

    @property
    def kinds(self) -> dict[bool, int]:
        """The numbers of references, if there are any, and of ordinary sensors."""
        network = self.scenario.network
        sizes = {True: network.n_reference, False: network.n_ordinary}
        return {reference: size for reference, size in sizes.items() if size}


class CountSource(Source):
    """The word counts of equal sensors, with tables that `n_draws` rounds in all will use."""

    def __init__(self, n_draws: int, *settings: Any) -> None:
        super().__init__(*settings)
        self.parts = {}
        for reference, size in self.kinds.items():
            laws = [Law(*(x[..., 0].T for x in law)) for law in self.laws(reference, reference)]
            self.parts[reference] = [
                (law, traced_multinomial(law.pmf, size, n_draws)) for law in laws
            ]

    def place(self, key: Array) -> tuple[State, Array]:
        sizes, log_weight = [], jnp.zeros(self.trials)
        for own_key, (reference, n) in zip(jax.random.split(key), self.kinds.items(), strict=False):
            everyone = jnp.full(self.trials, n, jnp.int32)
            if len(self.parts[reference]) == 1:
                sizes.append([everyone])
            elif self.scenario.placement == "exact":
                honest = everyone - draws.exact_count(self.fraction, n)
                sizes.append([honest, everyone - honest])
            else:
                law = Law.of(jnp.stack([1 - self.fraction, self.fraction]), self.rounds and n)
                table = traced_multinomial(law.pmf[None], n, self.trials)
                counts = table.draw(own_key, everyone)
                sizes.append(list(counts))
                log_weight += sums.sum_words(counts * law.log_ratio[:, None])
        return sizes, log_weight

    def draw(self, key: Array, liars: State, present: Array) -> Drawn:
        keys, log_weight, totals = iter(jax.random.split(key, 4)), jnp.zeros(self.trials), {}
        for (reference, parts), sizes in zip(self.parts.items(), liars, strict=True):
            totals[reference] = jnp.zeros((), jnp.int32)
            for (law, table), n in zip(parts, sizes, strict=True):
                counts = table.draw(next(keys), n, present.astype(jnp.int32))
                absent, there = law.log_ratio[..., None]
                log_weight += sums.sum_words(
                    counts * jnp.where(present.reshape(1, -1), there, absent)
                )
                totals[reference] += counts
        deviant = totals[True][0] if True in totals else jnp.zeros(self.trials, jnp.int32)
        return Drawn(DrawnCounts(totals[False].T, deviant), log_weight, liars)

    def decide(self, detector: Any, state: State, reports: Any) -> tuple[State, Decision]:
        network = self.scenario.network
        return decide_counts(detector, network, state, reports.counts(Sizes.of(network)))


class SensorSource(Source):
    """Every sensor's report, under an attack without memory."""

    def __init__(self, *settings: Any) -> None:
        super().__init__(*settings)
        laws = {reference: self.laws(reference) for reference in self.kinds}

        def side_by_side(kind: int, part: int) -> Array:
            arrays = ((laws[reference][kind][part], n) for reference, n in self.kinds.items())
            return jnp.concatenate([jnp.broadcast_to(x, (*x.shape[:2], n)) for x, n in arrays], 2)

        self.cuts = [draws.cut_points(side_by_side(kind, 0)) for kind in (0, -1)]
        self.log_ratios = [side_by_side(kind, 1) for kind in (0, -1)]

    def draw(self, key: Array, liars: State, present: Array) -> Drawn:
        def chosen(tables: list[Array]) -> Array:
            honest, lying = (
                jnp.where(present.reshape(1, -1, 1), table[:, 1:], table[:, :1]) for table in tables
            )
            return honest if liars is None else jnp.where(liars[None], lying, honest)

        n = self.scenario.network.n_sensors
        pairs = draws.paired_uniforms(key, (-(-self.trials // 2), n))
        words = stored(draws.words_at(pairs.reshape(-1, n)[: self.trials], chosen(self.cuts)))
        seen = words[None] == jnp.arange(self.scenario.network.n_words)[:, None, None]
        log_weight = sums.sum_words(jnp.where(seen, chosen(self.log_ratios), 0)).sum(1)
        return Drawn(words, log_weight, liars)

    def decide(self, detector: Any, state: State, reports: Any) -> tuple[State, Decision]:
        return decide_complete(detector, self.scenario.network, state, reports)


class AnySource(Source):
    """`sample_reports`'s own rounds, for what has no pmf. It cannot be weighted."""

    def place(self, key: Array) -> tuple[State, Array]:
        liars, log_weight = super().place(key)
        return (liars, attack_states(self.scenario, self.trials)), log_weight

    def draw(self, key: Array, liars: State, present: Array) -> Drawn:
        own, states = liars
        trial = jax.vmap(lambda key, *turn: sample_round(key, self.scenario, *turn))
        states, reports = trial(
            jax.random.split(key, self.trials), states, own, jnp.broadcast_to(present, self.trials)
        )
        return Drawn(reports, jnp.zeros(self.trials), (own, states))


def _on_counts(detector: Any, scenario: Scenario, paired: bool) -> bool:
    by_sensor = paired and scenario.network.n_sensors <= _MOST_PAIRED
    return not by_sensor and draws_counts(detector, scenario)


def trials_at_once(detector: Any, scenario: Scenario, paired: bool = False) -> int:
    """The most trials in a chunk of `chosen_source`."""
    return trials_in_cache(scenario.network, _on_counts(detector, scenario, paired))


def chosen_source(
    detector: Any,
    scenario: Scenario,
    trials: int,
    *,
    n_draws: int,
    rounds: int | None = None,
    afresh: bool = False,
    paired: bool = False,
) -> Source:
    """The quickest source that is exact.

    Args:
        detector: Who reads the reports.
        scenario: The truth.
        trials: The trials in a chunk.
        n_draws: About how many rounds all chunks will draw.
        rounds: As in `Source`.
        afresh: No result depends on who was Byzantine in another round.
        paired: Draw sensor by sensor, unless they are very many.
    """
    known = has_likelihood(scenario)
    averaged = known and (scenario.attack is None or (afresh and scenario.placement == "random"))
    settings = scenario, trials, rounds, averaged
    if _on_counts(detector, scenario, paired):
        return CountSource(n_draws, *settings)
    return (SensorSource if known else AnySource)(*settings)


def quick_key(key: Array) -> Array:
    """A Philox key, which is three times as fast on a CPU, unless JAX could not shard it."""
    if jax.device_count() > 1 and jax.__version_info__ < (0, 12):
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="philox4x32")
