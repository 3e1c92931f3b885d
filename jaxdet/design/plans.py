"""The attacks that `audit` tries: their kinds, where its search starts, and its steps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core.compiling import stored
from jaxdet._core.pytree import Pytree
from jaxdet._core.shapes import Flag, Mask, Real, State, Words
from jaxdet.model import draws
from jaxdet.model.attacks import ChannelAttack, InformedAttack
from jaxdet.model.memory import Scheduled, Watchful
from jaxdet.model.network import Network
from jaxdet.model.pmfs import report_pmf
from jaxdet.model.scenario import Scenario

TACTICS = ("informed", "sparing", "watchful", "scheduled")
PATIENCE = 5

Rows = tuple[tuple[float, ...], ...]


class Schedule(NamedTuple):
    """The chance of attacking in the first `switch` rounds, and in the rest."""

    switch: int
    before: float
    after: float


class Plan(NamedTuple):
    """A channel, or the two pmfs of informed Byzantines, and the tactics that go with it."""

    rows: Rows
    informed: bool = False
    sparing: bool = False
    watchful: bool = False
    scheduled: Schedule | None = None

    @property
    def tactics(self) -> set[str]:
        """Those that it uses."""
        return {name for name in TACTICS if getattr(self, name)}

    def active(self, rounds: int) -> np.ndarray:
        """The chance of attacking in each round."""
        switch, before, after = self.scheduled or Schedule(0, 1.0, 1.0)
        return np.where(np.arange(rounds) < switch, before, after)

    def built_in(self, fraction: Real, rounds: int) -> Any:
        """The same attack, made of the public classes."""
        kind = InformedAttack if self.informed else ChannelAttack
        attack: Any = kind(fraction, np.array(self.rows), spare_references=self.sparing)
        attack = Watchful(attack, PATIENCE) if self.watchful else attack
        return Scheduled(attack, self.active(rounds)) if self.scheduled else attack

    def traced(self, fraction: Real, rounds: int) -> "_TracedPlan":
        """The same attack, in a form whose structure all plans share."""
        rows = np.array(self.rows)
        n_words = rows.shape[1]
        both = np.broadcast_to(rows[:, None] if self.informed else rows, (2, n_words, n_words))
        patience = np.int32(PATIENCE if self.watchful else rounds + 1)
        return _TracedPlan(fraction, both, np.asarray(self.sparing), patience, self.active(rounds))


def rows_of(weights: np.ndarray) -> Rows:
    """Pmfs in proportion to the positive part of each row."""
    weights = np.maximum(np.asarray(weights, np.float64), 0)
    return tuple(map(tuple, (weights / weights.sum(1, keepdims=True)).tolist()))


class _Memory(NamedTuple):
    turn: Array
    top_words: Array


@dataclass(frozen=True, eq=False)
class _TracedPlan(Pytree):
    """A `StatefulAttack` whose tactics are data, so that a change of plan compiles nothing."""

    fraction: Real
    transitions: Any
    sparing: Any
    patience: Any
    active: Any

    def init(self, network: Network) -> State:
        return _Memory(jnp.zeros((), jnp.int32), jnp.zeros(network.n_sensors, jnp.int32))

    def step(
        self, key: Array, network: Network, state: State, words: Words, liars: Mask, present: Flag
    ) -> tuple[State, Words]:
        coin, key = jax.random.split(key)
        stacked = self.transitions.reshape(-1, network.n_words)  # the hypothesis picks a half
        lies = draws.through(key, stacked, words + network.n_words * present)
        run = jnp.where(words == network.n_words - 1, state.top_words + 1, 0)
        spared = self.sparing & (jnp.arange(network.n_sensors) < network.n_reference)
        on = draws.bernoulli(coin, self.active[state.turn]) & ~spared & (run < self.patience)
        return _Memory(state.turn + 1, run), stored(jnp.where(on, lies, words))


_STRENGTHS = (1.0, 0.5, 0.25, 0.12)  # the weaker ones pass under a filter
_RANDOM_STARTS = 24
_FLIP_PROBS = (0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1.0)


class Candidates:
    """Plans for a scenario and a number of rounds, that use no tactic but those `allowed`."""

    def __init__(
        self, random: np.random.Generator, scenario: Scenario, rounds: int, allowed: set[str]
    ) -> None:
        self.random, self.rounds, self.allowed = random, rounds, allowed
        self.words = np.eye(scenario.network.n_words)
        # Scrambling makes flips of any channel, unless a link can undo its lies.
        self.only_flips = scenario.network.keyed and scenario.network.link is None
        p = float(scenario.sparsity)
        pmfs = (report_pmf(scenario.network, share) for share in (0.0, p, min(4 * p, 1.0)))
        self.absent, self.present, self.loud = (np.atleast_2d(pmf).mean(0) for pmf in pmfs)

    def starts(self) -> list[Plan]:
        """The obvious plans and some random ones, each with the references attacked and spared."""
        plans = list(self._flips() if self.only_flips else self._obvious())
        plans += [self._random() for _ in range(_RANDOM_STARTS)]
        plans += [plan._replace(sparing=True) for plan in plans if not plan.watchful]
        return [plan for plan in dict.fromkeys(plans) if plan.tactics <= self.allowed]

    def near(self, plan: Plan) -> Plan:
        """A random step from a plan: mostly in its pmfs, and sometimes in a tactic."""
        tactics = sorted(self.allowed - {"informed"})
        if not tactics or self.random.random() < 0.8:
            return plan._replace(rows=rows_of(self._moved(plan)))
        tactic = tactics[self.random.integers(len(tactics))]
        if tactic == "scheduled":
            return plan._replace(scheduled=self._schedule())
        if tactic == "sparing":
            return plan._replace(sparing=not plan.sparing)
        return plan._replace(watchful=not plan.watchful)

    def _honest(self, informed: bool) -> np.ndarray:
        return np.stack([self.absent, self.present]) if informed else self.words

    def _weakened(self, rows: np.ndarray, strength: float, informed: bool = False) -> Plan:
        return Plan(rows_of(strength * rows + (1 - strength) * self._honest(informed)), informed)

    def _sudden(self) -> list[Schedule]:
        """Wake at the last moment, wake a little earlier, or teach the detector and then stop."""
        last = self.rounds - 1
        waking = [Schedule(switch, 0.0, 1.0) for switch in (last, last - last // 8)]
        return [*waking, Schedule(last, 1.0, 0.0)]

    def _flips(self) -> Iterator[Plan]:
        flips = (1 - self.words) / (len(self.words) - 1)
        yield from (self._weakened(flips, chance) for chance in _FLIP_PROBS)
        for strength, schedule in product(_STRENGTHS, self._sudden()):
            yield self._weakened(flips, strength)._replace(scheduled=schedule)

    def _obvious(self) -> Iterator[Plan]:
        words, top, last = self.words, len(self.words) - 1, self.rounds - 1
        notable = sorted({0, int(self.absent.argmax()), top - 1, top})
        flips, quiet = (1 - words) / top, words[self.absent.argmax()]
        steady = [*words[notable], self.loud, self.absent]
        channels = [flips, *(np.tile(pmf, (len(words), 1)) for pmf in steady)]
        yield Plan(rows_of(words))
        yield from (Plan(rows_of(np.tile(word, (len(words), 1)))) for word in words)
        yield from (self._weakened(flips, strength) for strength in (0.75, 0.37, 0.05))
        for channel, strength in product(channels, _STRENGTHS):
            yield self._weakened(channel, strength)
        # The top word's row is all that references use, so it can serve another end than the rest.
        for channel, word in product([words, *channels[1 : 1 + len(notable)]], notable):
            plan = Plan(rows_of(np.vstack([channel[:-1], words[word]])))
            yield from (plan, plan._replace(scheduled=Schedule(last, 0.0, 1.0)))
        for pair, strength in product(product(words[notable], repeat=2), (1.0, 0.3)):
            yield self._weakened(np.stack(pair), strength, informed=True)
        for pair in ((self.present, self.absent), (self.loud, quiet)):
            yield self._weakened(np.stack(pair), 1.0, informed=True)
        for channel in channels:
            yield from (Plan(rows_of(channel), scheduled=when) for when in self._sudden())
            yield self._weakened(channel, 0.25)._replace(scheduled=Schedule(last, 1.0, 0.0))
            yield from (self._weakened(channel, s)._replace(watchful=True) for s in (1.0, 0.25))

    def _random(self) -> Plan:
        informed = "informed" in self.allowed and self.random.random() < 0.3
        rows = self.random.dirichlet(np.full(len(self.words), 0.3), len(self._honest(informed)))
        plan = self._weakened(rows, self.random.choice(_STRENGTHS), informed)
        sleeps = "scheduled" in self.allowed and self.random.random() < 0.3
        return plan._replace(scheduled=self._schedule()) if sleeps else plan

    def _schedule(self) -> Schedule | None:
        # The last rounds matter most, so the time left after the switch is log-uniform.
        switch = self.rounds - int(self.rounds ** self.random.random())
        some = round(self.random.random(), 2)
        chances = [(0.0, 1.0), (some, 1.0), (1.0, 0.0), None][self.random.integers(4)]
        return None if chances is None else Schedule(switch, *chances)

    def _moved(self, plan: Plan) -> np.ndarray:
        random, rows = self.random, np.array(plan.rows)
        step, kind = min(1.0, 0.04 * 50 ** random.random()), random.integers(4)
        source, target = random.choice(len(self.words), 2, replace=False)
        if kind == 0:  # stronger
            change = rows - self._honest(plan.informed)
        elif kind == 1:  # weaker
            change = (self._honest(plan.informed) - rows) / 2
        elif kind == 2:  # more of one word
            change = (self.words[target] - rows) * step
        else:  # one word in place of another
            change = np.outer(rows[:, source], self.words[target] - self.words[source])
        chosen = np.arange(len(rows)) == random.integers(len(rows))
        return rows + step * change * (chosen[:, None] | (random.random() < 0.5))
