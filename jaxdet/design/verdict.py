"""Whether a search has converged, and the result that says so."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdet.model.attacks import Attack
from jaxdet.model.network import Network
from jaxdet.montecarlo.display import Table, brief, with_interval

_NAN = "the objective or its gradient was NaN or infinite"
_NOISE_ALLOWED = 4  # standard errors


class Findings(NamedTuple):
    """What is known of a search's answer. Every optimiser is judged on these alone.

    Attributes:
        gain: The share of the loss that further steps are seen to remove; NaN if too few to tell.
        noisy: That gain is what the trace shows beyond its noise, and not what one step gives.
        flat: The loss was the same wherever it was tried.
        failed: A NaN ended the winning path.
        n_failed: The number of paths that a NaN ended.
        excess: How far Pf is above its limit, if it has one.
        objection: Why an independent check disagrees with the answer, if it does.
    """

    gain: Any
    noisy: bool = False
    flat: Any = False
    failed: Any = False
    n_failed: Any = 0
    excess: Any = None
    objection: str | None = None

    @classmethod
    def of_trace(cls, losses: Array, **others: Any) -> "Findings":
        """From a noisy trace: how much better its last quarter is than the one before."""
        quarter = len(losses) // 4
        if quarter < 2:
            return cls(np.nan, noisy=True, **others)
        before, last = np.asarray(losses[-2 * quarter :], float).reshape(2, quarter)
        noise = np.sqrt(np.mean(np.diff([before, last]) ** 2) / quarter)
        gain = max(before.mean() - last.mean() - _NOISE_ALLOWED * noise, 0)
        return cls(gain / max(abs(last.mean()), gain, np.finfo(float).tiny), noisy=True, **others)


def verdict(found: Findings, rtol: float) -> tuple[bool, str]:
    """Whether the search converged, and the message that says why."""
    note = f"; {_NAN} on {found.n_failed} other paths" if found.n_failed else ""
    if found.excess is not None and found.excess > 0:
        reason = (
            f"max_pf is not met, and the Pf is {float(found.excess):.3g} above it; "
            "tune pfa too, or give more steps or a higher max_pf"
        )
    elif found.failed:
        reason = f"{_NAN} on the best path" + "; this is its best point before" * (not found.noisy)
    elif found.flat:
        reason = (
            "the objective is flat, the same at every point tried; choose one that these settings "
            "move, or a setting in which the rate has not saturated"
        )
    elif found.noisy and np.isnan(found.gain):
        reason = "too few steps to tell; give at least 8"
    elif not found.gain <= rtol:
        when = "the last quarter of the steps gained" if found.noisy else "one more step would gain"
        reason = f"{when} {float(found.gain):.2%}; give more steps or another optimizer{note}"
    elif found.objection is not None:
        reason = found.objection
    else:
        how = ": the trace has levelled off within its noise" if found.noisy else ""
        return True, f"converged{how}{note}"
    return False, f"not converged: {reason}"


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
