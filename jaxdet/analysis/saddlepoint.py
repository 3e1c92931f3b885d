"""Figures from the saddlepoint approximation, which keeps its relative accuracy in the tails.

Given the number D of deviant references the weights are fixed, and D is independent of the
ordinary sensors' words. So P(L > level) = sum_D P(D) P(L > level | D).

Under loss, a test that follows the number of reports is summed over that number in the same way.
For any other test, a lost report is one more outcome, of weight 0.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet._core.shapes import ByWord, Scalar
from jaxdet.detectors.linear import dependence, linear_statistic, linear_test_of, statistic_of
from jaxdet.detectors.protocols import AnyDetector
from jaxdet.model.counts import full_counts
from jaxdet.model.network import Network, is_lossy
from jaxdet.model.pmfs import deviation_split, true_outcomes, true_pmf
from jaxdet.model.scenario import Rates, Scenario
from jaxdet.model.sizes import Sizes
from jaxdet.numerics import safe
from jaxdet.numerics.counting import count_law, window_for
from jaxdet.numerics.saddlepoint import StandardSum

_BATCH_CELLS = 2**15


def window_of(detector: AnyDetector, network: Network) -> int:
    """How many values of D, or of the number of reports, to sum over; 0 if one test serves all."""
    if is_lossy(network):
        return window_for(network.n_ordinary) if dependence(detector, network).heard else 0
    matters = network.n_reference and dependence(detector, network).deviant
    return window_for(network.n_reference) if matters else 0


def saddlepoint_rates(
    detector: AnyDetector, scenario: Scenario, sizes: Sizes, window: int
) -> Rates:
    """Pf, Pd and the rate of misses of a linear test that the ordinary words do not change."""
    network = scenario.network
    by_heard = is_lossy(network) and window > 0

    def pmfs(reference: bool) -> Array:
        law = true_pmf if by_heard else true_outcomes
        return jnp.stack([law(scenario, present, reference) for present in (False, True)])

    def given(pmf: ByWord, number: Scalar) -> Array:
        own, deviant = (
            (sizes._replace(ordinary=number), 0 * number) if by_heard else (sizes, number)
        )
        no_words = full_counts(jnp.zeros((network.n_words, pmf.shape[1])), deviant, own)
        test = linear_test_of(detector, network, no_words, scenario.sparsity)
        level = test.level - linear_statistic(test, no_words)
        tails = _tails(statistic_of(test, pmf, own.ordinary), level)
        return (
            jnp.where(number > 0, tails, jnp.stack([level < 0, level >= 0])) if by_heard else tails
        )

    def summed(pmf: ByWord, reference_pmf: ByWord) -> Array:
        split, n = deviation_split(reference_pmf), sizes.reference
        if by_heard:
            split, n = jnp.stack([1 - network.loss, network.loss])[:, None], sizes.ordinary
        numbers, masses = count_law(split, n, window)
        batch = 1 << max(_BATCH_CELLS // pmf.size, 1).bit_length() - 1  # it divides the window
        if batch >= window:
            tails = jax.vmap(partial(given, pmf))(numbers)
        else:
            tails = lax.map(jax.checkpoint(partial(given, pmf)), numbers, batch_size=batch)
        both = (masses[:, None] * tails).sum(0)
        return both / lax.stop_gradient(both.sum())  # rounding must not take a rate past 1

    if window:
        fires, quiet = jax.vmap(summed, out_axes=1)(pmfs(False), pmfs(True))
    else:
        fires, quiet = jax.vmap(given, (0, None), 1)(pmfs(False), jnp.zeros(()))
    (pf, pd), (_, miss) = fires, quiet
    return Rates(pf, pd, miss)


def _tails(law: StandardSum, level: Scalar) -> Array:
    """`law.tails`. A lattice point within rounding of the level is a tie, and no alarm."""
    least, _ = law.ends()
    size = jnp.abs(level) + jnp.abs(law.mean) + law.unit * jnp.abs(least)
    rounding = jnp.minimum(2 * safe.epsilon(size) * size, law.unit * law.span() / 4)
    return jnp.stack(law.tails(level + lax.stop_gradient(rounding)))
