"""From flags to the library's objects: a scenario, a detector that suits it, and a key."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxdet as jd
from jaxdet._core import checks
from jaxdet.cli.commands import DetectorFlags, ScenarioOptions
from jaxdet.design.paper import best_thresholds
from jaxdet.files.scenarios import link_of_rate, rate_of_link
from jaxdet.model.memory import innermost, with_innermost, with_wrapper
from jaxdet.model.observations import OBSERVATIONS

_ATTACK_FLAGS = ("fraction", "flip_prob", "spare_references", "sleep", "active", "patience")
_OWNERS = {"shape": "generalized_gaussian", "samples": "energy", "signal": "energy"}
_NEEDED = {"shape": "1 is Laplace, 2 Gaussian", "samples": "give the samples in one reading"}
_MAX_SLEEP = 2**20  # a schedule holds a number for each round


def given(**values: Any) -> dict[str, Any]:
    """The flags that the user set."""
    return {name: value for name, value in values.items() if value is not None}


def number_list(name: str, text: str) -> list[float]:
    """The numbers of a flag that takes several."""
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise ValueError(f"{name} is {text!r}; give numbers with commas: 0,0.5,1") from None


def seed_key(seed: int, name: str = "seed") -> Array:
    """The key of a seed. Larger seeds than these would wrap round to the same keys."""
    return jax.random.key(checks.integer(name, seed, 0, 2**32 - 1))


@dataclass(frozen=True)
class ScenarioFlags(ScenarioOptions):
    """The flags, and what they do."""

    def scenario(self, placement: str = "random") -> jd.Scenario:
        """The file's scenario, or else the paper's with this placement, changed by the flags."""
        if self.scenario_file:
            return self.applied_to(jd.load_scenario(self.scenario_file))
        paper = replace(jd.paper_scenario(), placement=placement)
        # The paper's thresholds are the best for its observation, so they follow another.
        return replace(self, bits=2 if self.bits is None else self.bits).applied_to(paper)

    def applied_to(self, scenario: jd.Scenario) -> jd.Scenario:
        """A scenario, changed by the flags that were set."""
        return replace(
            scenario,
            network=self._network(scenario.network),
            attack=self._attack(scenario.attack),
            **given(sparsity=self.sparsity, placement=self.placement, persistence=self.persistence),
        )

    def attack_flags(self) -> list[str]:
        """The names of the attack's flags that were set."""
        return [name for name in _ATTACK_FLAGS if getattr(self, name) is not None]

    def _network(self, network: jd.Network) -> jd.Network:
        observation, thresholds = self._observation(network.observation), network.thresholds
        if self.bits is not None:
            best = best_thresholds(self.bits, network.folded, observation)
            thresholds = np.multiply.outer(np.sqrt(np.asarray(network.noise_var)), best)
        return replace(
            network,
            observation=observation,
            thresholds=thresholds,
            link=self._link(network.link, thresholds.shape[-1] + 1),
            **given(
                n_sensors=self.sensors,
                n_reference=self.references,
                reference_offset=self.reference_offset,
                keyed=self.keyed,
                loss=self.loss,
            ),
        )

    def _observation(self, old: Any) -> Any:
        """The kind that is named, or else the one whose settings are given."""
        settings = given(**{flag: getattr(self, flag) for flag in _OWNERS})
        if self.observation is None and not settings:
            return old
        name = _OWNERS[next(iter(settings))] if self.observation is None else self.observation
        name = name.strip().lower().replace("-", "_")
        kind = OBSERVATIONS[checks.choice("observation", name, list(OBSERVATIONS))]
        for flag in settings:
            if _OWNERS[flag] != name:
                raise ValueError(
                    f"--{flag} means nothing to {name}; leave it out, or give --observation "
                    f"{_OWNERS[flag]} and none of another kind's flags"
                )
        if type(old) is kind:
            return replace(old, **settings)
        for flag, cure in _NEEDED.items():
            if _OWNERS[flag] == name and flag not in settings:
                raise ValueError(f"--{flag} is missing, which {name} needs; {cure}")
        return kind(**settings)

    def _link(self, old: Array | None, n_words: int) -> Array | None:
        if self.bit_error_rate is not None:
            return link_of_rate(self.bit_error_rate, n_words) if self.bit_error_rate else None
        if old is None or old.shape[-1] == n_words:
            return old
        if (rate := rate_of_link(old)) is None:
            raise ValueError(
                f"bits is {self.bits}, and the scenario's link is a matrix for {old.shape[-1]} "
                "words; leave out --bits, or replace the link with --bit-error-rate (0 for none)"
            )
        return link_of_rate(rate, n_words)

    def _attack(self, attack: Any) -> Any:
        if not self.attack_flags():
            return attack
        attack = jd.paper_scenario().attack if attack is None else attack
        inner = innermost(attack)
        if self.flip_prob is not None:
            inner = jd.FlipAttack(
                inner.fraction, self.flip_prob, spare_references=inner.spare_references
            )
        changes = given(fraction=self.fraction, spare_references=self.spare_references)
        attack = with_innermost(attack, replace(inner, **changes))
        if self.patience is not None:
            attack = with_wrapper(attack, jd.Watchful, patience=self.patience)
        if self.sleep is not None or self.active is not None:
            asleep = np.zeros(checks.integer("sleep", self.sleep or 0, 0, _MAX_SLEEP))
            awake = [1.0] if self.active is None else number_list("active", self.active)
            checks.probability("active", awake, scalar=False)
            attack = with_wrapper(attack, jd.Scheduled, active=np.append(asleep, awake))
        return attack


