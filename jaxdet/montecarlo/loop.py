"""The one round loop: a chunk of trials, from who lies to a summary of the decisions."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import State
from jaxdet.detectors.protocols import Decision
from jaxdet.model.draws import coins
from jaxdet.model.network import Network
from jaxdet.montecarlo.experiment import Experiment, Past
from jaxdet.montecarlo.sources import TALLIES, Drawn, Source

_BOTH: Any = np.array([False, True])

# A gradient draws each round again on its way back, and keeps only what is small.
_redrawn = partial(
    jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(TALLIES)
)


class Round(NamedTuple):
    """A counted round of a chunk, which is tried under both hypotheses.

    Attributes:
        states: Each trial's detector before the round, with `Loop.branch` for the hypothesis.
        reports: Arrays that lead with `(2, trials)`.
        log_weight: `(2, trials)`: the log likelihood ratio of all that was drawn so far.
        live: `(trials,)`: the trials that count. The others only fill the chunk.
    """

    states: State
    reports: Any
    log_weight: Array
    live: Array


class Passed(NamedTuple):
    """A round of the warm-up, for each trial: its hypothesis, what was drawn, and the decision."""

    present: Array
    drawn: Drawn
    decision: Decision


class Summary(Pytree):
    """What is kept of a chunk's trials: sums over each counted round, or notes on the warm-up."""

    def add_up(self, loop: "Loop", this: Round) -> Any:
        """Sums over the trials of a counted round."""
        raise NotImplementedError

    def blank(self, size: int) -> Any:
        """The notes before the first round."""
        return ()

    def note(self, notes: Any, index: Array, this: Passed) -> Any:
        """The notes after a round of the warm-up."""
        return notes

    def wants_more(self, notes: Any) -> Array | None:
        """Whether the warm-up must go on. None lets it run to its end, without asking."""
        return None


class Played(NamedTuple):
    """A summary's notes, and its sums with a last axis for the counted rounds.

    `log_weight` is each trial's log likelihood ratio at the end of the warm-up.
    """

    notes: Any
    sums: Any
    log_weight: Array


class _Run(NamedTuple):
    """Each trial's detector and Byzantines, and the log likelihood ratio of its past.

    `present` is the last round's hypothesis, or before the first round its chance.
    """

    states: State
    liars: State
    log_weight: Array
    present: Array


