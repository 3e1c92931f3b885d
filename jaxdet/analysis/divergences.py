"""How far apart the two hypotheses' laws of the reports are, and who can make them the same."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.pytree import filter_jit, formula_jit
from jaxdet._core.shapes import ByWord, Real, Scalar
from jaxdet.model.attacks import ATTACKS
from jaxdet.model.network import Network, check_network, is_lossy
from jaxdet.model.pmfs import true_change, true_pmf, true_sensors
from jaxdet.model.scenario import Scenario, check_scenario, require_independent_sensors
from jaxdet.model.sensors import sensors_of
from jaxdet.model.sizes import Sizes
from jaxdet.numerics import safe, sums
from jaxdet.numerics.roots import clipped_root


def kl_divergence(scenario: Scenario) -> Array:
    r"""The Kullback-Leibler divergence of the reports without the signal from those with it.

    In nats, over the ordinary sensors $i$ and the words $j$,

    $$ \sum_i \sum_j f_{ij}(0) \log \frac{f_{ij}(0)}{f_{ij}(p)}. $$

    It is the exponent of the miss rate at a fixed $P_f$, and infinite if the signal rules out a
    word that can come without it. [Marano 2009][marano2009] finds the worst attack on it. A lost
    report counts as one more word, here and in `chernoff_information`.

    Examples:
        >>> import jaxdet as jd
        >>> scenario = jd.Scenario(jd.Network.from_rates(0.5, 0.75, n_sensors=1), sparsity=1.0)
        >>> print(f"{jd.kl_divergence(scenario):.4f}")  # log(4 / 3) / 2
        0.1438
    """
    check_scenario(scenario)
    require_independent_sensors(scenario, "kl_divergence")
    return _kl_divergence(scenario)


def chernoff_information(scenario: Scenario) -> Array:
    r"""The exponent of the least probability of error ([Chernoff 1952][chernoff1952]).

    In nats, over the ordinary sensors $i$ and the words $j$,

    $$ -\min_{0 \le s \le 1} \sum_i \log \sum_j f_{ij}(0)^{1 - s} f_{ij}(p)^s. $$

    Sensors that differ share one $s$, as they share one test. [Kailkhura 2015][kailkhura2015] finds
    the worst attack on it.

    Examples:
        >>> import jaxdet as jd
        >>> scenario = jd.Scenario(jd.Network.from_rates(0.2, 0.8, n_sensors=1), sparsity=1.0)
        >>> print(f"{jd.chernoff_information(scenario):.4f}")  # -log(0.8)
        0.2231
    """
    check_scenario(scenario)
    require_independent_sensors(scenario, "chernoff_information")
    return _chernoff_information(scenario)


class _Laws(NamedTuple):
    """f0, f1, log(f1 / f0), and where both are above 0."""

    null: ByWord
    there: ByWord
    log_ratio: ByWord
    shared: Array


def _laws(scenario: Scenario) -> _Laws:
    null, there = (true_pmf(scenario, present) for present in (False, True))
    shared = jnp.minimum(null, there) >= safe.tiny(null)
    log_ratio = safe.log_quotient(there, null, true_change(scenario))
    return _Laws(null, there, jnp.where(shared, log_ratio, 0), shared)


@formula_jit
def _kl_divergence(scenario: Scenario) -> Scalar:
    null, there, log_ratio, shared = _laws(scenario)
    # Adding f1 - f0, which sums to 0, makes each term positive, so nothing cancels.
    alone = jnp.where(null > safe.tiny(null) ** 0.5, jnp.inf, there)
    terms = jnp.where(shared, null * safe.exp_excess(log_ratio), alone)
    if is_lossy(scenario.network):
        heard = true_sensors(scenario).heard(1.0)[None]
        terms = jnp.where(
            jnp.isinf(terms),
            jnp.where(heard > 0, jnp.inf, 0),
            heard * jnp.nan_to_num(terms, posinf=0),
        )
    return Sizes.of(scenario.network, scenario.attack).ordinary * sums.total(terms)


@filter_jit
def _chernoff_information(scenario: Scenario) -> Scalar:
    laws, sensors = _laws(scenario), true_sensors(scenario)
    loss = sensors.loss if is_lossy(scenario.network) else 0.0

    def exponent(
        s: Scalar, null: ByWord, there: ByWord, log_ratio: ByWord, shared: Array
    ) -> Scalar:
        gap = s * safe.exp_excess(log_ratio) - safe.exp_excess(s * log_ratio)
        lost = sums.sum_words(jnp.where(shared, null * gap, (1 - s) * null + s * there))
        kept = sums.sum_words(jnp.where(shared, null * jnp.exp(s * log_ratio), 0))
        lost, kept = sensors.heard(lost), sensors.heard(kept) + loss
        near = lost < 0.5
        return -jnp.where(near, jnp.log1p(-jnp.where(near, lost, 0)), safe.log(kept)).sum()

    # At the best s the exponent is flat, so s itself needs no gradient.
    fixed, (low, middle, high) = lax.stop_gradient(laws), jnp.array([0, 0.5, 1])
    best = clipped_root(lambda s: jax.grad(exponent)(s, *fixed), low, high, middle, 1.0)
    finite = (laws.shared.any(0) | (loss > 0)).all()
    value = jnp.where(finite, exponent(lax.stop_gradient(best), *laws), jnp.inf)
    return Sizes.of(scenario.network, scenario.attack).ordinary * value


def blinding_fraction(
    network: Network, kind: str = "flip", *, sparsity: Real | None = None
) -> Array:
    r"""The least share of Byzantines that gives the reports one pmf under both hypotheses.

    Flips ([Nadendla 2014][nadendla2014]), the best channel and informed Byzantines need

    $$ \alpha P_A = \frac{K - 1}{K}, \qquad
    \alpha = \frac{1}{2}, \qquad \alpha = \frac{d}{1 + d}, $$

    with $d$ the total variation between the honest pmfs with and without the signal.

    With a fraction for each sensor, each one that has so much is blinded. That holds whatever the
    links and the loss, though a link that destroys part of the signal by itself may need less.
    In a keyed network channels are flips, and informed pmfs are flips at the rate $(K - 1) / K$.

    Args:
        network: The sensors.
        kind: `"flip"`, `"channel"` or `"informed"`. Where sensors differ, the last gives `(M,)`:
            a value for each ordinary sensor.
        sparsity: The signal's sparsity. Only the informed fraction depends on it.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> [float(jd.blinding_fraction(network, kind)) for kind in ("flip", "channel")]
        [0.75, 0.5]
    """
    check_network(network)
    checks.choice("kind", kind, list(ATTACKS))
    flips = 1 - 1 / network.n_words
    if network.keyed:
        return jnp.asarray(1.0 if kind == "informed" else flips, float)
    if kind != "informed":
        return jnp.asarray(flips if kind == "flip" else 0.5, float)
    change = sensors_of(network).honest_change(checks.probability("sparsity", sparsity))
    distance = sums.sum_words(jnp.abs(change)) / 2
    fraction = distance / (1 + distance)
    return fraction[0] if network.equal_sensors else fraction
