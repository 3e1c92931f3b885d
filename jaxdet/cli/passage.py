"""What `jaxdet detect` does to words on their way to the detector: an attack, then the link."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdet._core.capabilities import has_memory
from jaxdet._core.shapes import Rounds
from jaxdet.cli.terminal import attack_text
from jaxdet.model.delivery import corrupt_rounds
from jaxdet.model.memory import attack_state
from jaxdet.model.scenario import Scenario, warn_of_rounding


class Passage:
    """Applies the scenario's attack, link or both to blocks, as `corrupt` would to the whole."""

    def __init__(self, key: Array, scenario: Scenario, *, attack: bool, link: bool) -> None:
        self.key, self.placement, self.rounds = key, scenario.placement, 0
        self.attack = scenario.attack if attack else None
        self.network = scenario.network if link else replace(scenario.network, link=None)
        self.state = attack_state(self.attack, self.network)
        warn_of_rounding(self.network, self.attack, self.placement)

    def deliver(self, words: np.ndarray, count: int) -> Rounds:
        """The reports for the next block, in which `count` rounds are real and the rest padding."""
        # An attack with memory would take the padding for rounds.
        taken = count if has_memory(self.attack) else len(words)
        self.state, reports = corrupt_rounds(
            self.key,
            self.network,
            self.attack,
            self.state,
            jnp.asarray(words[:taken], jnp.int32),
            jnp.zeros(taken, bool),
            self.placement,
            np.uint32(self.rounds),
        )
        self.rounds += count
        return jnp.asarray(np.concatenate([reports, words[taken:]]), jnp.int32)

    def notes(self) -> list[str]:
        """What was done, for the summary."""
        notes = [] if self.attack is None else [f"Injected an attack: {attack_text(self.attack)}."]
        if self.network.link is not None:
            notes.append("Passed the words through the link, with errors drawn from --seed.")
        return notes