@dataclass(frozen=True, eq=False)
class Loop(Pytree):
    """An experiment and its source, for chunks of `size` trials.

    Attributes:
        state: The detector's, before the first round.
        coin_draws: The rounds of a trial if the past is weighted for a gradient, else None.
    """

    detector: Any
    network: Network
    state: State
    source: Source
    past: Past
    warmup: Any
    rounds: int = field(metadata=STATIC)
    size: int = field(metadata=STATIC)
    coin_draws: int | None = field(metadata=STATIC)

    @classmethod
    def of(
        cls, experiment: Experiment, source: Source, size: int, weighted: bool = False
    ) -> "Loop":
        """`weighted` is as in `build_source`."""
        e, scenario = experiment, experiment.scenario
        past, coin_draws = e.hypotheses(), e.n_rounds if weighted else None
        parts = e.detector, scenario.network, e.first_state(), source, past
        return cls(*parts, e.warmup, e.rounds, size, coin_draws)

    @property
    def branch(self) -> int | None:
        """The axis of a trial's two pasts, or None if both hypotheses share one.

        Where a hypothesis persists, the past given a signal now is not the past given none.
        """
        return 0 if self.past.persistence is not None and self.rounds else None

    def step(self, states: State, reports: Any) -> tuple[State, Decision]:
        """The detector on one round of any number of trials."""
        return jax.vmap(partial(self.source.decide, self.detector, self.network))(states, reports)

    def decisions(self, this: Round) -> Decision:
        """Under both hypotheses. What comes from the state alone, `vmap` works out only once."""
        return jax.vmap(self.step, (self.branch, 0))(this.states, this.reports)[1]

    def play(self, key: Array, summary: Summary, live: Array) -> Played:
        """Run a chunk."""

        def warm(index: Array, carried: tuple[_Run, Any]) -> tuple[_Run, Any]:
            run, notes = carried
            if self.branch is not None:
                return passed(run, index, tried(run, index)), notes
            draw_key, past_key = keys_of(index)
            present, log_ratio = self._hypotheses(past_key, index, run.present)
            drawn = self.source.draw(draw_key, self.size, run.liars, present)
            run, decision = self._pass(run, drawn, present, log_ratio)
            return run, summary.note(notes, index, Passed(present, drawn, decision))

        def count(run: _Run, index: Array) -> tuple[_Run, Any]:
            both = tried(run, index)
            log_weight = run.log_weight.reshape(-1, self.size) + both.log_weight
            sums = summary.add_up(self, Round(run.states, both.reports, log_weight, live))
            return passed(run, index, both) if self.rounds > 1 else run, sums

        def tried(run: _Run, index: Array) -> Drawn:
            draw = partial(self.source.draw, keys_of(index)[0], self.size)
            return jax.vmap(draw, (self.branch, 0))(run.liars, _BOTH)

        def passed(run: _Run, index: Array, both: Drawn) -> _Run:
            """One of the two tries becomes the past of the next round, in each branch."""

            def given(following: Array) -> _Run:
                present, log_ratio = self._hypotheses(keys_of(index)[1], index, following)
                chosen = partial(jax.tree.map, lambda x: jax.vmap(jnp.where)(present, x[1], x[0]))
                before = run if self.branch is None else chosen(run)
                return self._pass(before, chosen(both), present, log_ratio)[0]

            return given(run.present) if self.branch is None else jax.vmap(given)(_BOTH)

        def keys_of(index: Array) -> Array:
            return jax.random.split(jax.random.fold_in(key, index + 1))

        states = jax.vmap(lambda: self.state, axis_size=self.size)()
        placed = self.source.place(jax.random.fold_in(key, 0), self.size)
        run = _Run(states, *placed, jnp.full(self.size, jnp.ravel(self.past.chances)[0], float))
        if self.branch is not None:
            run = jax.vmap(lambda run: run, None, axis_size=2)(run)
        notes = summary.blank(self.size)
        first = jnp.int32(0 if self.warmup is None else self.warmup)
        if summary.wants_more(notes) is not None:
            _, (run, notes) = lax.while_loop(
                lambda at: (at[0] < first) & jnp.asarray(summary.wants_more(at[1][1])),
                lambda at: (at[0] + 1, warm(*at)),
                (jnp.int32(0), (run, notes)),
            )
        elif self.warmup is not None:
            run, notes = lax.fori_loop(0, self.warmup, _redrawn(warm), (run, notes))
        sums = None
        if self.rounds == 1:
            sums = jax.tree.map(lambda x: x[..., None], count(run, first)[1])
        elif self.rounds:
            indices = first + jnp.arange(self.rounds, dtype=jnp.int32)
            sums = lax.scan(_redrawn(count), run, indices)[1]
            sums = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), sums)
        return Played(notes, sums, run.log_weight)

    def _hypotheses(self, key: Array, index: Array, neighbour: Array) -> tuple[Array, Array]:
        return coins(key, self.past.chance(index, neighbour), (self.size,), self.coin_draws)

    def _pass(
        self, run: _Run, drawn: Drawn, present: Array, log_ratio: Array
    ) -> tuple[_Run, Decision]:
        """The trials after a round that came to pass."""
        states, decision = self.step(run.states, drawn.reports)
        log_weight = run.log_weight + log_ratio + drawn.log_weight
        return _Run(states, drawn.liars, log_weight, present.astype(float)), decision


@dataclass(frozen=True, eq=False)
class Alarms(Summary):
    """The number of alarms under each hypothesis."""

    def verdicts(self, loop: Loop, this: Round) -> Array:
        """`(2, trials)` booleans."""
        return loop.decisions(this).detected.astype(bool)

    def add_up(self, loop: Loop, this: Round) -> Array:
        """`(1, 2)`: on the host, a row of counts may have rows of weights after it."""
        return (self.verdicts(loop, this) & this.live[None]).sum(1, dtype=jnp.int32)[None]

    def zeros(self, rounds: int) -> Array:
        """The sums of no trials."""
        return jnp.zeros((1, 2, rounds), jnp.int32)
