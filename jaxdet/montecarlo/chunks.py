"""Chunks of trials: their size on each kind of device, their keys, and the traced driver."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxdet._core import checks, compiling
from jaxdet._core.pytree import filter_jit
from jaxdet.model.network import check_per_sensor_size
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.loop import Alarms, Loop
from jaxdet.montecarlo.multinomial import traced_tables
from jaxdet.montecarlo.sources import Tables, build_source, draws_counts

T = TypeVar("T")

MAX_SCRATCH = 2 * 10**9  # bytes
_SLACK = 2  # XLA orders and copies a program's arrays in its own way
_CARD_SHARE = 0.25
_CACHED_CELLS, _MOST_CACHED, _LEAST_CELLS = 2**18, 2**13, 2**15
_MOST_TRIALS = 2**22  # in a chunk, so that a float32 counts them exactly
_FEW_DRAWS, MANY_DRAWS = 2**16, 2**20
_PROBE = 4099  # a prime, by which the arrays that grow with a chunk are known
_SALT = 0x6A617864  # keeps these trials apart from those of a key in the earlier releases


class Room(NamedTuple):
    """What a chunk must fit in: a core's cache, a number of bytes, or both."""

    cache: bool
    memory: int | None

    @classmethod
    def here(cls, max_memory: Any = None, shared_by: int = 1) -> "Room":
        """That of JAX's default device, for one of `shared_by` runs that go side by side."""
        cpu = jax.default_backend() == "cpu"
        if max_memory is not None:
            return cls(cpu, checks.integer("max_memory", max_memory, 1, 2**50) // shared_by)
        if cpu:
            return cls(True, None)
        card = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
        return cls(False, int(min(MAX_SCRATCH, _CARD_SHARE * card)) // shared_by)


def chunk_size(
    experiment: Experiment, room: Room, play: Callable[[int], Any] | None, paired: bool = False
) -> int:
    """The most trials that fit the room. `play(size)` runs a chunk, and is only traced."""
    most = _MOST_TRIALS
    if room.cache:
        most = min(max(_CACHED_CELLS // cells_of(experiment, paired), 1), _MOST_CACHED)
        # A run of many rounds has fewer trials, and should not pay for many that it leaves unused.
        most = most if experiment.one_round else min(most, _MOST_CACHED // 8)
        most = 1 << most.bit_length() - 1
    if room.memory is not None and play is not None:
        program = jax.make_jaxpr(lambda: play(2 * _PROBE))().jaxpr
        each = _SLACK * max(_peak_bytes(program) / (2 * _PROBE), 1)
        most = min(most, max(int(room.memory / each), 1))
    return most


def counting_chunk(experiment: Experiment, room: Room, paired: bool = False) -> int:
    """`chunk_size` where alarms are counted, and nothing is differentiated."""
    if room.memory is None:
        return chunk_size(experiment, room, None, paired)
    return _counting_chunk(experiment.as_data(), room, paired)


@filter_jit  # so that an experiment is traced for its size only once
def _counting_chunk(experiment: Experiment, room: Room, paired: bool) -> int:
    source = build_source(experiment, tables_for(0), paired=paired)

    def play(size: int) -> Any:
        loop = Loop.of(experiment, source, size)
        return loop.play(jax.random.key(0), Alarms(), jnp.ones(size, bool))

    return chunk_size(experiment, room, play, paired)


def host_chunk(experiment: Experiment, room: Room) -> tuple[int, int]:
    """The size of the host's chunks, and the trials that a device runs side by side.

    Its chunks fit a cache on any device, so that the counts do not depend on the device's memory.
    """
    most = counting_chunk(experiment, room)
    return min(chunk_size(experiment, Room(True, None), None), 1 << most.bit_length() - 1), most


def tables_for(draws: int) -> Tables:
    """Traced tables for about so many rounds in all: small ones, or ones that are quick to read."""
    return partial(traced_tables, n_draws=_FEW_DRAWS if draws < MANY_DRAWS else 16 * MANY_DRAWS)


def cells_of(experiment: Experiment, paired: bool = False) -> int:
    """The numbers in one round of a trial: a count for each word, or for each sensor too."""
    network = experiment.scenario.network
    if draws_counts(experiment, paired):
        return network.n_words
    check_per_sensor_size(network)
    return network.n_words * network.n_sensors


def seconds_of(experiment: Experiment, trials: int) -> float:
    """About how long one core takes over so many trials: enough to choose the compiler's effort.

    It is never brief, so that few numbers of trials lie on the edge between two efforts.
    """
    each = (40 + cells_of(experiment)) * 1e-9
    if experiment.warmup is not None and not experiment.on_counts:
        each *= 6  # so much slower is the middle effort's update of each sensor's history
    return compiling.BRIEF + trials * experiment.n_rounds * each


def bucket(experiment: Experiment, room: Room, most: int, trials: int) -> int:
    """One of a few sizes of chunk, so that a new number of trials seldom compiles anything."""
    if room.cache:
        return min(most, 1 << (max(trials, _LEAST_CELLS // cells_of(experiment)) - 1).bit_length())
    even = even_size(most, trials)
    step = 1 << max(even.bit_length() - 3, 0)  # wastes a quarter at most
    return min(most, -(-even // step) * step)


def even_size(most: int, trials: int) -> int:
    """The size of the fewest equal chunks that hold the trials."""
    return -(-trials // -(-trials // most))


def _peak_bytes(program: core.Jaxpr) -> int:
    """The most bytes that a chunk's arrays hold at once, if XLA fused nothing."""

    def size(variable: Any) -> int:
        cells = math.prod(getattr(variable.aval, "shape", ()))
        return cells * variable.aval.dtype.itemsize if cells % _PROBE == 0 else 0

    def used(variables: Any) -> set[Any]:
        return {variable for variable in variables if not isinstance(variable, core.Literal)}

    given = {*program.invars, *program.constvars}  # which the caller holds
    live = used(program.outvars) - given
    held = peak = sum(map(size, live))
    for step in reversed(program.eqns):
        if not (made := live.intersection(step.outvars)):
            continue
        needed = used(step.invars) - given - live
        held += sum(map(size, needed))
        inside = max(map(_peak_bytes, core.jaxprs_in_params(step.params)), default=0)
        peak, held = max(peak, held + inside), held - sum(map(size, made))
        live = (live - made) | needed
    return peak


def stream_of(key: Array) -> Array:
    """Two words that name a key's trials."""
    return jax.random.bits(key, (2,), jnp.uint32)


def stream_key(stream: Array) -> Array:
    """A Philox key: on a CPU, JAX's Philox is three times as fast as its Threefry."""
    return jax.random.wrap_key_data(stream ^ jnp.uint32(_SALT), impl="philox4x32")


def over_chunks(
    key: Array, trials: Any, size: int, add: Callable[[T, Array, Array, Array], T], start: T
) -> T:
    """The traced driver: `add(total, number, key, live)` for each chunk, one after another.

    `trials` may be data, unless the result is differentiated.
    """
    # Before 0.12, JAX cannot shard Philox.
    if jax.device_count() == 1 or jax.__version_info__ >= (0, 12):
        key = stream_key(stream_of(key))

    def step(number: Array, total: T) -> T:
        live = jnp.arange(size) < trials - number * size
        return add(total, number, jax.random.fold_in(key, number), live)

    return lax.fori_loop(0, (trials - 1) // size + 1, step, start)
