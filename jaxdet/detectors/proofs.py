"""Whether a shortcut round a detector's own `init` and `decide` gives the same verdicts.

A built-in class is known to. Any other is traced, and failing that tried on some counts.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxdet._core import capabilities
from jaxdet._core.capabilities import inherited, is_built_in, same_result
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.settings import replaced
from jaxdet._core.shapes import State
from jaxdet.detectors.base import AtBestSparsity, BuiltIn
from jaxdet.detectors.linear import dependence, linear_statistic, linear_test_of
from jaxdet.detectors.mismatched import Mismatched
from jaxdet.detectors.protocols import as_seen, decide_counts, decide_reports
from jaxdet.model.counts import Counts, expected_counts
from jaxdet.model.network import Network, is_lossy, of_kind
from jaxdet.model.scenario import Scenario
from jaxdet.model.sizes import Sizes, without_sizes

_MOST_TRIED, _TRIED_CELLS = 1024, 2**20


class Standing(Enum):
    """What is known of whether `linear_test` is the test that `decide` applies in a first round."""

    ABSENT = auto()
    OUTDATED = auto()  # a subclass has changed the verdicts that it was written for
    CLAIMED = auto()  # its author says so
    PROVED = auto()


def unwrapped(detector: Any, network: Network) -> tuple[Any, Network]:
    """The detector inside any plain `Mismatched`, and the network that it believes in."""
    while isinstance(detector, Mismatched) and not capabilities.overridden(detector):
        detector, network = detector.detector, as_seen(detector.detector, detector.network)
    return detector, network


def standing(detector: Any, network: Network) -> Standing:
    """That of the detector's `linear_test`."""
    if not capabilities.offers_linear_test(detector, network):
        return Standing.ABSENT
    detector, network = unwrapped(detector, network)
    # Every built-in `decide` applies `linear_test`, a subclass's too.
    applied = hasattr(capabilities.built_in_base(detector), "linear_test") and decides_as_built_in(
        detector, network
    )
    if applied and (is_built_in(detector) or isinstance(detector, AtBestSparsity)):
        return Standing.PROVED
    own, counts = _verdict(detector.init, detector.decide, network), _any_counts(network)

    def linear(counts: Counts) -> Array:
        return linear_test_of(detector, network, counts, jnp.zeros(())).decide(counts).detected

    if applied or same_result(own, linear, counts):
        # The closed forms would give it the true sparsity, and `decide` gives it 0.
        return Standing.OUTDATED if dependence(detector, network).sparsity else Standing.PROVED
    author = capabilities.author(detector, "linear_test")
    if author is None:
        return Standing.CLAIMED
    init, decide = (inherited(detector, author, name) for name in ("init", "decide"))
    if decide is None or capabilities.is_built_in_class(author):
        return Standing.OUTDATED
    init = init or detector.init
    unchanged = (init, decide) == (detector.init, detector.decide)
    if unchanged or same_result(own, _verdict(init, decide, network), counts):
        return Standing.CLAIMED
    return Standing.OUTDATED


def decides_as_built_in(detector: Any, network: Network) -> bool:
    """Whether a count rule's first verdict is that of its built-in class's `decide` and state."""
    if not isinstance(detector, BuiltIn) or not capabilities.has_count_rule(detector, network):
        return False
    if not {"init", "_initial_state", "decide"} & set(capabilities.overridden(detector)):
        return True
    base: Any = capabilities.built_in_base(detector)
    rule: Any = detector
    known = _verdict(partial(base._initial_state, rule), partial(base.decide, rule), network)
    return same_result(_verdict(rule.init, rule.decide, network), known, _any_counts(network))


def check_obeys(detector: Any, network: Network, name: str, values: Iterable[Any]) -> None:
    """Refuse a setting if the detector runs the very same program whichever value it is given."""
    if isinstance(unwrapped(detector, network)[0], BuiltIn):
        return

    def round_of(rule: Any) -> Callable[[Array], Any]:
        return lambda words: decide_reports(rule, network, _state(rule.init, network), words)

    words = jax.ShapeDtypeStruct((network.n_sensors,), jnp.int32)
    others = (replaced(detector, **{name: value}) for value in values)
    if all(same_result(round_of(detector), round_of(other), words) for other in others):
        raise ValueError(
            f"{name} changes nothing in what {type(detector).__name__} decides; make its methods "
            f"read self.{name}, and not a value that was worked out from it when it was made"
        )