def share_of(scenario: jd.Scenario) -> Any:
    """The share of Byzantines. Of a chance for each sensor, it is the ordinary ones' mean."""
    fraction: Any = 0.0 if scenario.attack is None else scenario.attack.fraction
    return np.mean(fraction[scenario.network.n_reference :]) if np.ndim(fraction) else fraction


def _enhanced(kind: Any, args: DetectorFlags, scenario: jd.Scenario) -> Any:
    return kind(args.pfa, fraction=share_of(scenario), tolerance=args.tolerance)


# Each is told what it may know. An attack with memory has no pmf, so the LRT takes it to be on.
DETECTORS: dict[str, Callable[[DetectorFlags, jd.Scenario], Any]] = {
    "LRT": lambda args, truth: jd.LRT(
        args.pfa, sparsity=truth.sparsity, attack=innermost(truth.attack)
    ),
    "GLRT": lambda args, _: jd.GLRT(args.pfa),
    "LMPT": lambda args, _: jd.LMPT(args.pfa),
    "GLRTRS": lambda args, _: jd.GLRTRS(args.pfa),
    "LMPTRS": lambda args, _: jd.LMPTRS(args.pfa),
    "EGLRTRS": lambda args, truth: _enhanced(jd.EGLRTRS, args, truth),
    "ELMPTRS": lambda args, truth: _enhanced(jd.ELMPTRS, args, truth),
    "EfficientScore": lambda args, _: jd.EfficientScore(args.pfa),
    "Reputation": lambda args, _: jd.Reputation(args.pfa),
    "Certified": lambda args, _: jd.Certified(args.pfa, captured=args.captured),
    "Cusum": lambda args, truth: jd.Cusum(args.run_length, sparsity=truth.sparsity),
}
KEYED = {"Certified": "captured", "Cusum": "run_length"}  # each with the flag that is its own
WITHOUT_REFERENCES = ("LRT", "GLRT", "LMPT", *KEYED)
CUSUM_NOTE = (
    "Cusum starts afresh after an alarm, so its Pf and Pd are chances of one in the last round "
    "alone; jaxdet.run_lengths measures its delay. Its run length holds only if tampering and "
    "missing reports are independent of the readings."
)


def keyed_settings(names: Collection[str], args: DetectorFlags) -> dict[str, Any]:
    """The flags of the keyed detectors that are among `names`, for the record."""
    return {flag: getattr(args, flag) for name, flag in KEYED.items() if name in names}


def asked_text(name: str, args: DetectorFlags) -> str:
    """What a detector is asked to hold, for a heading."""
    if name == "Cusum":
        return f"run length {args.run_length:g}"
    allowance = f" with {args.captured} captured" if name == "Certified" and args.captured else ""
    return f"pfa {args.pfa:g}{allowance}"


def detector_name(text: str) -> str:
    """The class name for a name in any case, with or without hyphens."""
    names = {name.lower(): name for name in DETECTORS}
    key = text.strip().lower().replace("-", "").replace("_", "")
    if key not in names:
        raise ValueError(f"detector is {text!r}; give one of {', '.join(names)}")
    return names[key]
