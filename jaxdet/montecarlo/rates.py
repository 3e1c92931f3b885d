"""`estimate_rates`: its arguments and its result."""

from typing import Any

from jax import Array

from jaxdet import checks
from jaxdet.detectors.protocols import AnyDetector, check_detector
from jaxdet.model.scenario import MAX_ROUNDS, Prediction, Scenario, check_scenario, error_rate
from jaxdet.montecarlo.derivative import estimate, without_gradient
from jaxdet.montecarlo.sources import quick_key
from jaxdet.montecarlo.trials import Estimate, Span
from jaxdet.pytree import filter_jit, hidden_tracers

_MAX_TRIALS = 2**31 - 2**14


def estimate_rates(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    trials: int,
    rounds: int | None = None,
    warmup: int = 0,
) -> Prediction:
    r"""$P_f$, $P_d$ and $P_e$ by Monte Carlo, as a pure function under `jit`, `vmap` and `grad`.

    The values are plain counts over `trials`. The gradients estimate those of the true rates. For
    a rate $P$, reports $u$, their verdict $\delta$ and the statistic's margin $m$ over its level,

    $$ \nabla P \approx \mathrm{E}[(\delta - P) \nabla \log \Pr(u)]
    + \mathrm{E}[\nabla \sigma(m / h)], $$

    where $\sigma$ is the sigmoid and $h$ a tenth of the margin's spread. The first term is the
    score-function estimator ([Mohamed 2020][mohamed2020]), and the second holds $u$ fixed.

    Gradients are noisy, so compare a few keys. A setting that acts through a comparison inside the
    rule, such as `tolerance`, takes central differences on common random numbers, two runs for each
    number. So does `fraction` under exact placement, and all under an attack with memory or a
    finite dimension.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The truth.
        trials: The number of trials under each hypothesis. Memory does not grow with it.
        rounds: Run each trial for this many rounds, and give the rates of each.
        warmup: Run this many rounds first, without counting them.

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
    span = checked_span(trials, 1 if rounds is None else rounds, warmup)
    pf, pd = estimate_margins(key, detector, scenario, span).rate
    pf, pd = (pf[0], pd[0]) if rounds is None else (pf, pd)
    return Prediction(pf, pd, error_rate(scenario.prior, pf, 1 - pd))


def checked_span(trials: Any, rounds: Any, warmup: Any) -> Span:
    """Users' numbers of trials and rounds."""
    return Span(
        checks.integer("trials", trials, 1, _MAX_TRIALS),
        checks.integer("rounds", rounds, 1, MAX_ROUNDS),
        checks.integer("warmup", warmup, 0, MAX_ROUNDS),
    )


def estimate_margins(key: Array, detector: Any, scenario: Scenario, span: Span) -> Estimate:
    """The rates, with the margins that still have a gradient where the rates have saturated."""
    check_scenario(scenario)
    span = span.starting_from(check_detector(detector, scenario.network))
    what = "a gradient in a value that a plain object or a closure holds"
    without_gradient(what, hidden_tracers((detector, scenario)))
    return _estimate(checks.random_key(key), detector, scenario, span)


@filter_jit
def _estimate(key: Array, detector: Any, scenario: Scenario, span: Span) -> Estimate:
    return estimate(quick_key(key), detector, scenario, span)
