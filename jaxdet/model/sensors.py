"""The chain from a reading to a report: observation, quantizer, scrambling, attack and link.

This is the one place that composes the stages into a law. Samplers, closed forms and the
detectors' beliefs all ask it. Arrays are `(words, groups)`. A pmf is that of a report that arrives:
loss is independent of the word, so only `with_loss` and `heard` allow for it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdet._core.capabilities import spares_references
from jaxdet._core.compiling import stored
from jaxdet._core.shapes import ByEdge, ByGroup, ByWord, Channel, Real, Scalar
from jaxdet.model.network import Network, by_group, is_lossy, of_kind, sensor_thresholds
from jaxdet.model.observations import Observation, tails
from jaxdet.numerics import safe, sums
from jaxdet.numerics.normal import Tails, tail_change


class DeviationLine(NamedTuple):
    """A reference leaves the top word with probability `unflipped + rise * x`."""

    unflipped: Scalar | float
    rise: Scalar | float


class _SlopedTails(NamedTuple):
    """The mass above each edge, and its derivative in the sparsity."""

    tails: Tails
    slopes: ByEdge


@dataclass(frozen=True, eq=False)
class Sensors:
    """The reference or the ordinary sensors of a network, in units of their noise.

    Attributes:
        edges: The thresholds in noise deviations.
        snr: `(1, groups)` values of `signal_var * gain / noise_var`.
        link: `(K, K)`, or `(K, K, groups)` where each sensor has its own.
    """

    edges: ByEdge
    snr: Array
    observation: Observation
    link: Array | None
    folded: bool
    keyed: bool
    reference: bool
    network: Network

    # The quantizer's word.

    def _tails(self, sparsity: ArrayLike) -> Tails:
        if not self.folded:
            return tails(self.observation, self.edges, sparsity, self.snr)
        z = jnp.where(self.edges < 0, 0, self.edges)
        sides = (tails(self.observation, z, sparsity, self.snr, side) for side in (1, -1))
        return jax.tree.map(jnp.add, *sides)

    def _tails_and_slopes(self, sparsity: ArrayLike) -> _SlopedTails:
        p = jnp.asarray(sparsity, float)
        upper, slopes = jax.jvp(self._tails, (p,), (jnp.ones_like(p),))
        return _SlopedTails(upper, slopes.part)

    def honest(self, sparsity: ArrayLike) -> ByWord:
        """A(p), the pmf of the word that leaves the quantizer."""
        return self._tails(sparsity).masses()

    def honest_slope(self, sparsity: ArrayLike) -> ByWord:
        """A'(p), its derivative in the sparsity."""
        return sums.differences(self._tails_and_slopes(sparsity).slopes)

    def honest_change(self, sparsity: Array) -> ByWord:
        """A(p) - A(0), without cancellation."""
        before, start = self._tails_and_slopes(0.0)
        halfway = self._tails_and_slopes(sparsity / 2).slopes
        change = tail_change(self._tails(sparsity), before, sparsity * halfway, sparsity * start)
        return sums.differences(stored(change))

    def unused(self) -> Array:
        """`(K, groups)` booleans: the words between merged thresholds, which are never honest."""
        edges = jnp.maximum(self.edges, 0) if self.folded else self.edges
        bottom = jnp.full_like(edges[:1], 0 if self.folded else -jnp.inf)
        top = jnp.full_like(edges[:1], jnp.inf)
        return jnp.concatenate([bottom, edges]) == jnp.concatenate([edges, top])

    def _unscrambled(self, channel: Channel) -> Channel:
        """A channel on the words sent, as one on the reports: if keyed, flips at 1 - trace / K."""
        if not self.keyed:
            return channel
        kept, n_words = jnp.eye(len(channel), dtype=bool), len(channel)
        kept, axes = kept.reshape(kept.shape + (1,) * (channel.ndim - 2)), (0, 1)
        changed = jnp.where(kept, 0, channel).sum(axes, keepdims=True) / n_words / (n_words - 1)
        return jnp.where(
            kept, jnp.where(kept, channel, 0).sum(axes, keepdims=True) / n_words, changed
        )

    # The report. These maps are linear, so they take slopes and changes as well as pmfs.

    def truthful(self, honest: ByWord) -> ByWord:
        """A L: what arrives from an honest sensor."""
        return honest if self.link is None else sums.mixed(self._unscrambled(self.link), honest)

    def lying(self, honest: ByWord, attack: Any, present: bool) -> ByWord:
        """A C L: what arrives from a Byzantine."""
        if attack is None:
            return self.truthful(honest)
        transition = jnp.asarray(attack.transition(len(honest), present), honest.dtype)
        if not self.keyed:
            return self.truthful(jnp.matmul(transition.T, honest, precision="highest"))
        # One permutation spans both, so the link may undo what the attack did.
        if self.link is not None:
            transition = jnp.tensordot(transition, self.link, 1, precision="highest")
        return sums.mixed(self._unscrambled(transition), honest)

    def attacked_by(self, attack: Any) -> bool:
        """Whether any of these sensors carry out the attack."""
        return attack is not None and not (self.reference and spares_references(attack))

    def fraction(self, attack: Any) -> Array:
        """alpha: one number, or `(1, sensors)` for each one's own."""
        own = of_kind(self.network, jnp.asarray(attack.fraction, float), self.reference)
        return own[None] if own.ndim else own

    def reported(self, honest: ByWord, attack: Any, present: bool) -> ByWord:
        """f = (1 - alpha) A L + alpha A C L: what arrives, averaged over who is Byzantine."""
        truthful = self.truthful(honest)
        if not self.attacked_by(attack):
            return truthful
        lying, fraction = self.lying(honest, attack, present), self.fraction(attack)
        return (1 - fraction) * truthful + fraction * lying

    def reported_change(self, sparsity: Array, attack: Any) -> ByWord:
        """The pmf of a report with the signal less that without, without cancellation."""
        change = self.reported(self.honest_change(sparsity), attack, True)
        if not self.attacked_by(attack):
            return change
        absent, there = (self.lying(self.honest(0.0), attack, h) for h in (False, True))
        return change + self.fraction(attack) * (there - absent)

    @property
    def loss(self) -> ByGroup:
        """The chance that a report is lost."""
        return by_group(self.network, self.network.loss, self.reference)

    def heard(self, sizes: Real) -> Real:
        """How many reports arrive on average, of so many from each group."""
        return sizes * (1 - self.loss) if is_lossy(self.network) else sizes

    def with_loss(self, pmf: ByWord) -> Array:
        """The pmf of all outcomes: in a lossy network, a last row is added for a lost report."""
        if not is_lossy(self.network):
            return pmf
        arrives = (1 - self.loss[None]) * pmf
        return jnp.concatenate([arrives, jnp.broadcast_to(self.loss, arrives[:1].shape)])

    # What a detector believes, that takes the attack for flips at the rate x.

    def flipped(self, honest: ByWord, flip_rate: ArrayLike) -> ByWord:
        """((1 - c x) A + x / (K - 1)) L, in a form that cannot round below zero."""
        others = self.truthful(sums.complement(honest))
        return (1 - flip_rate) * self.truthful(honest) + flip_rate / (len(honest) - 1) * others

    def pmf(self, sparsity: ArrayLike, flip_rate: ArrayLike = 0.0) -> ByWord:
        """f(p, x)."""
        return self.flipped(self.honest(sparsity), flip_rate)

    def slope(self, sparsity: ArrayLike) -> ByWord:
        """The derivative of f(p, 0) in p. `contrast` times it is that of f(p, x)."""
        return self.truthful(self.honest_slope(sparsity))

    def pmf_and_slope(self, sparsity: ArrayLike, flip_rate: ArrayLike) -> tuple[ByWord, ByWord]:
        """`pmf` and `slope` for a search over p, from one evaluation of the tails."""
        upper, slopes = self._tails_and_slopes(sparsity)
        part, slopes = stored((upper.part, slopes))
        pmf = self.flipped(Tails(upper.whole, part).masses(), flip_rate)
        return pmf, self.truthful(sums.differences(slopes))

    def change(self, sparsity: Array) -> ByWord:
        """f(p, 0) - f(0, 0). `contrast` times it is f(p, x) - f(0, x)."""
        return self.truthful(self.honest_change(sparsity))

    def contrast(self, flip_rate: ArrayLike) -> Array:
        """1 - c x with c = K / (K - 1): what flips at the rate x leave of a difference of pmfs."""
        # At the blinding point all weights must vanish, or rounding would make the decision.
        return safe.snapped(1 - (len(self.edges) + 1) / len(self.edges) * flip_rate)

    def flip_direction(self) -> ByWord:
        """The derivative of f(0, x) in x."""
        honest = self.honest(0.0)
        return self.truthful(sums.complement(honest) / (len(honest) - 1) - honest)

    def own_deviation_line(self) -> DeviationLine:
        """For references: how each one's chance of leaving the top word follows x, on its link."""
        if self.link is None:
            return DeviationLine(0.0, 1.0)
        leaves = self._unscrambled(self.link)[:, :-1].sum(1)
        return DeviationLine(leaves[-1], leaves[:-1].mean(0) - leaves[-1])

    def deviation_line(self) -> DeviationLine:
        """That of the network's references together: its mean over their reports that arrive."""
        if self.link is None or self.link.ndim == 2:
            return self.own_deviation_line()
        references = sensors_of(self.network, reference=True)
        heard, lines = 1 - references.loss, references.own_deviation_line()
        return DeviationLine(*(safe.ratio((heard * x).sum(), heard.sum()) for x in lines))


def sensors_of(network: Network, reference: bool = False) -> Sensors:
    """The network's ordinary sensors, or its references."""
    noise_var = by_group(network, network.noise_var, reference)[None]
    gain = by_group(network, network.gain, reference)[None]
    link = network.link
    if link is not None and link.ndim == 3:
        link = jnp.moveaxis(of_kind(network, link, reference), 0, -1)
    return Sensors(
        edges=sensor_thresholds(network, reference) / jnp.sqrt(noise_var),
        snr=safe.ratio(network.signal_var, noise_var) * gain,
        observation=network.observation,
        link=link,
        folded=network.folded,
        keyed=network.keyed,
        reference=reference,
        network=network,
    )
