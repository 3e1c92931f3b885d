"""The model and the paper's detectors in plain float64 NumPy, sensor by sensor.

It shares no code with the package: readings are drawn and quantized, slopes are finite differences,
and the sparsity is found on a grid.
"""

import itertools

import numpy as np
from scipy import optimize, stats
from scipy.special import gammainc, logsumexp, ndtr, ndtri, softmax

# Each law is of a reading in noise deviations, and has the name of the observation that it checks.


class Gaussian:
    def __init__(self, observation):
        self.observation = observation

    def cdf(self, z, p, snr):
        return ndtr(z / np.sqrt(1 + p * snr))

    def draw(self, rng, shape, p, snr):
        return self.reading(rng.normal(size=shape), p, snr)

    def reading(self, noise, p, snr):
        return noise * np.sqrt(1 + p * snr)


class GeneralizedGaussian(Gaussian):
    def __init__(self, observation):
        self.law = stats.gennorm(float(observation.shape))

    def cdf(self, z, p, snr):
        return self.law.cdf(z * self.law.std() / np.sqrt(1 + p * snr))

    def draw(self, rng, shape, p, snr):
        return self.reading(self.law.rvs(shape, rng) / self.law.std(), p, snr)


class MeanShift(Gaussian):
    def cdf(self, z, p, snr):
        return ndtr(z - p * np.sqrt(snr))

    def reading(self, noise, p, snr):
        return noise + p * np.sqrt(snr)


class Impulsive:
    def __init__(self, observation):
        self.rate, ratio = float(observation.rate), float(observation.ratio)
        self.calm, self.burst = np.array([1, ratio]) / (1 - self.rate + self.rate * ratio)

    def cdf(self, z, p, snr):
        calm, burst = (ndtr(z / np.sqrt(v + p * snr)) for v in (self.calm, self.burst))
        return (1 - self.rate) * calm + self.rate * burst

    def draw(self, rng, shape, p, snr):
        variance = np.where(rng.random(shape) < self.rate, self.burst, self.calm)
        return rng.normal(0, np.sqrt(variance)) + rng.normal(size=shape) * np.sqrt(p * snr)


class Energy:
    def __init__(self, observation):
        self.u, self.signal = observation.samples, observation.signal

    def cdf(self, z, p, snr):
        """Gamma(u + J), summed over J. The masses of J are polynomials, so p may be below 0."""
        u, (z, g) = self.u, np.broadcast_arrays(z, p * snr)
        level, mean = np.maximum(u + z * u**0.5, 0), u * g
        if self.signal == "gaussian":
            return gammainc(u, level / (1 + g))
        steady, total = self.signal == "steady", 0
        mass = np.exp(-mean) if steady else 1 / (1 + mean)
        for j in range(int(level.max() + 10 * level.max() ** 0.5) + 30):
            total = total + mass * gammainc(u + j, level)
            mass = mass * mean / (j + 1 if steady else 1 + mean)
        return total

    def reading(self, noise, p, snr):
        assert self.signal == "gaussian"  # the one that only scales the energy
        return (noise + self.u**0.5) * (1 + p * snr) - self.u**0.5

    def draw(self, rng, shape, p, snr):
        def circular(n):
            return (rng.normal(size=(*shape, n)) + 1j * rng.normal(size=(*shape, n))) / 2**0.5

        wave = circular(self.u) if self.signal == "gaussian" else np.exp(1j * np.arange(self.u))
        fading = circular(1) if self.signal == "rayleigh" else 1
        samples = circular(self.u) + np.sqrt(np.asarray(p * snr))[..., None] * fading * wave
        return ((np.abs(samples) ** 2).sum(-1) - self.u) / self.u**0.5


LAWS = {law.__name__: law for law in (Gaussian, GeneralizedGaussian, MeanShift, Impulsive, Energy)}


def through(rng, channel, words):
    """Each word sent through a row-stochastic matrix, or its sensor's. A missing one stays so."""
    cuts = np.cumsum(channel, axis=-1)[..., :-1]
    cuts = cuts[words] if cuts.ndim == 2 else cuts[np.arange(len(cuts)), words]
    return np.where(words < 0, -1, (rng.random(words.shape)[..., None] > cuts).sum(-1))


