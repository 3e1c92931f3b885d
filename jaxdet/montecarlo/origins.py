"""Which results may be resumed or merged."""

import warnings
from typing import NamedTuple

from jaxdet.montecarlo.fingerprint import UNKNOWN


class Origin(NamedTuple):
    """What makes two results the same experiment, and their trials the same or independent.

    Attributes:
        loose_digest: The experiment's `loose_fingerprint`, to compare with early results. None
            marks an early result: one that has no other digest, and holds this one in `experiment`.
    """

    experiment: str
    streams: tuple[str, ...]
    chunk: int
    loose_digest: str | None = None


def resumed_origin(earlier: Origin, origin: Origin) -> Origin:
    """That of a run which goes on from an earlier. Chunks keep their size, and so their numbers."""
    if not _same_experiment(earlier, origin) or earlier.streams != origin.streams:
        raise ValueError(
            "resume is a result of another experiment or key, or a merged one; give the key, "
            f"detector, scenario, rounds, warmup and method that made it{_hint(earlier, origin)}"
        )
    return origin._replace(chunk=earlier.chunk)


def merged_origin(mine: Origin, theirs: Origin | None) -> Origin:
    """That of two runs together. None stands for something that is no result."""
    if theirs is None or not _same_experiment(mine, theirs):
        raise ValueError(
            "others holds something that is no result of this experiment; merge only runs with "
            f"the same detector, scenario, rounds, warmup and method{_hint(mine, theirs or mine)}"
        )
    if set(mine.streams) & set(theirs.streams):
        raise ValueError(
            "others holds a run with a key already used, whose trials would count twice; "
            "give each run its own key, or extend one with simulate(resume=...)"
        )
    if mine.experiment != theirs.experiment:
        warnings.warn(
            "one of these results is from a file that records the settings of your own classes "
            "and functions, but not their code; be sure that it is of the same experiment",
            stacklevel=3,
        )
    stricter = theirs if mine.loose_digest is None else mine
    return stricter._replace(streams=mine.streams + theirs.streams, chunk=mine.chunk)


def _same_experiment(one: Origin, other: Origin) -> bool:
    """The loose digest counts only against a result that has no better one."""
    if one.loose_digest is None or other.loose_digest is None:
        return (one.loose_digest or one.experiment) == (other.loose_digest or other.experiment)
    return one.experiment == other.experiment


def _hint(*origins: Origin) -> str:
    for origin in origins:
        if origin.experiment.startswith(UNKNOWN):
            culprit = origin.experiment.split()[1]
            return f", with no {culprit} in or read by them, since that cannot be compared"
    return ""
