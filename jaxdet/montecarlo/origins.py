"""Which results may be resumed or merged."""

import uuid
import warnings
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import jax

from jaxdet import identity
from jaxdet.montecarlo.loose_digest import is_built_in, loose_digest

_UNKNOWN = "unknown"
_version = cache(version)


class Origin(NamedTuple):
    """What makes two results the same experiment, and their trials the same or independent.

    Attributes:
        experiment: A digest of the built-in parts' settings, and of the programs of a user's.
        loose_digest: That of the settings alone, which equals `experiment` if all are built in.
            Version 0.1.0 saved None, and this digest as `experiment`.
        traced_by: What traced the programs. None if there are none, or if they are not known.
    """

    experiment: str
    streams: tuple[str, ...]
    chunk: int
    loose_digest: str | None = None
    traced_by: str | None = None


def new_origin(settings: tuple[Any, ...], stream: str, chunk: int) -> Origin:
    """That of a run with these settings."""
    try:
        loose = loose_digest(settings)
    except (RecursionError, TypeError, ValueError):
        loose = _UNKNOWN
    if is_built_in(settings):
        return Origin(loose, (stream,), chunk, loose)
    try:
        with jax.set_mesh(None):
            experiment = loose_digest(identity.with_programs(settings, with_data=True))
    except identity.UnknownError:  # as version 0.2.0 marks what equals nothing
        return Origin(f"{_UNKNOWN} program {uuid.uuid4().hex}", (stream,), chunk, loose)
    # A user's part may call jaxdet's, so its version counts too.
    traced_by = (
        f"jax {jax.__version__}, jaxdet {_version('jaxdet')}, {jax.dtypes.result_type(float)}"
    )
    return Origin(experiment, (stream,), chunk, loose, traced_by)


def resumed_origin(earlier: Origin, origin: Origin) -> Origin:
    """That of a run which goes on from an earlier. Chunks keep their size, and so their numbers."""
    if earlier.streams != origin.streams or not _same_experiment(earlier, origin, stacklevel=6):
        raise ValueError(
            "resume is a result of another experiment or key, or a merged one; give the key, "
            "detector, scenario, rounds, warmup and method that made it"
        )
    return origin._replace(chunk=earlier.chunk)


def merged_origin(mine: Origin, theirs: Origin | None) -> Origin:
    """That of two runs together. None stands for something that is no result."""
    if theirs is None or not _same_experiment(mine, theirs, stacklevel=4):
        raise ValueError(
            "others holds something that is no result of this experiment; merge only runs with "
            "the same detector, scenario, rounds, warmup and method"
        )
    if set(mine.streams) & set(theirs.streams):
        raise ValueError(
            "others holds a run with a key already used, whose trials would count twice; "
            "give each run its own key, or extend one with simulate(resume=...)"
        )
    stricter = max(mine, theirs, key=lambda one: (bool(one.traced_by), bool(one.loose_digest)))
    return stricter._replace(streams=mine.streams + theirs.streams, chunk=mine.chunk)


def _same_experiment(one: Origin, other: Origin, stacklevel: int) -> bool:
    """The programs decide where they can be compared, and else the settings, with a warning."""
    equal = one.experiment == other.experiment
    if one.traced_by and other.traced_by and (equal or one.traced_by == other.traced_by):
        return equal
    settings, other_settings = (x.loose_digest or x.experiment for x in (one, other))
    # Whether each has a user's parts. Version 0.1.0 does not say.
    own = {x.loose_digest != x.experiment for x in (one, other) if x.loose_digest}
    if settings != other_settings or settings == _UNKNOWN or own == {False, True}:
        return False
    if True in own:
        warnings.warn(
            "the settings of your own classes and functions agree, but their code cannot be "
            "compared: it has a callback or cannot be traced, or a result is from another version "
            "of JAX or jaxdet; be sure that the results are of the same experiment",
            stacklevel=stacklevel,
        )
    return True
