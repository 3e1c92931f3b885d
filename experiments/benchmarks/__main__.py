"""2-bit LMPTRS: `simulate` against vectorised NumPy that draws counts, set-up included."""

import time
from dataclasses import replace

import jax
import numpy as np
from scipy.stats import norm

import jaxdet as jd

TRIALS, CHUNK = 10**7, 10**4


def numpy_pd(edges: np.ndarray) -> float:
    rng, alarms = np.random.default_rng(0), 0
    honest, there = (np.diff(norm.cdf(edges / s), prepend=0, append=1) for s in (1, 1.25**0.5))
    slope = -2.5 * np.diff(edges * norm.pdf(edges), prepend=0, append=0)
    x = np.arange(81)[:, None] / 80
    null = (1 - 4 * x / 3) * honest + x / 3
    weights = (1 - 4 * x / 3) * slope / null
    threshold = norm.isf(0.05) * np.sqrt(200 * (null * weights**2).sum(1))
    for _ in range(TRIALS // CHUNK):
        counts, d = rng.multinomial(200, 0.8 * there + 0.05, CHUNK), rng.binomial(80, 0.15, CHUNK)
        alarms += (np.einsum("tk,tk->t", counts, weights[d]) > threshold[d]).sum()
    return alarms / TRIALS


scenario = replace(jd.paper_scenario(), placement="random")
jd.simulate(jax.random.key(0), jd.LMPTRS(0.05), scenario, trials=1)
start = time.perf_counter()
ours = jd.simulate(jax.random.key(0), jd.LMPTRS(0.05), scenario, trials=TRIALS).pd
middle = time.perf_counter()
theirs = numpy_pd(np.float64(scenario.network.thresholds))
ratio = 2 * (time.perf_counter() - middle) / (middle - start)  # simulate runs both hypotheses
print(f"Pd {ours:.4f} against NumPy's {theirs:.4f}, at {ratio:.1f} times its trials per second")
