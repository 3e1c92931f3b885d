"""A detector whose false-alarm rate no attacker without the key can raise past `pfa`."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdet._core import checks
from jaxdet._core.pytree import STATIC, filter_jit
from jaxdet._core.shapes import Real, Scalar, State
from jaxdet.detectors.base import AtRate, OnCounts
from jaxdet.detectors.certificate import (
    NEVER,
    TOP_WEIGHT,
    Certificate,
    Honest,
    build_table,
    tampering_rate,
)
from jaxdet.detectors.protocols import Decision
from jaxdet.model.counts import Counts
from jaxdet.model.network import Network, own_settings, require_keyed
from jaxdet.model.sensors import sensors_of
from jaxdet.numerics import sums

MAX_SENSORS = 4000
LEAST_PFA = 1e-10


@jax.tree_util.register_static
class _Fixed:
    """A table that is compiled in, since a state of arrays would be copied for every trial."""

    def __init__(self, table: Certificate) -> None:
        self.table, self.token = table, tuple((x.shape, x.tobytes()) for x in table)

    def __hash__(self) -> int:
        return hash(self.token)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.token == other.token


@dataclass(frozen=True, eq=False)
class Certified(AtRate, OnCounts):
    r"""One round's test for a keyed network, with a $P_f$ of at most `pfa` under any tampering.

    An unused word shows that a report was tampered with. For each count $D$ of those, the detector
    has whole-number weights $w$ and a decision level $\lambda$. They are chosen so that, without a
    signal and for any number $m$ of the reports $u_i$ tampered with,

    $$ P\left(\sum_i w_{u_i}(D) \gt \lambda(D) \mid m\right) \le \mathrm{pfa}. $$

    That holds too if reports are withheld. It assumes independent sensors whose noise is as the
    network says, and an attacker without the key. Which reports are tampered with, withheld or
    lost must be independent of the readings.

    `Decision.flip_rate` estimates the share of the reports tampered with or missing: the higher
    it is, the less silence says. With over 0.45 tampered with, the detector cannot decide, and
    `Decision.threshold` is infinite. It takes up to 4,000 sensors that differ in no more than
    their links and loss, and ignores references.

    Attributes:
        pfa: The most false alarms, from 1e-10.
        captured: The number of sensors that may send anything, having lost their key or failed.
            It fires only if it would with any so many reports changed.

    Examples:
        >>> import jaxdet as jd
        >>> network = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True)
        >>> reports = [[0] * 40, [3] * 40, [2] * 40]  # quiet, loud, and all tampered with
        >>> jd.detect(jd.Certified(pfa=0.05), network, reports).detected.tolist()
        [False, True, False]
    """

    _: KW_ONLY
    captured: int = field(default=0, metadata=STATIC)

    continuous, _needs_sizes = False, True

    def __post_init__(self) -> None:
        super().__post_init__()
        cure = f"give at least {LEAST_PFA:g}, which float64 can still certify"
        checks.require("pfa", self.pfa, lambda pfa: pfa >= 0.999 * LEAST_PFA, cure)
        self._set(captured=checks.integer("captured", self.captured, 0, MAX_SENSORS))

    def _check(self, network: Network) -> None:
        require_keyed(network, "Certified")
        if set(own_settings(network)) - {"link", "loss"}:  # its bound holds over any of those
            raise ValueError(
                "network has per-sensor settings, but Certified needs equal sensors; give one set "
                "of thresholds, one noise_var and one gain, or use Cusum"
            )
        if network.n_ordinary > MAX_SENSORS:
            raise ValueError(
                f"n_sensors leaves {network.n_ordinary:,} ordinary sensors, past Certified's limit "
                f"of {MAX_SENSORS:,}; give fewer, or use Cusum"
            )
        if self.captured >= network.n_ordinary:
            raise ValueError(
                f"captured is {self.captured}, which leaves none of {network.n_ordinary} ordinary "
                "sensors to trust; give fewer"
            )

    def _initial_state(self, network: Network) -> State:
        n, words = network.n_ordinary, network.n_words
        if not any(map(checks.is_traced, jax.tree.leaves((self, network)))):
            return _Fixed(certified_table(self, network))

        def build(honest: Honest, pfa: Array) -> Certificate:
            return build_table(honest, n, float(pfa))

        kinds = ((n + 1, words), jnp.int32), ((n + 1,), jnp.int32), ((words,), bool)
        shapes = Certificate(*(jax.ShapeDtypeStruct(*kind) for kind in kinds))  # type: ignore[arg-type]
        inputs = lax.stop_gradient((_honest(network, 0.0), self.pfa))
        return jax.pure_callback(build, shapes, *inputs, vmap_method="sequential")

    def decide(self, network: Network, state: State, counts: Counts) -> tuple[State, Decision]:
        """See `CountRule.decide`."""
        table = Certificate(*map(jnp.asarray, state.table if isinstance(state, _Fixed) else state))  # type: ignore[arg-type]
        words, last = counts.words.sum(1), len(table.levels) - 1
        used = jnp.where(table.unused, 0, words)
        caught = sums.sum_words(words - used)

        def neighbour(more: Array) -> tuple[Scalar, Scalar]:
            """The least statistic and the level, with so many more reports caught."""
            row = jnp.clip(caught + more, 0, last).astype(jnp.int32)
            weights, level = table.weights[row], table.levels[row]
            statistic = sums.sum_words(weights * used)
            if self.captured:  # a change that explains no catch takes away a heaviest report
                heavier = jnp.arange(TOP_WEIGHT)[None] < weights[:, None]
                at_least = sums.sum_words(heavier * used[:, None])
                statistic -= jnp.minimum(at_least, self.captured + jnp.minimum(more, 0)).sum()
            return statistic, jnp.where(level == NEVER, jnp.inf, level)

        changes = jnp.arange(-self.captured, self.captured + 1)
        possible = jnp.clip(changes, -caught, sums.sum_words(used))
        statistics, levels = jax.vmap(neighbour)(possible)
        worst = (statistics - levels).argmin() if self.captured else 0
        statistic, level = statistics[worst], levels[worst]
        tampered = tampering_rate(caught, last, table.unused)  # type: ignore[arg-type]
        rate = jnp.minimum(tampered + 1 - sums.sum_words(words) / last, 1)
        return state, Decision(statistic, level, statistic > level, flip_rate=rate)


@filter_jit
def _honest(network: Network, sparsity: Real) -> Honest:
    sensors = sensors_of(network)
    laws = sensors.honest(sparsity), sensors.honest_slope(sparsity), sensors.unused()
    return Honest(*(law[:, 0] for law in laws))  # type: ignore[arg-type]


def honest_law(network: Network, sparsity: float) -> Honest:
    """An ordinary sensor's law, in float64."""

    def widened(leaf: object) -> object:
        real = isinstance(leaf, Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.asarray(leaf, np.float64) if real else leaf

    def work() -> Honest:
        with jax.enable_x64(True):
            return Honest(*map(np.asarray, _honest(jax.tree.map(widened, network), sparsity)))

    # A new thread is outside any transform that the caller is in.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def certified_table(detector: Certified, network: Network) -> Certificate:
    """The detector's table for a network. It is built once for each."""
    return build_table(honest_law(network, 0.0), network.n_ordinary, float(detector.pfa))
