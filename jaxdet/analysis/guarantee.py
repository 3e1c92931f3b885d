"""The exact rates of `Certified`, for each number of reports tampered with."""

import math

import jax
import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet._core.pytree import filter_jit
from jaxdet._core.shapes import Real, State
from jaxdet.detectors.certificate import Caught, catches
from jaxdet.detectors.certified import Certified, certified_table, honest_law
from jaxdet.detectors.proofs import decides_as_built_in
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network
from jaxdet.model.scenario import Prediction, Scenario, check_scenario, error_rate
from jaxdet.numerics.lattice import lattice_shape

MAX_VECTORS = 2**27


def guarantee(detector: Certified, scenario: Scenario) -> Prediction:
    r"""The exact rates of `Certified`, with $m$ = 0 to $M$ of the ordinary reports tampered with.

    Under the assumptions of `Certified`, among them that tampering and withholding are independent
    of the readings, any tampering's rates are a mixture of these. Withholding can only lower them.
    So `pf.max()` is the worst case:

    $$ P_f = \sum_m P(m) P_f(m) \le \max_m P_f(m). $$

    The scenario's own attack and link play no part, since $m$ stands for what they do. A shared
    `loss` does: any report, tampered with or not, is then lost with that chance, and the worst case
    is that of an attacker who cannot prevent it. With `captured`, these are the rates while those
    sensors behave; whatever they send, $P_f$ stays below the greatest for `captured=0`. It runs on
    the host.

    Returns:
        NumPy float64 arrays of `(M + 1,)`, right to about $10^{-15} M$.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True)
        >>> rates = jd.guarantee(jd.Certified(pfa=0.05), jd.Scenario(network, sparsity=0.2))
        >>> print(f"{rates.pf.max():.2f} {rates.pd[0]:.2f} {rates.pd[10]:.2f}")
        0.05 0.79 0.43
    """
    checks.instance("detector", detector, Certified, "Certified(pfa=0.05)")
    check_scenario(scenario)
    if any(map(checks.is_traced, jax.tree.leaves((detector, scenario)))):
        raise ValueError(
            "guarantee got traced arguments, but it runs on the host; use estimate_rates"
        )
    if scenario.dimension is not None:
        raise ValueError(
            f"guarantee does not model dimension={scenario.dimension}; give dimension=None, which "
            "has the same Pf, or use simulate"
        )
    network, n = scenario.network, scenario.network.n_ordinary
    if not decides_as_built_in(detector, network):
        raise ValueError(
            f"detector is {type(detector).__name__}, which does not decide as Certified does, and "
            "guarantee holds for that rule alone; give a plain Certified, or use simulate"
        )
    if np.ndim(network.loss) or (network.loss and detector.captured):
        what = "a loss for each sensor" if np.ndim(network.loss) else "loss with captured sensors"
        raise ValueError(
            f"guarantee does not model {what}; give loss=0, whose greatest Pf bounds that under "
            "any loss, or use simulate"
        )
    state, table = detector.init(network), certified_table(detector, network)
    pmfs = [honest_law(network, sparsity).pmf for sparsity in (0.0, float(scenario.sparsity))]
    every, rates = list(catches(n, table.unused, float(network.loss))), np.zeros((2, n + 1))
    # With captured sensors the verdict needs the count of each used word, and not just one sum.
    words = np.eye(network.n_words, dtype=int)[:, np.flatnonzero(~table.unused)[1:]]
    if detector.captured and len(every) * math.prod(lattice_shape(words, n)) > MAX_VECTORS:
        raise ValueError(
            f"captured is {detector.captured}, for which guarantee visits every count vector, and "
            f"{n:,} sensors have over {MAX_VECTORS:,}; use simulate, or captured=0 to bound Pf"
        )
    for caught in every:
        values = words if detector.captured else table.weights[caught.number, :, None]
        laws = [caught.sums(values, pmf, table.unused, n) for pmf in pmfs]
        if detector.captured:
            region = _firing_region(detector, network, state, caught, table.unused, laws[0].shape)
            fired = [law.within(region) for law in laws]
        else:
            fired = [law.above(table.levels[caught.number, None])[:, 0] for law in laws]
        rates[:, caught.tampered] += caught.chance * np.array(fired)
    pf, pd = np.clip(rates, 0, 1)  # rounding may pass either end
    pe = error_rate(float(scenario.prior), pf, 1 - pd)
    return Prediction(pf, pd, pe)  # type: ignore[arg-type,unused-ignore]


def _firing_region(
    detector: Certified,
    network: Network,
    state: State,
    caught: Caught,
    unused: np.ndarray,
    shape: tuple[int, ...],
) -> np.ndarray:
    """The detector's verdicts, by the counts of the used words after the first."""
    n, used = network.n_ordinary, np.flatnonzero(~unused)
    widest = lattice_shape(np.ones((1, len(shape))), n)  # one shape, so that it compiles once
    words = np.zeros((network.n_words, math.prod(widest)), np.float32)
    words[used[1:]] = np.indices(widest).reshape(len(shape), -1)
    words[unused.argmax()] = caught.number
    words[used[0]] = n - words.sum(0)
    fired = np.asarray(_verdicts(detector, network, state, words)) & (words[used[0]] >= 0)
    return fired.reshape(widest)[tuple(map(slice, shape))].astype(float)


@filter_jit
def _verdicts(detector: Certified, network: Network, state: State, words: Real) -> Array:
    def verdict(words: Array) -> Array:
        counts = Counts(words[:, None], words.sum(keepdims=True), 0 * words[0], 0 * words[0])
        _, decision = detector.decide(network, state, counts)
        return decision.detected

    return jax.lax.map(verdict, words.T, batch_size=2**13)
