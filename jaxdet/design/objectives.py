"""What the optimisers optimise: any differentiable function of a network and an attack."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdet._core import capabilities, checks
from jaxdet._core.pytree import STATIC, Pytree
from jaxdet._core.shapes import Real
from jaxdet.analysis.divergences import chernoff_information, kl_divergence
from jaxdet.analysis.prediction import deflection, quietly
from jaxdet.detectors.classical import LRT
from jaxdet.model.attacks import Attack
from jaxdet.model.network import Network
from jaxdet.model.scenario import MAX_ROUNDS, PLACEMENTS, Scenario
from jaxdet.montecarlo.estimate import MAX_TRIALS, estimate_rates

ObjectiveFunction = Callable[[Network, Any], Array]

DIVERGENCES = {"kl": kl_divergence, "chernoff": chernoff_information}
RATES = ("pd", "pe", "pf")
FIGURES = ("deflection", *RATES, *DIVERGENCES)
METHODS = ("gaussian", "saddlepoint", "monte_carlo")


@dataclass(frozen=True, eq=False)
class Objective(Pytree):
    """A detector's deflection or rate, or a divergence, as a function of a network and an attack.

    Defenders lower $P_e$ and $P_f$ and raise the others; attackers do the opposite. $P_d$ alone
    rewards a detector whose $P_f$ has run away, so prefer $P_e$, or give `optimize_thresholds` a
    `max_pf`.

    Attributes:
        figure: `"deflection"`, `"pd"`, `"pe"`, `"pf"`, `"kl"` or `"chernoff"`.
        detector: As for `predict`, or a function that makes one from the attack. For the
            deflection, None stands for the LRT that knows the attack. The divergences need none.
        sparsity: The true sparsity.
        prior: The probability that the signal is present.
        method: `"gaussian"` or `"saddlepoint"`, as in `predict`; or `"monte_carlo"`, which gives
            the rates of any detector, as in `estimate_rates`.
        rounds: For Monte Carlo, the round whose rate is meant.
        trials: For Monte Carlo, the trials of one step. Answers are confirmed on 32 times as many.
        placement: As in `Scenario`. Only Monte Carlo models `"exact"`.
        persistence: As in `Scenario`. It matters only with several `rounds`.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> objective = jd.Objective("pd", jd.LMPT(pfa=0.05), sparsity=0.2)
        >>> print(f"{objective(network, jd.FlipAttack(0.3, 0.5)):.2f}")
        0.61
    """

    figure: str = field(metadata=STATIC)
    detector: Any = None
    _: KW_ONLY
    sparsity: Real
    prior: Real = 0.5
    method: str = field(default="gaussian", metadata=STATIC)
    rounds: int = field(default=1, metadata=STATIC)
    trials: int = field(default=1024, metadata=STATIC)
    placement: str = field(default="random", metadata=STATIC)
    persistence: Real | None = None

    def __post_init__(self) -> None:
        checks.choice("figure", self.figure, FIGURES)
        checks.choice("method", self.method, METHODS)
        checks.choice("placement", self.placement, PLACEMENTS)
        trials = checks.integer("trials", self.trials, 1, MAX_TRIALS)
        rounds = checks.integer("rounds", self.rounds, 1, MAX_ROUNDS)
        if self.detector is None and self.figure in RATES:
            raise ValueError(f"detector is None; give the one whose {self.figure} is meant")
        if self.method == "monte_carlo" and self.figure not in RATES:
            raise ValueError(
                f"figure is {self.figure!r}, which Monte Carlo does not estimate; "
                "give 'pd', 'pe' or 'pf', or leave method out"
            )
        if self.method != "monte_carlo" and (rounds, self.placement) != (1, "random"):
            raise ValueError(
                f"rounds is {self.rounds} and placement {self.placement!r}, but {self.method!r} "
                "models one round and random placement; give method='monte_carlo'"
            )
        self._set(
            sparsity=checks.probability("sparsity", self.sparsity),
            prior=checks.probability("prior", self.prior),
            rounds=rounds,
            trials=trials,
        )
        if self.persistence is not None:
            self._set(persistence=checks.probability("persistence", self.persistence))

    @property
    def lower_is_better(self) -> bool:
        """Whether the defender wants less of it. Your own objective may have this attribute too."""
        return self.figure in ("pe", "pf")

    def scenario(self, network: Network, attack: Attack | None) -> Scenario:
        """The truth under which the objective is taken."""
        return Scenario(
            network,
            self.sparsity,
            attack,
            prior=self.prior,
            placement=self.placement,
            persistence=self.persistence,
        )

    def detector_under(self, attack: Any) -> Any:
        """The detector that faces this attack."""
        if self.detector is None:
            return LRT(0.5, sparsity=self.sparsity, attack=attack)
        if callable(self.detector) and not capabilities.is_detector(self.detector):
            return self.detector(attack)
        return self.detector

    def __call__(self, network: Network, attack: Attack | None, key: Array | None = None) -> Array:
        """The value. Monte Carlo draws its trials from `key`, by default `jax.random.key(0)`."""
        scenario = self.scenario(network, attack)
        if self.figure in DIVERGENCES:
            return DIVERGENCES[self.figure](scenario)
        detector = self.detector_under(attack)
        if self.figure == "deflection":
            return deflection(detector, scenario)
        if self.method != "monte_carlo":
            return getattr(quietly(detector, scenario, self.method), self.figure)
        key = jax.random.key(0) if key is None else key
        rates = estimate_rates(key, detector, scenario, trials=self.trials, warmup=self.rounds - 1)
        return getattr(rates, self.figure)


def defender_sign(objective: Any) -> int:
    """1 if the defender wants more of the objective, and -1 if less."""
    checks.provides("objective", objective, ["__call__"], "fisher_information")
    return -1 if capabilities.setting(objective, "lower_is_better") else 1


def merit(objective: ObjectiveFunction, network: Network, attack: Attack | None) -> Array:
    """The objective, signed so that the defender wants more."""
    value = jnp.asarray(objective(network, attack), float)
    if value.ndim:
        raise ValueError(f"objective returned shape {value.shape}; return one number")
    return defender_sign(objective) * value
