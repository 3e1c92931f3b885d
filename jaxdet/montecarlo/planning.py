"""The sampler, the chunk and the kernel for an experiment."""

from typing import Any

from jax import Array

from jaxdet.capabilities import has_count_rule, has_memory
from jaxdet.model.network import Network, check_per_sensor_size
from jaxdet.model.scenario import Scenario
from jaxdet.montecarlo.chunks import Kernel
from jaxdet.montecarlo.count_sampler import build_count_sampler
from jaxdet.montecarlo.decision_table import tabulated
from jaxdet.montecarlo.kernel import Trials
from jaxdet.montecarlo.samplers import MemorySampler, Sampler, SensorSampler
from jaxdet.montecarlo.weight_table import plan_weighted

_CACHED_CELLS, _MOST_TRIALS = 2**18, 2**13


def has_likelihood(scenario: Scenario) -> bool:
    """Whether each report has a known pmf, given the hypothesis and who is Byzantine."""
    return scenario.dimension is None and not has_memory(scenario.attack)


def draws_counts(detector: Any, scenario: Scenario) -> bool:
    """Whether word counts say all that the detector needs, and can be drawn directly."""
    network = scenario.network
    return has_likelihood(scenario) and network.equal_sensors and has_count_rule(detector, network)


def _build_sampler(detector: Any, scenario: Scenario, n_rounds: int) -> Sampler:
    """The fastest sampler that is exact for this experiment."""
    if has_memory(scenario.attack):
        return MemorySampler(scenario)
    # In a single round of random placement, who is Byzantine can be averaged into the pmf.
    averaged = scenario.attack is None or (n_rounds == 1 and scenario.placement == "random")
    if draws_counts(detector, scenario):
        return build_count_sampler(scenario, averaged)
    return SensorSampler(scenario, averaged, shared_uniforms=n_rounds > 1)


def trials_in_cache(network: Network, on_counts: bool) -> int:
    """How many trials fit a CPU core's cache, as word counts or sensor by sensor."""
    cells = network.n_words
    if not on_counts:
        check_per_sensor_size(network)
        cells *= network.n_sensors
    return min(max(_CACHED_CELLS // cells, 1), _MOST_TRIALS)


def chunk_size(detector: Any, scenario: Scenario, n_rounds: int) -> int:
    """Trials per chunk, a power of two. An accelerator runs many chunks side by side."""
    most = trials_in_cache(scenario.network, draws_counts(detector, scenario))
    # A run of many rounds has fewer trials, and should not pay for a chunk that it leaves unused.
    most = min(most, _MOST_TRIALS // 8) if n_rounds > 1 else most
    return 1 << most.bit_length() - 1


def plan_trials(
    detector: Any,
    scenario: Scenario,
    rounds: int,
    warmup: int,
    chunk: int,
    present: Array | None = None,
    trials: int = 0,
) -> Kernel:
    """The kernel for an experiment. `present` fixes each round's hypothesis for its future.

    The number of `trials` to run changes how fast they go, and not what they give.
    """
    sampler = _build_sampler(detector, scenario, rounds + warmup)
    prior = scenario.prior if present is None else present.astype(float)
    network = scenario.network
    plain = Trials(detector, network, detector.init(network), prior, sampler, chunk, rounds, warmup)
    if rounds + warmup > 1:
        return plain
    if draws_counts(detector, scenario):
        return tabulated(plain, scenario, trials)
    if isinstance(sampler, SensorSampler) and sampler.averaged and scenario.dimension is None:
        return plan_weighted(detector, scenario, chunk) or plain
    return plain
