"""`simulate` against NumPy and Numba on the same detectors, and against its own random words."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdet as jd
from experiments.benchmarks import setting as s
from experiments.benchmarks import with_numba, with_numpy
from experiments.benchmarks.timing import medians

# Name: the baselines' function, our trials, and the random words of a trial under both hypotheses.
WORK = {
    "LRT": ("equal", 3 * 10**7, 6),
    "LMPT": ("equal", 3 * 10**7, 6),
    "LMPTRS": ("equal", 3 * 10**7, 8),
    "GLRT": ("equal", 4 * 10**6, 6),
    "GLRTRS": ("equal", 4 * 10**6, 8),
    "EfficientScore": ("equal", 10**7, 8),
    "unequal": ("unequal", 10**6, s.N_SENSORS),
    "ELMPTRS": ("enhanced", 10**4, s.ROUNDS * s.N_SENSORS // 2),
}


def experiment(name, n_sensors=s.N_SENSORS):
    """The detector, the scenario and the number of rounds."""
    noise_var = np.linspace(*s.NOISE_VARS[[0, -1]], n_sensors) if name == "unequal" else 1.0
    references = s.tables(name).references * n_sensors // s.N_SENSORS
    network = jd.Network(
        s.EDGES, n_sensors, n_reference=references, signal_var=s.SNR, noise_var=noise_var
    )
    if name == "ELMPTRS":
        attack = jd.FlipAttack(s.FRACTION, s.FILTER_FLIP_PROB)
        scenario = jd.Scenario(network, s.SPARSITY, attack, placement="exact")
        return jd.ELMPTRS(s.PFA, fraction=s.FRACTION, tolerance=s.TOLERANCE), scenario, s.ROUNDS
    attack = jd.FlipAttack(s.FRACTION, s.FLIP_PROB)
    settings = {"sparsity": s.SPARSITY, "attack": attack} if name == "LRT" else {}
    detector = getattr(jd, "LMPTRS" if name == "unequal" else name)(s.PFA, **settings)
    return detector, jd.Scenario(network, s.SPARSITY, attack), None


def ours(detector, scenario, rounds, trials):
    """The alarms under both hypotheses in the last round."""
    result = jd.simulate(jax.random.key(0), detector, scenario, trials=trials, rounds=rounds)
    return np.array([result.false_alarms.ravel()[-1], result.detections.ravel()[-1]])


@partial(jax.jit, static_argnums=1, compiler_options={"xla_cpu_prefer_vector_width": 512})
def _random_words(blocks, size):
    def block(index, bits):
        key = jax.random.fold_in(jax.random.key(0, impl="philox4x32"), index)
        return bits ^ jax.random.bits(key, (size,), jnp.uint32)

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
    functions = {
        "jaxdet": partial(ours, *experiment(name), trials),
        "NumPy": partial(getattr(with_numpy, kind), name, tables, sizes["NumPy"], rng),
        "Numba": partial(getattr(with_numba, kind), name, tables, sizes["Numba"], rng),
        "floor": partial(floor, words * trials),
    }
    warm, extra, alarms = medians(functions, repeats)
    rates = alarms["jaxdet"] / trials
    for other in ("NumPy", "Numba"):
        error = np.sqrt(rates * (1 - rates) * (1 / trials + 1 / sizes[other]))
        if (abs(alarms[other] / sizes[other] - rates) > 4.5 * error).any():
            raise SystemExit(
                f"{name}: {other} gives {alarms[other] / sizes[other]}, and we {rates}"
            )
    cost = {who: warm[who] / sizes[who] for who in sizes}
    label = {"unequal": "LMPTRS, unequal sensors", "ELMPTRS": "ELMPTRS, 100 rounds"}.get(name, name)
    return [
        label,
        f"{cost['jaxdet'] / 2 * 1e9:,.0f}",
        *(f"{cost[other] / cost['jaxdet']:.1f}" for other in ("NumPy", "Numba")),
        f"{cost['jaxdet'] / cost['floor']:.1f}",
        f"{extra['jaxdet']:.1f}",
    ]