class Plain:
    def __init__(self, network):
        self.n, self.r, self.k = network.n_sensors, network.n_reference, network.n_words
        self.folded = network.folded
        self.noise = np.broadcast_to(np.float64(network.noise_var), self.n)
        self.power = np.broadcast_to(float(network.signal_var) * np.float64(network.gain), self.n)
        self.edges = np.broadcast_to(np.float64(network.thresholds), (self.n, self.k - 1)).copy()
        self.law = LAWS[type(network.observation).__name__](network.observation)
        self.linked = network.link is not None
        self.link = np.float64(network.link) if self.linked else np.eye(self.k)
        self.loss = np.broadcast_to(np.float64(network.loss), self.n)
        for i in range(self.r):
            top = min(self.edges[i, 0], 0) - float(network.reference_offset) * self.noise[i] ** 0.5
            self.edges[i] += top - self.edges[i, -1]

    def pmf(self, p, x=0.0):
        """(..., M, K), for `p` and `x` of shape (...)."""
        p, x = np.asarray(p)[..., None, None], np.asarray(x)[..., None, None]
        sent = self.flipped(self.honest(p), x)
        if self.link.ndim == 2:
            return sent @ self.link
        return np.einsum("...ij,ijk->...ik", sent, self.link[self.r :])

    def honest(self, p):
        """The ordinary sensors' pmfs before the attack and the link."""
        z, snr = self.edges / np.sqrt(self.noise)[:, None], (self.power / self.noise)[:, None]
        cdf = self.law.cdf(z, p, snr)
        if self.folded:
            cdf = np.maximum(cdf - self.law.cdf(-z, p, snr), 0)
        return np.diff(cdf, prepend=0, append=1)[..., self.r :, :]

    def flipped(self, pmf, x):
        return pmf * (1 - x) + (1 - pmf) * x / (self.k - 1)

    def slope(self, x=0.0):
        return (self.pmf(1e-6, x) - self.pmf(-1e-6, x)) / 2e-6

    def information(self, x=0.0):
        return (self.slope(x) ** 2 / self.pmf(0.0, x)).sum()

    def deviation(self, x):
        """The chance that a reference's report arrives as another word than the top one."""
        link = self.link
        if link.ndim == 3:  # the mean over the references' reports that arrive
            link = np.average(link[: self.r], 0, 1 - self.loss[: self.r]) if self.r else link[0]
        return 1 - (1 - x) * link[-1, -1] - x * link[:-1, -1].mean()

    def flip_rate(self, references):
        """x^, from (trials, T, R, K) indicators."""
        share = references[..., :-1].sum((1, 2, 3)) / np.maximum(references.sum((1, 2, 3)), 1)
        return np.clip((share - self.deviation(0)) / (self.deviation(1) - self.deviation(0)), 0, 1)

    def quantize(self, readings):
        return ((np.abs(readings) if self.folded else readings)[..., None] > self.edges).sum(-1)

    def liars(self, rng, trials, fraction, placement):
        if placement == "random":
            return rng.random((trials, self.n)) < fraction
        groups = [np.arange(n) < round(fraction * n) for n in (self.r, self.n - self.r)]
        return np.hstack([rng.permuted(np.tile(g, (trials, 1)), axis=1) for g in groups])

    def words(self, rng, p, shape):
        levels = self.law.draw(rng, shape, p, self.power / self.noise)
        return self.quantize(levels * np.sqrt(self.noise))

    def flip(self, rng, words, flip_prob):
        flips = rng.random(words.shape) < flip_prob
        return np.where(flips, (words + rng.integers(1, self.k, words.shape)) % self.k, words)

    def deliver(self, rng, words):
        words = through(rng, self.link, words) if self.linked else words
        return (
            np.where(rng.random(words.shape) < self.loss, -1, words) if self.loss.any() else words
        )

    def reports(self, rng, p, liars, flip_prob):
        words = self.words(rng, p, liars.shape)
        return self.deliver(rng, np.where(liars, self.flip(rng, words, flip_prob), words))

    def decide(self, name, pfa, history, truth, grid=51):
        """The statistic, threshold and flags for the last round of (trials, T, N) reports."""
        seen = history[..., None] == np.arange(self.k)
        references, past = seen[:, :, : self.r], seen[:, :, self.r :].sum(1)
        now, x = seen[:, -1, self.r :], np.zeros(len(history))
        flagged = np.zeros(now.shape[:2], bool)
        if name == "LRT":
            x += truth["x"]
        if name.endswith("RS"):
            x = self.flip_rate(references)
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
            weights = self.slope(x) / null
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

    def efficient_terms(self, x, heard, references):
        """The scores in (p, x) of the heard sensors' words, and their information matrix."""
        null = self.pmf(0.0, x)[heard]
        slopes = np.stack([self.slope(x), self.pmf(0.0, 1.0) - self.pmf(0.0, 0.0)])[:, heard]
        information = np.einsum("aik,bik->ab", slopes / null, slopes)
        d, rise = self.deviation(x), self.deviation(1) - self.deviation(0)
        information[1, 1] += references * rise**2 / (d * (1 - d))
        return slopes / null, information

    def efficient_score(self, reports):
        """EfficientScore's statistic and flip rate, for (N,) reports."""
        references, seen = reports[: self.r], reports[self.r :, None] == np.arange(self.k)
        total, heard = (references >= 0).sum(), seen.any(1)
        deviant = total - (references == self.k - 1).sum()

        def likelihood(x):
            ordinary = np.log(self.pmf(0.0, x))[seen].sum()
            return ordinary + stats.binom.logpmf(deviant, total, self.deviation(x))

        x = optimize.fminbound(lambda x: -likelihood(x), 0, 1, xtol=1e-10)
        scores, ((i_pp, i_px), (_, i_xx)) = self.efficient_terms(x, heard, total)
        s_p, s_x = (
            scores[0][seen[heard]].sum(),
            (likelihood(x + 1e-6) - likelihood(x - 1e-6)) / 2e-6,
        )
        return (s_p - i_px / i_xx * s_x) / np.sqrt(i_pp - i_px**2 / i_xx), x

    def reputation(self, pfa, history):
        """Reputation's last statistic, threshold and ordinary sensors' posteriors, for (T, N)."""
        seen = history[..., None] == np.arange(self.k)
        past, now = seen[:-1, self.r :].sum(0), seen[-1, self.r :]
        x, latest = (self.flip_rate(s[None, :, : self.r])[0] for s in (seen[:-1], seen))
        p = self.best_sparsity(past[None], x, 2001)[0]
        flip_probs = x + (1 - x) * (np.arange(2000) + 0.5) / 2000
        shares = np.stack([1 - x / flip_probs, x / flip_probs])[..., None]
        both = (past * np.log(self.pmf(p, np.stack([0 * flip_probs, flip_probs])))).sum(-1)
        either = logsumexp(both, axis=0, b=shares)
        lying = softmax(either.sum(1))[:, None] * shares[1] * np.exp(both[1] - either)
        rates = np.clip(flip_probs @ lying + latest - x, 0, 1)[:, None]
        null = (1 - rates) * self.pmf(0.0, 0.0) + rates * self.pmf(0.0, 1.0)
        weights = ((1 - rates) * self.slope(0.0) + rates * self.slope(1.0)) / null
        variance = (null * weights**2)[now.any(1)].sum()
        return weights[now].sum(), -ndtri(pfa) * np.sqrt(variance), lying.sum(0)

    def rates_by_round(self, fires, lies, scenario, present, trials, seed=0):
        """(2, T): Pf and Pd in each round, after a past in which the signal had these chances.

        `lies(rng, words, liars)` gives the Byzantines' reports from the (trials, t, N) honest words
        so far, and `fires(reports)` the last decision from as many reports.
        """
        rng, p = np.random.default_rng(seed), float(scenario.sparsity)
        liars = self.liars(rng, trials, np.float64(scenario.attack.fraction), scenario.placement)
        past, rates = np.zeros((2, trials, 0, self.n), int), []
        for chance in present:
            futures = []
            for sparsity in (0, p):
                now = self.words(rng, sparsity, liars.shape)
                words = np.hstack([past[0], now[:, None]])
                sent = self.deliver(rng, np.where(liars, lies(rng, words, liars), now))
                futures.append(np.stack([words, np.hstack([past[1], sent[:, None]])]))
            rates.append([fires(reports).mean() for _, reports in futures])
            past = np.where(rng.random((trials, 1, 1)) < chance, futures[1], futures[0])
        return np.transpose(rates)

    def simulate(self, name, pfa, scenario, trials, rounds, seed):
        """Pf and Pd in the last round."""
        rng, p = np.random.default_rng(seed), float(scenario.sparsity)
        fraction, flip_prob = np.float64(scenario.attack.fraction), float(scenario.attack.flip_prob)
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


