"""Medians of interleaved runs, so that a noisy machine slows every contestant alike."""

import time

import jax
import numpy as np


def seconds(function):
    """The time that a call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def medians(functions, repeats):
    """By name: the median time of a warm call, the extra time of the first, and the last result."""
    first = {name: seconds(function)[0] for name, function in functions.items()}
    runs = [{name: seconds(f) for name, f in functions.items()} for _ in range(repeats)]
    warm = {name: float(np.median([run[name][0] for run in runs])) for name in functions}
    extra = {name: max(first[name] - warm[name], 0) for name in functions}
    return warm, extra, {name: runs[-1][name][1] for name in functions}