def _state(init: Callable[[Network], State], network: Network) -> State:
    with jax.ensure_compile_time_eval():  # so that equal states are seen to be equal
        return init(network)


def _verdict(init: Callable, decide: Callable, network: Network) -> Callable[[Counts], Array]:
    return lambda counts: decide(network, _state(init, network), counts)[1].detected


def _any_counts(network: Network) -> Counts:
    groups = 1 if network.equal_sensors else network.n_ordinary
    shapes = (network.n_words, groups), (groups,), (), ()
    kinds: list[Any] = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    return Counts(*kinds)


def contradicts(detector: Any, scenario: Scenario) -> bool:
    """Whether `decide` and `linear_test` differ on counts drawn under H0, H1 or near the level."""
    network, random = scenario.network, np.random.default_rng(0)
    sizes = Sizes.of(network, scenario.attack)
    arriving: Any = 1 - np.asarray(network.loss, np.float64)
    if is_lossy(network):
        scenario = replace(scenario, network=replace(network, loss=np.zeros_like(arriving)))
    found = _mean_test(detector, without_sizes(scenario, detector), sizes)
    means, deviants, weights, level = (np.asarray(x, np.float64) for x in found)
    pmfs = means / means.sum(1, keepdims=True)
    pmfs = np.stack([*pmfs, _tilted(pmfs[0], weights, level / sizes.ordinary)])
    laws = np.arange(np.clip(_TRIED_CELLS // pmfs[0].size, 3, _MOST_TRIED)) % 3
    words = random.multinomial(int(sizes.ordinary), pmfs.swapaxes(1, 2)[laws]).swapaxes(1, 2)
    chances = np.clip(deviants / max(network.n_reference, 1), 0, 1)[laws % 2]
    references = np.full(len(laws), network.n_reference)
    if is_lossy(network):
        words = random.binomial(words, of_kind(network, arriving, reference=False))
        references = random.binomial(references, arriving.mean())
    drawn: Any = words, words.sum(1), random.binomial(references, chances), references
    counts = Counts(*(x.astype(jnp.result_type(float)) for x in drawn))
    state, estimated = detector.init(network), dependence(detector, network).sparsity
    try:
        differ = _differ(detector, without_sizes(network, detector), state, estimated, counts)
    except jax.errors.JAXTypeError:  # a decide in plain Python, which no closed form calls
        return False
    return bool(differ)


def _tilted(pmf: np.ndarray, weights: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The pmf, tilted until the weights' means add up to about this."""
    scores, low, high = weights / max(np.ptp(weights), 1e-30), -30.0, 30.0
    for _ in range(20):
        middle = (low + high) / 2
        tilted = special.softmax(np.log(pmf + 1e-300) + middle * scores, axis=0)
        low, high = (middle, high) if (tilted * weights).sum() < mean else (low, middle)
    return tilted


@formula_jit
def _mean_test(detector: Any, scenario: Scenario, sizes: Sizes) -> tuple[Array, ...]:
    """The mean words and deviants by hypothesis, and the null's weights and level for the words."""
    null, there = (expected_counts(scenario, present, sizes) for present in (False, True))
    test = linear_test_of(detector, scenario.network, null, scenario.sparsity)
    level = test.level - linear_statistic(test, null._replace(words=0 * null.words))
    words, deviants = jnp.stack([null.words, there.words]), jnp.stack([null.deviant, there.deviant])
    return words, deviants, test.weights, level


@filter_jit
def _differ(detector: Any, network: Network, state: State, estimated: bool, drawn: Counts) -> Array:
    def differs(counts: Counts) -> Array:
        _, decision = decide_counts(detector, network, state, counts)
        if estimated and decision.sparsity is None:  # which test it applied cannot be known
            return jnp.array(False)
        sparsity = jnp.zeros(()) if decision.sparsity is None else decision.sparsity
        test = linear_test_of(detector, network, counts, sparsity)
        margin = linear_statistic(test, counts) - test.level
        size = (abs(test.weights) * counts.words).sum() + abs(test.level)
        # Rounding may decide a near tie either way, but not a tie of whole numbers.
        clear = (abs(margin) > 1e-5 * size) | ((test.weights % 1 == 0).all() & (margin == 0))
        return clear & (decision.detected.astype(bool) != (margin > 0))

    return jax.vmap(differs)(drawn).any()
