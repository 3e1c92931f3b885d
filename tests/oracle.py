"""The model and the paper's detectors in plain float64 NumPy, sensor by sensor.

It shares no code with the package: readings are drawn and quantized, slopes are finite differences,
and the sparsity is found on a grid.
"""

import numpy as np
from scipy.special import ndtr, ndtri


class Plain:
    def __init__(self, network):
        self.n, self.r, self.k = network.n_sensors, network.n_reference, network.n_words
        self.folded = network.folded
        self.noise = np.broadcast_to(np.float64(network.noise_var), self.n)
        self.power = np.broadcast_to(float(network.signal_var) * np.float64(network.gain), self.n)
        self.edges = np.broadcast_to(np.float64(network.thresholds), (self.n, self.k - 1)).copy()
        for i in range(self.r):
            top = min(self.edges[i, 0], 0) - float(network.reference_offset) * self.noise[i] ** 0.5
            self.edges[i] += top - self.edges[i, -1]

    def pmf(self, p, x=0.0):
        """(..., M, K), for `p` and `x` of shape (...)."""
        p, x = np.asarray(p)[..., None], np.asarray(x)[..., None, None]
        z = self.edges / np.sqrt(self.noise + p * self.power)[..., None]
        cdf = np.maximum(2 * ndtr(z) - 1, 0) if self.folded else ndtr(z)
        honest = np.diff(cdf, prepend=0, append=1)[..., self.r :, :]
        return honest * (1 - x) + (1 - honest) * x / (self.k - 1)

    def quantize(self, readings):
        return ((np.abs(readings) if self.folded else readings)[..., None] > self.edges).sum(-1)

    def liars(self, rng, trials, fraction, placement):
        if placement == "random":
            return rng.random((trials, self.n)) < fraction
        groups = [np.arange(n) < round(fraction * n) for n in (self.r, self.n - self.r)]
        return np.hstack([rng.permuted(np.tile(g, (trials, 1)), axis=1) for g in groups])

    def reports(self, rng, p, liars, flip_prob):
        readings = rng.normal(size=liars.shape) * np.sqrt(self.noise + p * self.power)
        words = self.quantize(readings)
        flips = liars & (rng.random(liars.shape) < flip_prob)
        return np.where(flips, (words + rng.integers(1, self.k, liars.shape)) % self.k, words)

    def decide(self, name, pfa, history, truth, grid=51):
        """The statistic, threshold and flags for the last round of (trials, T, N) reports."""
        seen = history[..., None] == np.arange(self.k)
        references, past = seen[:, :, : self.r], seen[:, :, self.r :].sum(1)
        now, x = seen[:, -1, self.r :], np.zeros(len(history))
        flagged = np.zeros(now.shape[:2], bool)
        if name == "LRT":
            x += truth["x"]
        if name.endswith("RS"):
            x = references[..., :-1].sum((1, 2, 3)) / np.maximum(references.sum((1, 2, 3)), 1)
        if name.startswith("E"):
            heard = past.sum(-1, keepdims=True)
            distance = np.abs(self.pmf(0.0) - past / np.maximum(heard, 1)).sum(-1)
            flagged = (distance > 0.5) & (heard[..., 0] > 0)
            x = np.maximum(0.3 - flagged.sum(1) / (heard > 0).sum((1, 2)), 0) * np.minimum(
                x / 0.3, 1
            )
            now = now & ~flagged[..., None]
        null = self.pmf(0.0, x)
        if "LMPT" in name:
            weights = (self.pmf(1e-6, x) - self.pmf(-1e-6, x)) / 2e-6 / null
        else:
            p = truth["p"] if name == "LRT" else self.best_sparsity(now, x, grid)
            weights = np.log(self.pmf(p, x) / null)
        mean = (null * weights).sum(-1)
        variance = (null * weights**2).sum(-1) - mean**2
        used = now.any(-1)
        threshold = (used * mean).sum(1) - ndtri(pfa) * np.sqrt((used * variance).sum(1))
        return (now * weights).sum((1, 2)), threshold, flagged

    def best_sparsity(self, now, x, points):
        grid = np.linspace(0, 1, points) ** 2
        likelihood = [(now * np.log(self.pmf(p, x))).sum((1, 2)) for p in grid]
        return grid[np.argmax(likelihood, axis=0)]

    def simulate(self, name, pfa, scenario, trials, rounds, seed):
        """Pf and Pd in the last round."""
        rng, p = np.random.default_rng(seed), float(scenario.sparsity)
        fraction, flip_prob = float(scenario.attack.fraction), float(scenario.attack.flip_prob)
        liars = self.liars(rng, trials, fraction, scenario.placement)
        earlier = p * (rng.random((rounds - 1, trials, 1)) < float(scenario.prior))
        past = [self.reports(rng, sparsity, liars, flip_prob) for sparsity in earlier]
        rates = []
        for sparsity in (0, p):
            history = np.stack([*past, self.reports(rng, sparsity, liars, flip_prob)], axis=1)
            truth = {"p": p, "x": fraction * flip_prob}
            statistic, threshold, _ = self.decide(name, pfa, history, truth)
            rates.append(np.mean(statistic > threshold))
        return rates
