"""The trials of `estimate_rates`: counted plainly, or weighted and smoothed for a gradient."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxdet.detectors.protocols import Decision
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo import sources
from jaxdet.montecarlo.laws import coins
from jaxdet.montecarlo.planning import has_likelihood
from jaxdet.numerics import safe
from jaxdet.pytree import STATIC, Pytree
from jaxdet.shapes import State

_BANDWIDTH = 0.1  # of the margin's spread


@dataclass(frozen=True, eq=False)
class Span(Pytree):
    """How many trials, of how many counted rounds, after how many others.

    Attributes:
        state: The detector's first state, if it holds no array and was made outside any trace.
    """

    trials: int = field(metadata=STATIC)
    rounds: int = field(metadata=STATIC)
    warmup: int = field(metadata=STATIC)
    state: State = None

    def starting_from(self, state: State) -> "Span":
        """A state without arrays may be a host's table, which a traced `init` cannot give."""
        return self if jax.tree.leaves(state) else replace(self, state=state)


class Estimate(NamedTuple):
    """By hypothesis and round: the alarms' rate, and the mean and spread of their margin.

    The margin is the statistic's distance from the level, positive for an alarm. Its mean still
    moves where the rate has saturated. The spread has no gradient.
    """

    rate: Float[Array, "2 rounds"]
    margin: Float[Array, "2 rounds"]
    spread: Float[Array, "2 rounds"]


class _Run(NamedTuple):
    """Each trial's detector and Byzantines, and the log likelihood ratio of its past."""

    states: State
    liars: State
    log_weight: Array


