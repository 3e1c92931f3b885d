"""Vectorised NumPy in cache-sized chunks. Each function gives the alarms under both hypotheses."""

import numpy as np
from scipy.special import ndtr

from experiments.benchmarks import setting as s

NULL, SLOPE = s.honest(0.0), s.slope(0.0)
DIRECTION = (1 - 4 * NULL) / 3
NEWTON_STEPS = {"sparsity": 2, "flip_rate": 4}  # enough for the decisions to agree


def _chunks(trials, size):
    return (min(size, trials - start) for start in range(0, trials, size))


def _fixed(t, counts, deviant):
    if not t.references:
        return counts @ t.weights[0] > t.thresholds[0]
    return np.einsum("tk,tk->t", counts, t.weights[deviant]) > t.thresholds[deviant]


def _cells(edge_values, last=0.0):
    return np.diff(edge_values, axis=0, prepend=0.0, append=last)


def _glrt(t, counts, deviant):
    x = deviant / s.N_REFERENCE
    contrast = 1 - 4 * x / 3
    heights = (
        np.einsum("tk,tgk->tg", counts, t.log_pmfs[deviant])
        if t.references
        else counts @ t.log_pmfs[0].T
    )
    p, counts = t.grid[heights.argmax(1)], counts.T

    def pmf_at(p):
        z = s.EDGES[:, None] / np.sqrt(1 + s.SNR * p)
        return z, contrast * _cells(ndtr(z), 1.0) + x / 3

    for _ in range(NEWTON_STEPS["sparsity"]):
        z, pmf = pmf_at(p)
        rate, bump = s.SNR / (2 + 2 * s.SNR * p), z * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        first = -contrast * rate * _cells(bump) / pmf
        second = contrast * rate**2 * _cells(bump * (3 - z * z)) / pmf
        p = np.clip(p + (counts * first).sum(0) / (counts * (first**2 - second)).sum(0), 0, 1)
    null = contrast * NULL[:, None] + x / 3
    weights = np.log(pmf_at(p)[1] / null)
    return (p > 0) & ((counts * weights).sum(0) > s.threshold(weights.T, null.T, t.sensors))


def _efficient_score(t, counts, deviant):
    counts, g, null = counts.T, DIRECTION[:, None], NULL[:, None]
    x = (deviant + 0.5) / (t.references + 1)
    for _ in range(NEWTON_STEPS["flip_rate"]):
        score_x = g / (null + x * g)
        first, second = (counts * score_x).sum(0), (counts * score_x**2).sum(0)
        value = x * (1 - x) * first + deviant - t.references * x
        falling = np.maximum(t.references + x * (1 - x) * second - (1 - 2 * x) * first, 1e-9)
        x = np.clip(x + value / falling, 1e-9, np.minimum(2 * x, 0.99))
    pmf, precision = null + x * g, 1 / (x * (1 - x))
    score_p, score_x = (1 - 4 * x / 3) * SLOPE[:, None] / pmf, g / pmf
    i_px, i_xx = (
        t.sensors * (score_p * g).sum(0),
        t.sensors * (score_x * g).sum(0) + t.references * precision,
    )
    s_x = (counts * score_x).sum(0) + (deviant - t.references * x) * precision
    information = t.sensors * (score_p**2 * pmf).sum(0) - i_px**2 / i_xx
    return (counts * score_p).sum(0) - i_px / i_xx * s_x > s.MARGIN * np.sqrt(information)


def equal(name, t, trials, rng):
    """Draws word counts."""
    rule = {"GLRT": _glrt, "GLRTRS": _glrt, "EfficientScore": _efficient_score}.get(name, _fixed)
    alarms = np.zeros(2, int)
    for n in _chunks(trials, 4096):
        for h in (0, 1):
            deviant = rng.binomial(t.references, s.FLIP_RATE, n) if t.references else 0
            alarms[h] += rule(
                t, rng.multinomial(t.sensors, t.pmfs[h], n).astype(float), deviant
            ).sum()
    return alarms


