"""The detectors by name, each told what it may know of a scenario.

The help lists them, so importing this must not load JAX.
"""

from collections.abc import Callable, Collection
from typing import Any, Protocol

import jaxdet as jd


class Settings(Protocol):
    """The flags that set a detector."""

    @property
    def pfa(self) -> float: ...
    @property
    def tolerance(self) -> float: ...
    @property
    def captured(self) -> int: ...
    @property
    def run_length(self) -> float: ...


Factory = Callable[[Settings, "jd.Scenario"], Any]


def _clairvoyant(args: Settings, scenario: "jd.Scenario") -> Any:
    from jaxdet.model.memory import innermost

    # An attack with memory has no pmf, so the LRT takes it to be on in every round.
    return jd.LRT(args.pfa, sparsity=scenario.sparsity, attack=innermost(scenario.attack))


def _enhanced(name: str) -> Factory:
    def build(args: Settings, scenario: "jd.Scenario") -> Any:
        fraction = 0.0 if scenario.attack is None else scenario.attack.fraction
        return getattr(jd, name)(args.pfa, fraction=fraction, tolerance=args.tolerance)

    return build


DETECTORS: dict[str, Factory] = {
    "LRT": _clairvoyant,
    "GLRT": lambda args, _: jd.GLRT(args.pfa),
    "LMPT": lambda args, _: jd.LMPT(args.pfa),
    "GLRTRS": lambda args, _: jd.GLRTRS(args.pfa),
    "LMPTRS": lambda args, _: jd.LMPTRS(args.pfa),
    "EGLRTRS": _enhanced("EGLRTRS"),
    "ELMPTRS": _enhanced("ELMPTRS"),
    "EfficientScore": lambda args, _: jd.EfficientScore(args.pfa),
    "Reputation": lambda args, _: jd.Reputation(args.pfa),
    "Certified": lambda args, _: jd.Certified(args.pfa, captured=args.captured),
    "Cusum": lambda args, scenario: jd.Cusum(args.run_length, sparsity=scenario.sparsity),
}
KEYED = {"Certified": "captured", "Cusum": "run_length"}  # each with the flag that is its own
WITHOUT_REFERENCES = ("LRT", "GLRT", "LMPT", *KEYED)
CUSUM_NOTE = (
    "Cusum starts afresh after an alarm, so its Pf and Pd are chances of one in the last round "
    "alone; jaxdet.run_lengths measures its delay. Its run length holds only if tampering and "
    "missing reports are independent of the readings."
)


def keyed_settings(names: Collection[str], args: Settings) -> dict[str, Any]:
    """The flags of the keyed detectors that are among `names`, for the record."""
    return {flag: getattr(args, flag) for name, flag in KEYED.items() if name in names}


def asked_text(name: str, args: Settings) -> str:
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