class _Chunks:
    """An experiment, cut into equal chunks of trials."""

    def __init__(
        self, detector: Any, scenario: Scenario, span: Span, weighted: bool, paired: bool = False
    ) -> None:
        known = has_likelihood(scenario)
        self.detector = detector
        self.state = detector.init(scenario.network) if span.state is None else span.state
        forgets = known and not jax.tree.leaves(self.state)
        self.warmup, self.rounds = 0 if forgets else span.warmup, span.rounds
        n_rounds = self.warmup + self.rounds
        # A gradient takes its baseline and its bandwidth from the chunk, which needs some trials.
        most = max(sources.trials_at_once(detector, scenario, paired), 32 if weighted else 1)
        self.count = -(-span.trials // most)
        self.size = -(-span.trials // self.count)
        self.prior, self.n_draws = scenario.prior, n_rounds if weighted else None
        self.source = sources.chosen_source(
            detector,
            scenario,
            self.size,
            n_draws=span.trials * (n_rounds + span.rounds),
            rounds=self.n_draws,
            afresh=forgets or n_rounds == 1,
            paired=paired,
        )

    def play(self, key: Array, summary: Callable[[Decision, Array], Array]) -> Array:
        """`(2, rounds, ...)`: the summary of one chunk's decisions and log likelihood ratios."""

        def advance(run: _Run, key: Array, present: Array) -> tuple[_Run, Decision]:
            drawn = self.source.draw(key, run.liars, present)
            decide = jax.vmap(lambda *trial: self.source.decide(self.detector, *trial))
            states, decision = decide(run.states, drawn.reports)
            return _Run(states, drawn.liars, run.log_weight + drawn.log_weight), decision

        def hypotheses(run: _Run, key: Array) -> tuple[_Run, Array]:
            present, log_ratio = coins(key, self.prior, (self.size,), self.n_draws)
            return run._replace(log_weight=run.log_weight + log_ratio), present

        def warm(run: _Run, keys: Array) -> tuple[_Run, None]:
            run, present = hypotheses(run, keys[0])
            return advance(run, keys[1], present)[0], None

        def counted(run: _Run, keys: Array) -> tuple[_Run, Array]:
            def under(present: Array) -> tuple[_Run, Array]:
                following, decision = advance(run, keys[1], present)
                return following, summary(decision, following.log_weight)

            both, summaries = lax.map(under, jnp.array([False, True]))
            if self.rounds == 1:
                return run, summaries
            coin, present = hypotheses(run._replace(log_weight=jnp.zeros(self.size)), keys[0])
            run = jax.tree.map(lambda pair: jax.vmap(jnp.where)(present, pair[1], pair[0]), both)
            return run._replace(log_weight=run.log_weight + coin.log_weight), summaries

        keys = jax.random.split(key, (1 + self.warmup + self.rounds, 2))
        states = jax.vmap(lambda: self.state, axis_size=self.size)()
        run = _Run(states, *self.source.place(keys[0, 0]))
        if self.warmup:
            run = lax.scan(jax.checkpoint(warm, prevent_cse=False), run, keys[1 : -self.rounds])[0]
        if self.rounds == 1:
            return counted(run, keys[-1])[1][:, None]
        rounds = jax.checkpoint(counted, prevent_cse=False)
        return lax.scan(rounds, run, keys[-self.rounds :])[1].swapaxes(0, 1)


def _margin(decision: Decision) -> Array:
    difference = jnp.asarray(decision.statistic, float) - decision.threshold
    # An infinite level is a detector's way to say that it cannot fire.
    difference = jnp.where(jnp.isinf(difference), 1 + jnp.abs(decision.statistic), difference)
    return jnp.where((difference > 0) == decision.detected.astype(bool), difference, -difference)


def counted_estimate(
    key: Array, detector: Any, scenario: Scenario, span: Span, paired: bool = False
) -> Estimate:
    """Plain counts, over exactly the trials asked for.

    A `paired` run draws sensor by sensor, so that a nearby scenario changes few of its reports.
    """
    chunks = _Chunks(detector, scenario, span, weighted=False, paired=paired)

    def add(index: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        live = jnp.arange(chunks.size) < span.trials - index * chunks.size

        def summary(decision: Decision, _: Array) -> Array:
            margin = _margin(decision)
            alarms = (decision.detected.astype(bool) & live).astype(float).sum()
            return jnp.stack([alarms, margin.mean(), margin.var()])

        alarms, *moments = jnp.moveaxis(chunks.play(jax.random.fold_in(key, index), summary), -1, 0)
        return totals[0] + alarms.astype(jnp.int32), totals[1] + jnp.stack(moments)

    start = jnp.zeros((2, span.rounds), jnp.int32), jnp.zeros((2, 2, span.rounds))
    alarms, (mean, variance) = lax.fori_loop(0, chunks.count, add, start)
    rate = jnp.where(alarms == span.trials, 1, alarms.astype(float) / span.trials)
    return Estimate(rate, mean / chunks.count, safe.sqrt(variance / chunks.count))


def surrogate(key: Array, detector: Any, scenario: Scenario, span: Span) -> Estimate:
    """Not an estimate, but a function whose gradient estimates that of `Estimate`.

    grad P = E[(fired - mean fired) grad log P(u)] + grad E[sigmoid(margin / h)], u held fixed.
    """
    chunks = _Chunks(detector, scenario, span, weighted=True)

    @jax.checkpoint  # the trials are drawn again on the way back, and none is kept
    def one(index: Array) -> Array:
        return chunks.play(jax.random.fold_in(key, index), _surrogates)

    start = jnp.zeros((2, span.rounds, 2))
    total = lax.scan(
        lambda total, index: (total + one(index), None), start, jnp.arange(chunks.count)
    )
    rate, margin = jnp.moveaxis(total[0] / chunks.count, -1, 0)
    return Estimate(rate, margin, jnp.zeros_like(rate))


def _surrogates(decision: Decision, log_weight: Array) -> Array:
    weight, margin, n = jnp.exp(log_weight), _margin(decision), len(log_weight)
    fixed, fired = lax.stop_gradient(weight), decision.detected.astype(float)

    def centred(values: Array) -> Array:
        values = lax.stop_gradient(values)
        return values - safe.ratio((fixed * values).sum(), fixed.sum())

    spread = safe.sqrt(safe.ratio((fixed * centred(margin) ** 2).sum(), fixed.sum()))
    # Far outliers inflate the spread, so the nearest fifth of the trials bound it.
    distances = jnp.abs(lax.stop_gradient(margin[:256]))
    near = jnp.sort(jnp.where(distances > 0, distances, jnp.inf))[len(distances) // 5]
    width = _BANDWIDTH * jnp.minimum(spread, 5 * near)
    scaled = lax.stop_gradient(safe.ratio(margin, width))
    narrow, middle, wide = (
        jax.nn.sigmoid(scaled / s) * jax.nn.sigmoid(-scaled / s) / s for s in (1, 2, 4)
    )
    # The two terms of the gradient nearly cancel, so wider sigmoids take out the smoothing's bias.
    # A statistic that shrinks to 0 with its level, as the GLRT's does, comes near the boundary
    # without crossing it. Then only the alarms' side is used.
    collapses = ((decision.statistic == 0) & (decision.threshold == 0)).astype(float).mean() > 0.01
    one_sided = fired * (16 * narrow - 12 * middle + 2 * wide) / 3
    slope = fixed * safe.ratio(jnp.where(collapses, one_sided, (4 * narrow - middle) / 3), width)
    unbiased = weight * n / max(n - 1, 1)
    rate = unbiased * centred(fired) + slope * margin
    return jnp.stack([rate.mean(), (unbiased * centred(margin) + fixed * margin).mean()])
