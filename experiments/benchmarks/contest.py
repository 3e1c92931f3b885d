"""`simulate` against NumPy and Numba on the same detectors, and against its own random words."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks import setting as s
from experiments.benchmarks import with_numba, with_numpy
from experiments.benchmarks.timing import medians
from experiments.benchmarks.work import WORK, experiment, label, ours
from jaxdet.model.draws import random_words

_BASELINES = {"NumPy": with_numpy, "Numba": with_numba}


@partial(jax.jit, static_argnums=1, compiler_options={"xla_cpu_prefer_vector_width": 512})
def _random_words(blocks, size):
    def block(index, bits):
        key = jax.random.fold_in(jax.random.key(0, impl="philox4x32"), index)
        return bits ^ random_words(key, (size,))

    return jax.lax.fori_loop(0, blocks, block, jnp.zeros(size, jnp.uint32))


def floor(words):
    """Generates this many random words and nothing else, on every core."""
    cpu = jax.default_backend() == "cpu"
    threads, size = (os.cpu_count(), 2**14) if cpu else (1, 2**22)
    blocks = [max(1, words // size // threads)] * threads
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda n: _random_words(n, size).block_until_ready(), blocks))


def contest(name, scale, repeats):
    """One row of the table. It raises if a baseline's rates differ from ours."""
    kind, trials, words = WORK[name]
    trials = max(1000, int(trials * scale))
    sizes = {"jaxdet": trials, "NumPy": trials // 20, "Numba": trials // 4, "floor": trials}
    rng, tables = np.random.default_rng(0), s.tables(name)
    baselines = {
        who: partial(getattr(module, kind), name, tables, sizes[who], rng)
        for who, module in _BASELINES.items()
        if kind in vars(module)
    }
    functions = {
        "jaxdet": partial(ours, *experiment(name), trials),
        **baselines,
        "floor": partial(floor, words * trials),
    }
    warm, extra, alarms = medians(functions, repeats)
    rates = alarms["jaxdet"] / trials
    for other in baselines:
        error = np.sqrt(rates * (1 - rates) * (1 / trials + 1 / sizes[other]))
        if (abs(alarms[other] / sizes[other] - rates) > 4.5 * error).any():
            raise SystemExit(
                f"{name}: {other} gives {alarms[other] / sizes[other]}, and we {rates}"
            )
    cost = {who: warm[who] / sizes[who] for who in functions}
    return [
        label(name),
        f"{cost['jaxdet'] / 2 * 1e9:,.0f}",
        *(f"{cost[who] / cost['jaxdet']:.1f}" if who in cost else "-" for who in _BASELINES),
        f"{cost['jaxdet'] / cost['floor']:.1f}",
        f"{extra['jaxdet']:.1f}",
    ]
