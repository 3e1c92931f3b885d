"""The truth that an experiment is run under."""

from dataclasses import KW_ONLY, dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxdet._core import capabilities, checks
from jaxdet._core.compiling import is_outermost
from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import Real
from jaxdet.model.attacks import TAKE_ANY_SCENARIO, check_attack, names_sensors
from jaxdet.model.memory import AnyAttack
from jaxdet.model.network import Network, check_network
from jaxdet.model.observations import Gaussian

PLACEMENTS = ("random", "exact")
MAX_DIMENSION = 10**6
MAX_ROUNDS = 10**5


@dataclass(frozen=True, eq=False)
class Scenario(Pytree):
    r"""A network, the signal that may be present, and the attack.

    Attributes:
        network: The sensors.
        sparsity: The share of non-zero signal coordinates when the signal is present ($p$).
        attack: What the Byzantines do; None for no attack.
        prior: The probability that the signal is present in a round ($\pi_1$).
        placement: Who is Byzantine, drawn once per trial. `"random"`: each sensor independently.
            `"exact"`: `round(fraction * n)` of the references and of the ordinary sensors. Drawing
            them warns if rounding moves either share by over a fifth.
        dimension: $D$, the length of the Bernoulli-Gaussian signal, whose support all sensors
            share. None is the Gaussian limit of a large $D$, as in [Quan 2024][quan2024].
        persistence: The chance that a round keeps the last round's hypothesis, and does not draw
            one from the prior. 1 holds it through a trial, and None draws each afresh, as 0 does.
            The rates of a round are always given its own hypothesis.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, sparsity=0.2, attack=jd.FlipAttack(0.3, 0.5))
        >>> print(f"{jd.predict(jd.LMPT(pfa=0.05), scenario).pd:.2f}")
        0.61
    """

    network: Network
    sparsity: Real = field(metadata=checks.PROBABILITY)
    attack: AnyAttack = None
    _: KW_ONLY
    prior: Real = field(default=0.5, metadata=checks.PROBABILITY)
    placement: str = field(default="random", metadata=STATIC)
    dimension: int | None = field(default=None, metadata=STATIC)
    persistence: Real | None = field(default=None, metadata=checks.PROBABILITY)

    def __post_init__(self) -> None:
        check_network(self.network)
        check_attack(self.attack, self.network)
        self._set(
            sparsity=checks.probability("sparsity", self.sparsity),
            prior=checks.probability("prior", self.prior),
            placement=checked_placement(self.placement, self.attack),
        )
        if self.persistence is not None:
            self._set(persistence=checks.probability("persistence", self.persistence))
        if self.dimension is not None:
            self._set(dimension=checks.integer("dimension", self.dimension, 1, MAX_DIMENSION))
            if type(self.network.observation) is not Gaussian:
                raise ValueError(
                    f"dimension is {self.dimension}, which describes a Gaussian signal, and the "
                    f"observation is {type(self.network.observation).__name__}; give dimension=None"
                )


def check_scenario(scenario: object) -> None:
    """Refuse anything but a scenario."""
    checks.instance("scenario", scenario, Scenario, "Scenario(network, 0.05)")


def checked_placement(placement: str, attack: AnyAttack) -> str:
    """One of `PLACEMENTS` that suits the attack."""
    if checks.choice("placement", placement, PLACEMENTS) == "exact" and names_sensors(attack):
        raise ValueError(
            "placement is 'exact', which needs one fraction, and the attack has one for each "
            "sensor; give placement='random', under which zeros and ones name the liars exactly"
        )
    return placement


def warn_of_rounding(network: Network, attack: AnyAttack, placement: str) -> None:
    """Outside a transform, warn if exact placement moves a share of Byzantines by over a fifth."""
    if placement != "exact" or attack is None or not is_outermost():
        return
    fraction = np.asarray(attack.fraction, jax.dtypes.canonicalize_dtype(float))
    references = 0 if capabilities.spares_references(attack) else network.n_reference
    moved = []
    for n, kind in ((network.n_ordinary, "ordinary sensors"), (references, "references")):
        asked = fraction * fraction.dtype.type(n)  # in the sampler's precision, for its ties
        if abs(np.round(asked) - asked) > 0.20001 * asked:
            moved.append(f"{np.round(asked):.0f} of the {n} {kind}")
    if moved:
        checks.warn(
            f"placement='exact' rounds a fraction of {fraction:.3g} to {' and '.join(moved)}; "
            "give a fraction that makes whole numbers, or placement='random'"
        )


class Coupling(NamedTuple):
    """In words: the settings that tie sensors or rounds together, and what would untie them."""

    settings: str
    changes: str


def coupling(scenario: Scenario, places: bool = False) -> Coupling | None:
    """None if the reports are independent, as a closed form needs unless it `places` liars."""
    attack, found = scenario.attack, []
    if capabilities.has_memory(attack):
        found.append((f"the memory of {type(attack).__name__}", "an attack without memory"))
    if scenario.dimension is not None:
        found.append((f"dimension={scenario.dimension}", "dimension=None (the Gaussian limit)"))
    if scenario.placement == "exact" and attack is not None and not places:
        found.append(("placement='exact'", "placement='random'"))
    return Coupling(*map(" and ".join, zip(*found, strict=True))) if found else None


def require_independent_sensors(scenario: Scenario, what: str) -> None:
    """Refuse a scenario whose sensors or rounds are coupled, which `what` would get wrong."""
    if coupled := coupling(scenario):
        raise ValueError(
            f"{what} does not model {coupled.settings}; give {coupled.changes}. {TAKE_ANY_SCENARIO}"
        )


class Prediction(NamedTuple):
    r"""The rates of one round, or of each.

    Attributes:
        pf: The probability of a false alarm, $P_f$.
        pd: The probability of detection, $P_d$.
        pe: The probability of error, $(1 - \pi_1) P_f + \pi_1 (1 - P_d)$, with $\pi_1$ the prior.
    """

    pf: Array
    pd: Array
    pe: Array


def error_rate(prior: Real, pf: Real, miss: Real) -> Array:
    """Pe, from the rates of false alarms and of misses."""
    return (1 - prior) * pf + prior * miss


class Rates(NamedTuple):
    """Pf, Pd and the rate of misses, whose digits `1 - pd` would lose."""

    pf: Real
    pd: Real
    miss: Real
