"""`audit`: a search for the attacks that harm a detector most."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdet._core import checks
from jaxdet.design.plans import PATIENCE, TACTICS, Candidates, Plan
from jaxdet.design.race import Race
from jaxdet.detectors.protocols import AnyDetector, check_detector
from jaxdet.model.attacks import checked_fraction
from jaxdet.model.memory import AnyAttack
from jaxdet.model.network import check_per_sensor_size
from jaxdet.model.scenario import MAX_ROUNDS, Scenario, check_scenario
from jaxdet.montecarlo.display import Table, brief, with_interval
from jaxdet.montecarlo.progress import Bar, progress_bar
from jaxdet.montecarlo.simulate import MAX_TRIALS, simulate

CAVEAT = "This is a lower bound on the harm: an attack that was not tried may do more."
MAX_STEPS = 10**4
_PARENTS, _CHILDREN = 3, 5


@dataclass(frozen=True, eq=False, kw_only=True)
class Audit:
    """The worst that `audit` found: a lower bound on the harm, and no guarantee.

    It prints as a table, in a notebook too.

    Attributes:
        pf: The highest rate of false alarms, in the last round.
        pd: The lowest rate of detection, in the last round.
        pf_interval: The 95% interval of `pf`: low and high.
        pd_interval: That of `pd`.
        pf_attack: The built-in attack that gives `pf`.
        pd_attack: The one that gives `pd`.
        trials: The number of new trials behind each rate.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> key, detector = jax.random.key(0), jd.LMPT(pfa=0.05)
        >>> found = jd.audit(key, detector, scenario, fraction=0.3, steps=0)
        >>> replay = jd.Scenario(network, 0.2, found.pf_attack)
        >>> print(f"{jd.simulate(key, detector, replay, trials=10_000).pf:.1f}")
        0.8
    """

    pf: Array
    pd: Array
    pf_interval: Array
    pd_interval: Array
    pf_attack: AnyAttack
    pd_attack: AnyAttack
    trials: int

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        rows = [
            ("highest pf", with_interval(self.pf, self.pf_interval), brief(self.pf_attack)),
            ("lowest pd", with_interval(self.pd, self.pd_interval), brief(self.pd_attack)),
        ]
        title = f"Audit, measured on {self.trials:,} new trials"
        return Table(title, ["", "rate (95%)", "attack"], rows, CAVEAT)


def audit(
    key: Array,
    detector: AnyDetector,
    scenario: Scenario,
    *,
    fraction: Any,
    rounds: int = 1,
    tactics: Collection[str] = TACTICS,
    steps: int = 10,
    trials: int = 10_000,
    progress: bool = False,
) -> Audit:
    """Search for the attacks that give the highest $P_f$ and the lowest $P_d$ in the last round.

    A few hundred obvious and random attacks race on common random numbers, by successive halving
    ([Jamieson 2016][jamieson2016]), and the best few take random steps. `simulate` then measures
    the two winners on new trials. The result is a lower bound on the harm. The search draws every
    sensor, so its time grows as sensors times rounds. In a keyed network the Byzantines lack the
    key, and act on the scrambled words.

    Args:
        key: A JAX random key.
        detector: A built-in detector, or your own.
        scenario: The network, signal, hypotheses and placement. Its attack is ignored.
        fraction: The share of the sensors that are Byzantine, or each one's chance to be.
        rounds: The round whose rates count. The attack may use those before it.
        tactics: What the Byzantines may do besides using a channel, alone or together: know the
            hypothesis (`"informed"`), know and spare the references (`"sparing"`), find them
            (`"watchful"`), and sleep, burst or stop (`"scheduled"`).
        steps: The number of steps of the local search, for each of the two rates.
        trials: The number of new trials that measure each winner.
        progress: Show a bar of the attacks tried.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
        >>> scenario = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
        >>> key, detector = jax.random.key(0), jd.LMPT(pfa=0.05)
        >>> found = jd.audit(key, detector, scenario, fraction=0.3, steps=0)
        >>> print(f"Pf {found.pf:.1f}, Pd {found.pd:.1f}")
        Pf 0.8, Pd 0.1
    """
    check_scenario(scenario)
    scenario = replace(scenario, attack=None)
    if any(map(checks.is_traced, jax.tree.leaves((key, detector, scenario, fraction)))):
        raise ValueError(
            "audit got traced arguments, but it runs on the host; under jit, vmap or grad "
            "use estimate_rates"
        )
    fraction = checked_fraction(fraction)
    rounds = checks.integer("rounds", rounds, 1, MAX_ROUNDS)
    steps = checks.integer("steps", steps, 0, MAX_STEPS)
    trials = checks.integer("trials", trials, 1, MAX_TRIALS)
    progress = checks.flag("progress", progress)
    check_per_sensor_size(scenario.network)
    allowed = _useful(checked_tactics(tactics), scenario, rounds)
    if not jax.tree.leaves(check_detector(detector, scenario.network)):
        # The detector forgets, so the past serves only to find references that are not known.
        allowed -= {"scheduled", "watchful"} if "sparing" in allowed else {"scheduled"}
        rounds = PATIENCE if "watchful" in allowed else 1

    seed, race_key, *new_keys = jax.random.split(checks.random_key(key), 4)
    random = np.random.default_rng(np.asarray(jax.random.bits(seed, (4,))))
    candidates = Candidates(random, scenario, rounds, allowed)
    race, starts = Race(race_key, detector, scenario, fraction, rounds), candidates.starts()
    total = len(starts) + 2 * (steps * _PARENTS * _CHILDREN + 1)
    with progress_bar(progress, "audit", total, "attack") as bar:
        for first in range(0, len(starts), race.lanes):  # the first trials serve both rates
            race.run(own := starts[first : first + race.lanes], heat=0, batches=1)
            bar.advance(len(own))
        attacks, results = [], []
        for present, new_key in zip((False, True), new_keys, strict=True):
            winner = _search(race, candidates, starts, present, steps, bar)
            attacks.append(winner.built_in(fraction, rounds))
            truth = replace(scenario, attack=attacks[-1])
            results.append(simulate(new_key, detector, truth, trials=trials, warmup=rounds - 1))
            bar.advance()
    alarmed, silenced = results
    return Audit(
        pf=alarmed.pf,
        pd=silenced.pd,
        pf_interval=alarmed.pf_interval,
        pd_interval=silenced.pd_interval,
        pf_attack=attacks[0],
        pd_attack=attacks[1],
        trials=trials,
    )


def checked_tactics(tactics: Any) -> set[str]:
    """Users' names of tactics."""
    if isinstance(tactics, str) or not isinstance(tactics, Collection):
        raise ValueError(f"tactics is {tactics!r}; give a list of any of {', '.join(TACTICS)}")
    return {checks.choice("tactics", name, TACTICS) for name in tactics}


def _useful(tactics: set[str], scenario: Scenario, rounds: int) -> set[str]:
    references = scenario.network.n_reference > 0
    applies = {
        "sparing": references,
        "watchful": references and rounds >= PATIENCE,
        "scheduled": rounds > 1,
    }
    return {name for name in tactics if applies.get(name, True)}


def _search(
    race: Race, candidates: Candidates, starts: list[Plan], present: bool, steps: int, bar: Bar
) -> Plan:
    """The plan with the most false alarms, or with `present` the most misses."""
    parents = race.best(starts, present, heat=0, keep=_PARENTS)
    finalists = list(parents)
    # Each step has new trials, so that no plan lives on its luck.
    for heat in range(1, steps + 1):
        if race.never_fails(parents[0], present, heat=heat, batches=4):
            bar.advance((steps + 1 - heat) * _PARENTS * _CHILDREN)
            break
        children = [candidates.near(plan) for plan in parents for _ in range(_CHILDREN)]
        parents = race.best(parents + children, present, heat=heat, keep=_PARENTS, batches=2)
        finalists.append(parents[0])
        bar.advance(_PARENTS * _CHILDREN)
    return race.best(finalists + parents, present, heat=steps + 1, keep=1, batches=8)[0]
