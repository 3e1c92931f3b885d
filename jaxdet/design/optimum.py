"""What the optimisers return."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from jax import Array

from jaxdet.model.attacks import Attack
from jaxdet.model.network import Network
from jaxdet.montecarlo.display import Table, brief, with_interval


@dataclass(frozen=True, eq=False)
class Optimum:
    """What an optimiser found. It prints as a table, in a notebook too.

    Attributes:
        network: The network, with the best thresholds if they were tuned.
        attack: The attack; the best one if it was tuned.
        value: The objective of those two; by Monte Carlo, on trials that chose nothing.
        converged: Whether no step along the gradient gains more than `rtol` of the value. That
            shows a local optimum; the many starts are what make it likely to be the global one.
            By Monte Carlo, whether the trace has levelled off within its noise. False for a flat
            objective, and where `max_pf` is not met.
        trace: `(steps,)`: the objective along the winning start's path.
        message: Why `converged` is what it is, and whether the objective gave NaN.
        detector: The detector, if the objective is one of its rates, with any tuned settings.
        interval: The 95% interval of a Monte Carlo `value`.
        pf: The $P_f$ that `detector` delivers, by the objective's method.

    Examples:
        >>> import jax
        >>> import jaxdet as jd
        >>> network = jd.Network([1.0], n_sensors=40, signal_var=5.0)
        >>> best = jd.optimize_thresholds(jax.random.key(0), network)
        >>> print(f"{best.message}: an information of {best.value:.0f}")
        converged: an information of 152
    """

    network: Network
    attack: Attack | None
    value: Array
    converged: bool
    trace: Array = field(repr=False)
    message: str
    _: KW_ONLY
    detector: Any = None
    interval: Array | None = None
    pf: Array | None = None

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        label = "value" if self.interval is None else "value (95%)"
        parts: dict[str, Any] = {"pf": self.pf, "thresholds": self.network.thresholds}
        parts |= {"attack": self.attack, "detector": self.detector}
        rows = [(name, brief(part)) for name, part in parts.items() if part is not None]
        rows.insert(0, (label, with_interval(self.value, self.interval)))
        return Table(f"Optimum, {self.message}", [], rows)
