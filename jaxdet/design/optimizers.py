"""The three optimisers: the defender's move, the attacker's, and the game between them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxdet._core import checks
from jaxdet._core.pytree import Pytree, jit_for
from jaxdet.analysis.information import fisher_information
from jaxdet.design.guides import ATTACKER, DEFENDER, is_noisy, is_rate, loss_of
from jaxdet.design.loop import Loss, Search
from jaxdet.design.objectives import ObjectiveFunction, defender_sign
from jaxdet.design.solving import Descent, Design, Goal, descend, search_seconds, solve
from jaxdet.design.spaces import AttackSpace, SettingSpace, ThresholdSpace
from jaxdet.design.verdict import Findings, Optimum, verdict
from jaxdet.model.attacks import Attack, check_attack
from jaxdet.model.network import Network, check_network

_REPLY = Search(optimizer=None, starts=2, steps=250, rtol=0.0)
_FRESH_STEPS = 600
_RIVALS = 4  # channels that climb against each start of a noisy game


def optimize_thresholds(
    key: Array,
    network: Network,
    attack: Attack | None = None,
    *,
    objective: ObjectiveFunction = fisher_information,
    optimizer: Any = None,
    per_sensor: bool | None = None,
    unused: int = 0,
    starts: int | None = None,
    steps: int = 600,
    rtol: float = 1e-4,
    max_pf: Any = None,
    tune: Sequence[str] = (),
    progress: bool = False,
) -> Optimum:
    r"""The thresholds that are best for the defender. They stay in order, and may merge.

    For an objective $J$ and an attack $a$, gradient steps from many starts look for

    $$ \max_{t_1 \le \dots \le t_{K-1}} J(t, a). $$

    Args:
        key: A JAX random key, for the starts.
        network: The sensors. Its own thresholds are the first start.
        attack: The attack that they are under.
        objective: A differentiable function of a network and an attack, of which the defender
            wants more: `fisher_information`, `efficient_information`, an `Objective`, or your own.
        optimizer: An optax optimiser that steps from the gradient and the value, or, except by
            Monte Carlo, by a line search. By default Adam with a cosine decay from 0.1. It sees
            thresholds in units of the readings' spread, and an objective scaled to order 1.
        per_sensor: Give each ordinary sensor its own thresholds. By default, as the network does.
        unused: The number of words to keep empty, between equal thresholds, as `Certified` needs.
            They are those just below the top word, which references send.
        starts: The number of starts; by default 32, and down to 4 for many unequal sensors.
            By Monte Carlo, 4 for thresholds, 8 for attacks and 2 for the game.
        steps: The number of steps from each.
        rtol: The relative gain below which the run counts as converged.
        max_pf: The most $P_f$ that the detector may deliver, by the method of the `Objective`.
        tune: Names of the detector's settings to tune too, such as `("pfa", "tolerance")`.
            Probabilities stay probabilities, and a single positive number stays positive.
        progress: Show a bar of the steps. It waits at 0 while the search compiles.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([1.0], n_sensors=40, signal_var=5.0)
        >>> best = jd.optimize_thresholds(jax.random.key(0), network)
        >>> print(f"{abs(best.network.thresholds.item()):.1f}")  # its mirror image is as good
        1.6
    """
    space = ThresholdSpace.of(network, per_sensor, unused)
    check_attack(attack, network)
    defender_sign(objective)
    tune, noisy = (tune,) if isinstance(tune, str) else tuple(tune), is_noisy(objective)
    if (tune or max_pf is not None) and not is_rate(objective):
        raise ValueError(
            "max_pf and tune need a detector's rate as the objective; "
            "give objective=Objective('pd', detector, sparsity=...)"
        )
    if max_pf is not None:
        max_pf = checks.open_probability("max_pf", max_pf)
    starts = 4 if noisy and starts is None else starts
    search = Search.checked(space.cells, optimizer, starts, steps, rtol, noisy)
    problem = _Defence(objective, space, attack).tuning(tune)
    key = checks.random_key(key)
    with search.shown(progress, "optimize_thresholds") as search:
        found, _ = solve(key, search, problem, Goal(DEFENDER, max_pf, "pfa" in tune))
    return replace(found, attack=attack)


@dataclass(frozen=True, eq=False)
class _Defence(Pytree):
    """A point is the thresholds' coordinates, flattened with the settings' if any are tuned."""

    objective: Any
    space: ThresholdSpace
    attack: Any
    settings: SettingSpace | None = None

    def tuning(self, names: tuple[str, ...]) -> "_Defence":
        if not names:
            return self
        detector = self.objective.detector_under(self.attack)
        return replace(self, settings=SettingSpace.of(detector, names))

    def starts(self, key: Array, count: int) -> Array:
        points = self.space.starts(key, count)
        if self.settings is None:
            return points
        own = self.settings.start()
        return jax.vmap(lambda point: ravel_pytree((point, own))[0])(points)

    def decode(self, point: Array, *, final: bool = False) -> Design:
        objective = self.objective
        if self.settings is not None:
            unravel = ravel_pytree((jnp.zeros(self.space.shape), self.settings.start()))[1]
            point, settings = unravel(point)
            objective = replace(objective, detector=self.settings.decode(settings))
        return Design(objective, self.space.decode(point, final=final), self.attack)


def optimize_attack(
    key: Array,
    network: Network,
    fraction: Any,
    *,
    kind: str = "channel",
    stealth: Any = None,
    spare_references: bool = False,
    objective: ObjectiveFunction = fisher_information,
    optimizer: Any = None,
    starts: int | None = None,
    steps: int = 600,
    rtol: float = 1e-4,
    progress: bool = False,
) -> Optimum:
    r"""The attack that is worst for the defender.

    For an objective $J$, the network's thresholds $t$ and the attacks $A$ of one kind and budget,
    gradient steps from many starts look for

    $$ \min_{a \in A} J(t, a). $$

    Args:
        key: A JAX random key, for the starts. Some of those nearly always send one word.
        network: The sensors.
        fraction: The budget: the share of the sensors that are Byzantine, or each one's chance.
        kind: `"flip"`, `"channel"` or `"informed"`. Informed attacks have no Fisher information,
            so give them an `Objective`.
        stealth: The greatest L1 distance between a Byzantine's pmf and its honest pmf without a
            signal, in the unit of the enhanced detectors' `tolerance`. Both informed pmfs are
            held to it, from the sensors' mean pmf.
        spare_references: Byzantine references report honestly.
        objective: As in `optimize_thresholds`; the attacker wants less of it.
        optimizer: As in `optimize_thresholds`.
        starts: As in `optimize_thresholds`.
        steps: As in `optimize_thresholds`.
        rtol: As in `optimize_thresholds`.
        progress: As in `optimize_thresholds`.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([1.0], n_sensors=40, signal_var=5.0)
        >>> worst = jd.optimize_attack(jax.random.key(0), network, fraction=0.3)
        >>> [round(chance, 2) for chance in worst.attack.channel[0].tolist()]  # it flips
        [0.0, 1.0]
    """
    check_network(network)
    space = AttackSpace.of(network, fraction, kind, stealth, spare_references)
    problem = _Offence(objective, network, space)
    return _worst(
        key, problem, progress, optimizer=optimizer, starts=starts, steps=steps, rtol=rtol
    )[0]


def _worst(
    key: Any,
    problem: "_Offence",
    progress: Any,
    *,
    optimizer: Any,
    starts: Any,
    steps: Any,
    rtol: Any,
) -> tuple[Optimum, Findings]:
    network, objective = problem.network, problem.objective
    groups = 1 if network.equal_sensors else network.n_sensors
    cells = network.n_words * (groups + network.n_words)
    defender_sign(objective)
    noisy = is_noisy(objective)
    starts = 8 if noisy and starts is None else starts
    search = Search.checked(cells, optimizer, starts, steps, rtol, noisy)
    with search.shown(progress, "optimize_attack") as search:
        found, findings = solve(checks.random_key(key), search, problem, Goal(ATTACKER))
    return replace(found, network=network), findings


@dataclass(frozen=True, eq=False)
class _Offence(Pytree):
    objective: Any
    network: Network
    space: AttackSpace

    def starts(self, key: Array, count: int) -> Array:
        return self.space.with_obvious(self.space.starts(key, count, self.network.n_words))

    def decode(self, point: Array, *, final: bool = False) -> Design:
        return Design(self.objective, self.network, self.space.decode(point, self.network))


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
    space = ThresholdSpace.of(network, per_sensor, unused)
    channels = AttackSpace.of(network, fraction, "channel", None, spare_references)
    sign, noisy = defender_sign(objective), is_noisy(objective)
    starts = 2 if noisy and starts is None else starts
    search = Search.checked(space.cells + network.n_words**2, optimizer, starts, steps, rtol, noisy)
    game_key, fresh_key = jax.random.split(checks.random_key(key))
    with search.shown(progress, "optimize_minimax") as search:
        if noisy:
            trace, failed, best = _contest(game_key, search, space, channels, objective)
            findings = Findings.of_trace(trace, failed=failed)
            loss, slack = _tail(trace).mean(), 4 * _tail(trace).std()
        else:
            descent, best = _lead(game_key, search, space, channels, objective)
            findings, trace = descent.findings(), descent.trace
            loss, slack = descent.loss, 10 * rtol * abs(trace).max()
    reply, steps = _Offence(objective, best, channels), steps if noisy else _FRESH_STEPS
    fresh, its = _worst(
        fresh_key, reply, progress, optimizer=None, starts=None, steps=steps, rtol=rtol
    )
    expected, objection = float(-sign * loss), None
    # An attacker who can change nothing leaves the thresholds' verdict as it is.
    if not fresh.converged and (noisy or not its.flat):
        objection = f"the final attack has {fresh.message}"
    elif abs(fresh.value - expected) > slack:
        objection = f"the search expected {expected:.4g}, but a fresh attack differs"
    converged, message = verdict(findings._replace(objection=objection), search.rtol)
    return replace(fresh, converged=converged, trace=-sign * trace, message=message)


def _tail(traces: Array) -> Array:
    return traces[..., -max(traces.shape[-1] // 4, 1) :]


def _seconds(key: Array, search: Search, space: Any, channels: Any, objective: Any) -> float:
    losses = _RIVALS if search.noisy else _REPLY.starts * _REPLY.steps
    return search_seconds(search, objective, losses)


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

    def loss(point: Array, key: Array) -> Loss:
        network = space.decode(point)
        # Danskin's theorem: the gradient of a minimum is the gradient at the minimiser.
        fixed = space.decode(lax.stop_gradient(point))

        def harm(reply: Array, key: Array) -> Loss:
            return loss_of(key, objective, fixed, channels.decode(reply, fixed), ATTACKER)

        replies = _REPLY.follow(key, harm, reply_starts)
        worst = replies.best.point[replies.winner()]
        return loss_of(key, objective, network, channels.decode(worst, network), DEFENDER)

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

    def loss(point: Array, key: Array) -> Loss:
        def against(own: Array, rival: Array) -> tuple[Array, Array]:
            network = space.decode(own)
            attack, together = channels.decode(rival, network), search.starts * len(rivals)
            found = loss_of(key, objective, network, attack, DEFENDER, together=together)
            return found.guide, found.value

        fixed = lax.stop_gradient(point)
        slopes = jax.vmap(jax.value_and_grad(against, (0, 1), has_aux=True), (None, 0))
        (guides, values), (down, up) = slopes(*unravel(fixed))
        worst = guides.argmax()
        # The thresholds answer the worst channel, and every channel climbs.
        slope = ravel_pytree((down[worst], -up))[0]
        return Loss(values[worst], guides[worst] + jnp.vdot(slope, point - fixed))

    starts = jax.vmap(lambda point: ravel_pytree((point, rivals))[0])(own)
    paths = search.follow(step_key, loss, starts)
    index = jnp.nanargmin(_tail(paths.traces).mean(1))
    best = space.decode(unravel(paths.ends[index])[0], final=True)
    return paths.traces[index], paths.failed[index], best
