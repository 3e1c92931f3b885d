"""The setting of the paper's experiments."""

from functools import cache
from typing import Any

import jax
import numpy as np

from jaxdet._core import checks
from jaxdet.model.attacks import FlipAttack
from jaxdet.model.network import MAX_WORDS, Network
from jaxdet.model.observations import Gaussian
from jaxdet.model.scenario import Scenario

# The thresholds with the most Fisher information when there is no attack, in noise deviations.
BEST_THRESHOLDS = {
    1: (1.575,),
    2: (-1.452, 1.1855, 2.0249),
    3: (-2.5488, -1.9105, -1.3848, -0.8548, 0.94, 1.5897, 2.3053),
}


def best_thresholds(bits: int, folded: bool = False, observation: Any = None) -> Any:
    """The attack-free optimum for `2^bits` words, in noise deviations."""
    bits = checks.integer("bits", bits, 1, MAX_WORDS.bit_length() - 1)
    observation = Gaussian() if observation is None else observation
    known = bits in BEST_THRESHOLDS and not folded and observation == Gaussian()
    return BEST_THRESHOLDS[bits] if known else _tuned(bits, folded, observation)


@cache
def _tuned(bits: int, folded: bool, observation: Any) -> np.ndarray:
    from jaxdet.design.optimizers import optimize_thresholds  # optax is slow to load

    first = np.linspace(0 if folded else -3, 3, 2**bits + 1)[1:-1]
    network = Network(first, n_sensors=1, folded=folded, observation=observation)
    return np.asarray(optimize_thresholds(jax.random.key(0), network).network.thresholds)


def paper_scenario(*, bits: int = 2, flip_prob: Any = 0.5, n_reference: int = 80) -> Scenario:
    """The setting of [Quan 2024][quan2024]: 280 sensors, of which 30% flip words.

    `signal_var` is 5. The preprint gives neither the sparsity nor the thresholds. Ours are 0.05 and
    the attack-free optimum. Placement is exact, so replace it with `"random"` before `predict`.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.paper_scenario(bits=1).network
        >>> network.n_ordinary, network.n_reference, network.n_words
        (200, 80, 2)
    """
    network = Network(best_thresholds(bits), 280, n_reference=n_reference, signal_var=5.0)
    return Scenario(network, 0.05, FlipAttack(0.3, flip_prob), placement="exact")
