"""The game: thresholds chosen first, and an attacker who then picks the worst channel."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdet import checks
from jaxdet.analysis.information import fisher_information
from jaxdet.design.attacks import attack_space, optimize_attack
from jaxdet.design.confirmation import levelled
from jaxdet.design.descent import FAILED, FLAT, Descent, descend, verdict
from jaxdet.design.guides import ATTACKER, DEFENDER, is_noisy, is_rate, read
from jaxdet.design.loop import Reading, Search
from jaxdet.design.objectives import ObjectiveFunction, defender_sign
from jaxdet.design.optimum import Optimum
from jaxdet.design.solving import search_seconds
from jaxdet.design.spaces import AttackSpace, ThresholdSpace
from jaxdet.design.thresholds import threshold_space
from jaxdet.model.network import Network
from jaxdet.pytree import jit_for

_REPLY = Search(optimizer=None, starts=2, steps=250, rtol=0.0)
_RIVALS = 4  # channels that climb against each start of a noisy game


def optimize_minimax(
    key: Array,
    network: Network,
    fraction: Any,
    *,
    spare_references: bool = False,
    objective: ObjectiveFunction = fisher_information,
    optimizer: Any = None,
    per_sensor: bool | None = None,
    unused: int = 0,
    starts: int | None = None,
    steps: int = 200,
    rtol: float = 1e-3,
    progress: bool = False,
) -> Optimum:
    r"""The thresholds that are best against the worst channel of a `fraction` of Byzantines.

    For an objective $J$, thresholds $t$ and channels $C$, it looks for

    $$ \max_t \min_C J(t, C). $$

    Each step solves the attacker's reply briefly, and follows the gradient at that reply
    ([Danskin 1966][danskin1966]). The result's `attack` and `value` come from a fresh
    `optimize_attack` on the final thresholds, and it has converged only if the two agree.
    By Monte Carlo, a few channels climb while the thresholds descend, in place of the replies.
    The other arguments are those of `optimize_thresholds` and `optimize_attack`.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([1.0], n_sensors=40, signal_var=5.0)
        >>> safest = jd.optimize_minimax(jax.random.key(0), network, 0.3, starts=1, steps=50)
        >>> print(f"{abs(safest.network.thresholds.item()):.2f}")  # 1.575 without an attack
        1.03
    """
    space, cells = threshold_space(network, per_sensor, unused)
    channels = attack_space(fraction, "channel", None, spare_references)
    sign, noisy = defender_sign(objective), is_noisy(objective)
    starts = 2 if noisy and starts is None else starts
    search = Search.checked(cells + network.n_words**2, optimizer, starts, steps, rtol, noisy)
    game_key, fresh_key = jax.random.split(checks.random_key(key))
    with search.shown(progress, "optimize_minimax") as search:
        if noisy:
            trace, failed, best = _contest(game_key, search, space, channels, objective)
            converged, message = levelled(trace, search.rtol)
            if failed:
                converged, message = False, FAILED
            loss, slack = _tail(trace).mean(), 4 * _tail(trace).std()
        else:
            descent, best = _lead(game_key, search, space, channels, objective)
            converged, message = verdict(descent, search.rtol)
            trace, loss, slack = descent.trace, descent.loss, 10 * rtol * abs(descent.trace).max()
    shared: dict[str, Any] = {"objective": objective, "rtol": rtol, "progress": progress}
    shared |= {"steps": steps} if noisy else {}
    fresh = optimize_attack(fresh_key, best, fraction, spare_references=spare_references, **shared)
    expected = float(-sign * loss)
    # An attacker who can change nothing leaves the thresholds' verdict as it is.
    if converged and not fresh.converged and (noisy or fresh.message != FLAT):
        converged, message = False, f"the final attack has {fresh.message}"
    elif converged and abs(fresh.value - expected) > slack:
        converged = False
        message = f"not converged: the search expected {expected:.4g}, but a fresh attack differs"
    return replace(fresh, converged=converged, trace=-sign * trace, message=message)


def _tail(traces: Array) -> Array:
    return traces[..., -max(traces.shape[-1] // 4, 1) :]


def _seconds(key: Array, search: Search, space: Any, channels: Any, objective: Any) -> float:
    readings = _RIVALS if search.noisy else _REPLY.starts * _REPLY.steps
    return search_seconds(search, objective, readings)


@jit_for(_seconds, whole=True)
def _lead(
    key: Array,
    search: Search,
    space: ThresholdSpace,
    channels: AttackSpace,
    objective: ObjectiveFunction,
) -> tuple[Descent, Network]:
    """Descent against a reply that is solved at each step: the best path, and its network."""
    own_key, reply_key = jax.random.split(key)
    reply_starts = channels.starts(reply_key, _REPLY.starts, space.network.n_words)

    def loss(point: Array, key: Array) -> Reading:
        network = space.decode(point)
        # Danskin's theorem: the gradient of a minimum is the gradient at the minimiser.
        fixed = space.decode(lax.stop_gradient(point))

        def harm(reply: Array, key: Array) -> Reading:
            return read(key, objective, fixed, channels.decode(reply, fixed), ATTACKER)

        replies = _REPLY.follow(key, harm, reply_starts)
        worst = replies.best.point[replies.winner()]
        return read(key, objective, network, channels.decode(worst, network), DEFENDER)

    starts = space.starts(own_key, search.starts)
    descent = descend(jax.random.fold_in(key, 2), search, loss, starts, is_rate(objective))
    return descent, space.decode(descent.point, final=True)


@jit_for(_seconds, whole=True)
def _contest(
    key: Array, search: Search, space: ThresholdSpace, channels: AttackSpace, objective: Any
) -> tuple[Array, Array, Network]:
    """Descent and ascent at once: the best start's trace, whether it failed, and its network."""
    own_key, rival_key, step_key = jax.random.split(key, 3)
    own = space.starts(own_key, search.starts)
    rivals = channels.with_obvious(channels.starts(rival_key, _RIVALS, space.network.n_words))
    unravel = ravel_pytree((own[0], rivals))[1]

    def loss(point: Array, key: Array) -> Reading:
        def against(own: Array, rival: Array) -> tuple[Array, Array]:
            network = space.decode(own)
            attack, together = channels.decode(rival, network), search.starts * len(rivals)
            reading = read(key, objective, network, attack, DEFENDER, together=together)
            return reading.guide, reading.value

        fixed = lax.stop_gradient(point)
        slopes = jax.vmap(jax.value_and_grad(against, (0, 1), has_aux=True), (None, 0))
        (guides, values), (down, up) = slopes(*unravel(fixed))
        worst = guides.argmax()
        # The thresholds answer the worst channel, and every channel climbs.
        slope = ravel_pytree((down[worst], -up))[0]
        return Reading(values[worst], guides[worst] + jnp.vdot(slope, point - fixed))

    starts = jax.vmap(lambda point: ravel_pytree((point, rivals))[0])(own)
    paths = search.follow(step_key, loss, starts)
    index = jnp.nanargmin(_tail(paths.traces).mean(1))
    best = space.decode(unravel(paths.ends[index])[0], final=True)
    return paths.traces[index], paths.failed[index], best
