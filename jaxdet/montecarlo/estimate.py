"""`estimate_rates`: Monte Carlo as a pure function."""

from typing import Any

from jax import Array

from jaxdet._core import checks, compiling
from jaxdet._core.pytree import jit_for
from jaxdet.detectors.protocols import AnyDetector
from jaxdet.model.scenario import Prediction, Scenario, error_rate
from jaxdet.montecarlo.chunks import Room
from jaxdet.montecarlo.counting import Budget, Estimate, counted
from jaxdet.montecarlo.experiment import Experiment
from jaxdet.montecarlo.gradient import Estimator, differentiable
from jaxdet.montecarlo.jumps import in_the_detector
from jaxdet.montecarlo.surrogate import surrogate

MAX_TRIALS = 2**31 - 2**14
_RATES = Estimator(counted, surrogate, in_the_detector)


def estimate_rates(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    trials: int,
    rounds: int | None = None,
    warmup: int = 0,
    max_memory: int | None = None,
) -> Prediction:
    r"""$P_f$, $P_d$ and $P_e$ by Monte Carlo, as a pure function under `jit`, `vmap` and `grad`.

    The values are plain counts over `trials`. The gradients estimate those of the true rates. For
    a rate $P$, reports $u$, their verdict $\delta$ and the statistic's margin $m$ over its level,

    $$ \nabla P \approx \mathrm{E}[(\delta - P) \nabla \log \Pr(u)]
    + \mathrm{E}[k_h(m) \nabla m], $$

    where $k_h$ is a kernel whose width $h$ shrinks as the trials grow. The first term is the
    score-function estimator ([Mohamed 2020][mohamed2020]), and the second holds $u$ fixed.

    Gradients are noisy, so compare a few keys. A setting that acts through a comparison inside the
    rule, such as `tolerance`, takes central differences on common random numbers, two runs for each
    number. So do `fraction` under exact placement, the sparsity with a finite dimension, and what
    an attack's own `step` reads outside a log probability.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth.
        trials: The number of trials under each hypothesis. Memory does not grow with it.
        rounds: Run each trial for this many rounds, and give the rates of each.
        warmup: Run this many rounds first, without counting them.
        max_memory: The most bytes for the trials' arrays. On an accelerator the default is 2 GB,
            or a quarter of its memory if that is less. `vmap` multiplies it by the size of the
            batch, so divide by that. Another value may give other trials for a key.

    Raises:
        ValueError: For a second derivative, for differences in more than 64 numbers, and for a
            gradient in a value that a plain object or a closure holds.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> key = jax.random.key(0)
        >>> rates = jd.estimate_rates(key, jd.LMPT(pfa=0.05), scenario, trials=3_000_000)
        >>> print(f"Pf {rates.pf:.2f}, Pd {rates.pd:.2f}")
        Pf 0.14, Pd 0.64
    """
    experiment = Experiment.checked(detector, scenario, 1 if rounds is None else rounds, warmup)
    rate = estimate(key, experiment, trials, Room.here(max_memory)).rate
    return _prediction(rate, scenario.prior, rounds is None)


@jit_for(compiling.by_size(1e-9))
def _prediction(rate: Array, prior: Array, squeezed: bool) -> Prediction:
    pf, pd = rate[:, 0] if squeezed else rate
    return Prediction(pf, pd, error_rate(prior, pf, 1 - pd))


def estimate(
    key: Any, experiment: Experiment, trials: Any, room: Room, margins: bool = False
) -> Estimate:
    """The rates and, if wanted, the margins, which have a gradient where the rates have none."""
    trials, key = checks.integer("trials", trials, 1, MAX_TRIALS), checks.random_key(key)
    return differentiable(_RATES, key, experiment, Budget.of(experiment, trials, room, margins))