class Trials:
    """Whole trials on random numbers that are drawn once, so that nearby settings share them.

    Arrays are (rounds, trials, N). Each word of a keyed network goes through a real permutation.
    A fraction, a link and a loss may each be given for each sensor.
    """

    def __init__(self, network, trials, rounds, seed):
        rng, plain = np.random.default_rng(seed), Plain(network)
        shape = rounds, trials, plain.n
        self.noise = plain.law.draw(rng, shape, 0, 0).astype(np.float32)
        self.lie, self.garble = rng.random((2, *shape), np.float32)
        self.signal, self.awake = rng.random((2, rounds, trials, 1))
        self.lots = rng.random(shape[1:])
        groups = np.split(self.lots, [plain.r], axis=1)
        self.ranks = [group.argsort(1).argsort(1) for group in groups]
        orders = itertools.permutations(range(plain.k)) if network.keyed else [range(plain.k)]
        self.orders = np.array(list(orders), np.int8)
        self.secrets = plain.k * rng.integers(len(self.orders), size=shape)
        self.fade, self.keep = rng.random(shape, np.float32), rng.random((rounds, trials, 1))

    def liars(self, fraction, exact, spared):
        liars = self.lots < fraction
        if exact:
            liars = np.hstack([rank < round(fraction * rank.shape[1]) for rank in self.ranks])
        liars[:, : self.ranks[0].shape[1]] &= not spared
        return liars

    def hypotheses(self, prior, persistence=0):
        """(rounds, trials, 1): a chain, run forwards."""
        present = self.signal < prior
        for t in range(1, len(present)):
            present[t] = np.where(self.keep[t] < persistence, present[t - 1], present[t])
        return present

    def given(self, prior, persistence):
        """(2, rounds, trials): by Bayes's rule, each past's weight given the round's hypothesis."""
        last = self.hypotheses(prior, persistence)[:-1, :, 0]
        there = persistence * last + (1 - persistence) * prior
        weights = np.stack([(1 - there) / (1 - prior), there / prior])
        return np.pad(weights, ((0, 0), (1, 0), (0, 0)), constant_values=1)

    def reports(self, network, p, prior, liars, channel, active=(1,), patience=np.inf, held=0):
        """For each round: its reports without the signal, with it, and as they came to pass.

        Liars use the channel in a round with the chance `active`, except for those whose last
        `patience` words were all the top one. `held` is the persistence.
        """
        plain, run = Plain(network), np.zeros(liars.shape, np.int8)
        encode, decode = self.orders.ravel(), self.orders.argsort(1).astype(np.int8).ravel()
        edges = np.float32(plain.edges.T / np.sqrt(plain.noise))
        for t, secret in enumerate(self.secrets):
            awake, futures = self.awake[t] < active[min(t, len(active) - 1)], []
            for sparsity in (0, p):
                readings = plain.law.reading(self.noise[t], sparsity, plain.power / plain.noise)
                words = encode[secret + sum((readings > edge).view(np.int8) for edge in edges)]
                longer = (run + 1) * (words == plain.k - 1)
                lying = liars & awake & (longer < patience)
                words[lying] = self.sent(channel, words[lying], self.lie[t][lying])
                if plain.linked:
                    words = self.sent(plain.link, words, self.garble[t])
                arrived = np.where(self.fade[t] < plain.loss, np.int8(-1), decode[secret + words])
                futures.append(np.stack([arrived, longer]))
            reports, run = np.where(self.hypotheses(prior, held)[t], futures[1], futures[0])
            yield futures[0][0], futures[1][0], reports

    @staticmethod
    def sent(channel, words, uniforms):
        if np.ndim(channel) == 3:  # each sensor has its own rows
            n, k, _ = channel.shape
            channel, words = channel.reshape(-1, k), words + k * np.arange(n)
        cuts = np.float32(np.cumsum(channel, axis=1).T[:-1])
        return sum((uniforms > cut.take(words)).view(np.int8) for cut in cuts)

    def score_tests(self, believed, rounds, pfa, learns, carried=0):
        """For each of `reports`' rounds: LMPT's statistic and level, or LMPTRS's if it `learns`.

        The share `carried` of the last round's statistic is added.
        """
        plain, tally, last = Plain(believed), 0, 0
        if believed.keyed:
            plain.link = np.mean([plain.link[..., o[:, None], o] for o in self.orders], 0)

        def counted(reports):
            """(2, trials): the references that are deviant, and those that arrive."""
            own = reports[:, : plain.r]
            return np.stack([(own >= 0) & (own != plain.k - 1), own >= 0]).sum(-1)

        def test(reports):
            deviant, heard = tally + counted(reports)
            shares, row = np.unique(learns * deviant / np.maximum(heard, 1), return_inverse=True)
            x = (shares - plain.deviation(0)) / (plain.deviation(1) - plain.deviation(0))
            x, words = np.clip(x, 0, 1), reports[:, plain.r :]
            weights = plain.slope(x) / plain.pmf(0.0, x)
            terms = weights[row[:, None], np.arange(plain.n - plain.r), words]
            variances, arrived = (weights * plain.slope(x)).sum(-1)[row], words >= 0
            return (arrived * terms).sum(1), -ndtri(pfa) * np.sqrt((arrived * variances).sum(1))

        for *futures, past in rounds:
            statistics, levels = np.swapaxes([test(reports) for reports in futures], 0, 1)
            yield statistics + last, levels
            last = carried and carried * test(past)[0]
            tally += counted(past)