def _words(uniform, cuts):
    return (uniform > cuts[0]).view(np.int8) + (uniform > cuts[1]) + (uniform > cuts[2])


def unequal(name, t, trials, rng):
    """One uniform per sensor, and a table of weights for each number of deviant references."""
    cuts = np.float32(t.pmfs.cumsum(-1)).transpose(0, 2, 1).copy()
    weights, columns = np.float32(t.weights).ravel(), 4 * np.arange(t.sensors)
    alarms = np.zeros(2, int)
    for n in _chunks(trials, 256):
        for h in (0, 1):
            deviant = rng.binomial(t.references, s.FLIP_RATE, n)
            words = _words(rng.random((n, t.sensors), np.float32), cuts[h])
            statistic = weights.take(deviant[:, None] * 4 * t.sensors + columns + words).sum(1)
            alarms[h] += (statistic > t.thresholds[deviant]).sum()
    return alarms


def energy(name, t, trials, rng):
    """One uniform per sensor gives its word or its loss. No sample of the signal is drawn."""
    cuts = np.float32(t.pmfs.cumsum(-1)).transpose(0, 2, 1).copy()
    steps, lowest = np.float32(np.diff(t.weights[0]).T).copy(), t.weights[0, :, 0].sum()
    alarms = np.zeros(2, int)
    for n in _chunks(trials, 256):
        for h in (0, 1):
            uniform = rng.random((n, t.sensors), np.float32)
            rises = ((uniform > cuts[h, j]).astype(np.float32) @ steps[j] for j in range(4))
            alarms[h] += (lowest + sum(rises) > t.thresholds[0]).sum()
    return alarms


def enhanced_cuts():
    """`(hypothesis, lying, word)` cumulative pmfs."""
    pmfs = [[s.flipped(s.honest(p), x) for x in (0, s.FILTER_FLIP_PROB)] for p in (0, s.SPARSITY)]
    return np.cumsum(pmfs, -1)


def enhanced(name, t, trials, rng):
    """E-LMPTRS with exact placement, every round under both hypotheses; the last one's alarms."""
    lying = np.arange(s.N_ORDINARY) < round(s.FRACTION * s.N_ORDINARY)
    cuts = np.float32(enhanced_cuts()[:, lying.astype(int)]).transpose(0, 2, 1).copy()
    null, words = np.float32(NULL)[:, None, None], np.arange(4, dtype=np.int8)[:, None, None]
    alarms = np.zeros((s.ROUNDS, 2), int)
    for n in _chunks(trials, 128):
        history, deviant = np.zeros((4, n, s.N_ORDINARY), np.float32), 0
        for turn in range(1, s.ROUNDS + 1):
            deviant += rng.binomial(round(s.FRACTION * s.N_REFERENCE), s.FILTER_FLIP_PROB, n)
            flip_prob = np.minimum(deviant / (turn * s.N_REFERENCE * s.FRACTION), 1)
            uniform = rng.random((n, s.N_ORDINARY), np.float32)
            seen = [_words(uniform, cuts[h]) == words for h in (0, 1)]
            for h in (0, 1):
                kept = np.abs(history + seen[h] - turn * null).sum(0) <= turn * s.TOLERANCE
                counts = np.count_nonzero(seen[h] & kept, axis=2).T
                size = counts.sum(1)
                x = (np.maximum(s.FRACTION - 1 + size / s.N_ORDINARY, 0) * flip_prob)[:, None]
                pmf = s.flipped(NULL, x)
                weights = (1 - 4 * x / 3) * SLOPE / pmf
                alarms[turn - 1, h] += (
                    (counts * weights).sum(1) > s.threshold(weights, pmf, size)
                ).sum()
            history += np.where(rng.random((n, 1)) < 0.5, seen[1], seen[0])
    return alarms[-1]
