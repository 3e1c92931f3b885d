"""Every pair of features occurs in some experiment, whose rates and gradients must match NumPy's.

To add a feature, give it a line in `FEATURES` that passes the first test, and read it in
`experiment` and in `plain_alarms`.
"""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdet as jd
from tests.oracle import Trials
from tests.support import SIGMAS, assert_rate, quick_jit

# A character for each experiment. "." is off, and "x" is on.
FEATURES = {
    "observation": "GGGMMMLLLEEE",
    "link": "ox.x.o.xoox.",  # o: each sensor has its own
    "liars": "nreenrrneren",  # random, exact, or a fraction for each sensor
    "rounds": "px.px.p.xp.x",  # p: with persistence
    "loss": "x...x.x...xx",
    "keyed": "xx..x...xxx.",
    "unequal": "xx..xxx...x.",
    "memory": ".x.x..xx.x..",
    "mismatched": "..xx.xx..x.x",
    "subclass": ".xxx.xx....x",
    "spared": "..xx.xx...xx",
    "channel": ".xx.x..x.x..",
    "learns": "..xx.x.x.x.x",
    "float64": ".xx.x.x..xx.",
}
CASES = range(len(FEATURES["observation"]))
# Each with a signal_var that leaves Pd well inside (0, 1).
OBSERVATIONS = {
    "G": (jd.Gaussian(), 2.0),
    "M": (jd.MeanShift(), 1.0),
    "L": (jd.GeneralizedGaussian(1.0), 3.0),
    "E": (jd.Energy(4, "gaussian"), 0.5),
}

# What is differentiated: its value, and the step to each side in NumPy.
SETTINGS = {
    "threshold": (0.9, 0.05),  # equal sensors' rates ripple in it, which a wider step smooths out
    "noise_var": (1.0, 0.15),
    "link": (0.15, 0.08),
    "fraction": (0.3, 0.1),  # whole sensors, in both groups
    "flip_prob": (0.6, 0.2),
    "sparsity": (0.5, 0.1),
    "pfa": (0.2, 0.06),
    "loss": (0.2, 0.12),
    "persistence": (0.6, 0.35),
}
CENTRE = {name: value for name, (value, _) in SETTINGS.items()}
N, R, PRIOR, ACTIVE, PATIENCE, LOWERED, CARRIED = 40, 10, 0.3, (0.8, 0.4, 1.0), 2, 0.7, 0.8
GARBLED = [[0, 0.7, 0.3, 0], [0.5, 0, 0.1, 0.4], [0.6, 0, 0.2, 0.2], [0.1, 0.8, 0.1, 0]]
LIES = [[0, 0.9, 0.1, 0], [0.8, 0.2, 0, 0], [0.7, 0, 0, 0.3], [0.3, 0.1, 0.6, 0]]
PLAIN_TRIALS, TRIALS, KEYS = 20_000, 16_000, 8
BIAS = 0.05
MIXTURE = (1.0, 0.6)  # of Pf and Pd, so that one way back tests both


def features(case):
    marks = {name: line[case] for name, line in FEATURES.items()}
    return SimpleNamespace(**{k: {"x": True, ".": False}.get(v, v) for k, v in marks.items()})


def schedule(on):
    return {"warmup": 1, "rounds": 2} if on.rounds else {"warmup": 0, "rounds": 1}


def blend(matrix, share):
    return (1 - share) * np.eye(4) + share * np.array(matrix)


def networks(on, at, n, r):
    """The true network, and the believed one."""
    observation, signal_var = OBSERVATIONS[on.observation]
    uneven = np.linspace(0.7, 1.3, n)
    spread, link = uneven if on.unequal else 1.0, blend(GARBLED, at["link"]) if on.link else None
    if on.link == "o":
        link = np.eye(4)[None] + uneven[:, None, None] * (link - np.eye(4))[None]
    thresholds = np.array([-1.1, 0.23, 0]) + at["threshold"] * np.array([0, 0, 1])
    shared = {"n_reference": r, "signal_var": signal_var, "observation": observation}
    true = jd.Network(
        spread[:, None] * thresholds[None] if on.unequal else thresholds,
        n,
        noise_var=at["noise_var"] / spread,
        gain=spread**2,
        link=link,
        keyed=on.keyed,
        **shared | ({"loss": at["loss"] * spread} if on.loss else {}),
    )
    return true, jd.Network([-1.2, 0.1, 1.0], n, **shared) if on.mismatched else true


def fraction(on, at, n):
    return at["fraction"] * np.linspace(0, 2, n) if on.liars == "n" else at["fraction"]


class Eager:
    """Lowers the level, and adds a part of the last round's statistic."""

    def init(self, network):
        return super().init(network), jnp.zeros(())

    def decide(self, network, state, counts):
        own, decision = super().decide(network, state[0], counts)
        statistic, level = decision.statistic + CARRIED * state[1], LOWERED * decision.threshold
        return (own, decision.statistic), jd.Decision(statistic, level, statistic > level)


class EagerLMPT(Eager, jd.LMPT):
    continuous = True


class EagerLMPTRS(Eager, jd.LMPTRS):
    """It does not vouch for its margin, so its gradients are differences."""


def experiment(on, at, n=N, r=R):
    true, believed = networks(on, at, n, r)
    kinds = (EagerLMPT, EagerLMPTRS) if on.subclass else (jd.LMPT, jd.LMPTRS)
    detector = kinds[on.learns](at["pfa"])
    kind, lies = jd.FlipAttack, at["flip_prob"]
    if on.channel:
        kind, lies = jd.ChannelAttack, blend(LIES, lies)
    attack = kind(fraction(on, at, n), lies, spare_references=on.spared)
    if on.memory:
        attack = jd.Scheduled(jd.Watchful(attack, PATIENCE), ACTIVE)
    options = {"placement": "exact"} if on.liars == "e" else {}
    options |= {"persistence": at["persistence"]} if on.rounds == "p" else {}
    scenario = jd.Scenario(true, at["sparsity"], attack, prior=PRIOR, **options)
    return jd.Mismatched(detector, believed) if on.mismatched else detector, scenario


def plain_alarms(on, at, trials, n=N, r=R):
    """(2, rounds, trials): each trial's part in the rates."""
    true, believed = networks(on, at, n, r)
    liars = trials.liars(fraction(on, at, n), on.liars == "e", on.spared)
    channel = blend(LIES if on.channel else (1 - np.eye(4)) / 3, at["flip_prob"])
    memory, held = (ACTIVE, PATIENCE) if on.memory else (), at["persistence"] * (on.rounds == "p")
    rounds = trials.reports(true, at["sparsity"], PRIOR, liars, channel, *memory, held=held)
    tests = trials.score_tests(believed, rounds, at["pfa"], on.learns, CARRIED * on.subclass)
    statistic, level = np.stack(list(tests), 2)
    return (statistic > (LOWERED if on.subclass else 1) * level) * trials.given(PRIOR, held)


def mean_and_error(samples):
    return samples.mean(-1), samples.std(-1, ddof=1) / np.sqrt(samples.shape[-1])


def test_every_pair_of_values_occurs():
    assert set(FEATURES["observation"]) == set(OBSERVATIONS)
    assert all(len(set(line)) > 1 for line in FEATURES.values())
    for (first, a), (second, b) in itertools.combinations(FEATURES.items(), 2):
        assert set(zip(a, b, strict=True)) == set(itertools.product(a, b)), (first, second)


@pytest.mark.parametrize("case", CASES)
def test_rates_and_gradients_match_numpy(case):
    on, keys = features(case), jax.random.split(jax.random.key(case), KEYS)
    span = schedule(on)
    # The threshold's short step needs more trials for the same error.
    few, many = (
        Trials(networks(on, CENTRE, N, R)[0], n * PLAIN_TRIALS, sum(span.values()), case)
        for n in (1, 4)
    )

    def plain(at):
        trials = few if at["threshold"] == CENTRE["threshold"] else many
        return plain_alarms(on, at, trials)[:, span["warmup"] :]

    def rates(at, key):
        found = jd.estimate_rates(key, *experiment(on, at), trials=TRIALS, **span)
        both = jnp.stack([found.pf, found.pd])
        return (both.mean(1) * np.array(MIXTURE)).sum(), both

    with jax.enable_x64(on.float64):
        result = jd.simulate(keys[0], *experiment(on, CENTRE), trials=TRIALS * 4, **span)
        run = quick_jit(jax.grad(rates, has_aux=True))
        slopes, values = jax.tree.map(lambda *x: np.stack(x, -1), *(run(CENTRE, k) for k in keys))
    expected, error = mean_and_error(plain(CENTRE))
    for found, n in (([result.pf, result.pd], result.trials), (values.mean(-1), KEYS * TRIALS)):
        allowed = SIGMAS * np.sqrt(error**2 + expected * (1 - expected) / n)
        assert np.all(np.abs(np.array(found) - expected) <= allowed), (found, expected)

    unused = {"link": not on.link, "loss": not on.loss, "persistence": on.rounds != "p"}
    for name, (value, step) in SETTINGS.items():
        if unused.get(name):
            continue
        up, down = (plain(CENTRE | {name: value + d}).mean(1) for d in (step, -step))
        wide, wide_error = mean_and_error(MIXTURE @ (up - down) / (2 * step))
        slope, error = mean_and_error(slopes[name])
        # A wide difference and a smoothed slope each miss some curvature.
        allowed = SIGMAS * np.hypot(error, wide_error) + BIAS * np.abs(wide)
        assert abs(slope - wide) <= allowed, name


@pytest.mark.parametrize("case", CASES)
def test_a_small_networks_exact_rates_match_numpy_or_are_refused(case):
    on, at = features(case), CENTRE | {"fraction": 0.5}
    if on.memory:
        with pytest.raises(ValueError, match="memory of Scheduled"):
            jd.predict(*experiment(on, at, 6, 2), method="exact")
        return
    trials = Trials(networks(on, at, 6, 2)[0], PLAIN_TRIALS, 1, case)
    rates = jd.predict(*experiment(on, at, 6, 2), method="exact")
    assert_rate(plain_alarms(on, at, trials, 6, 2).sum((1, 2)), PLAIN_TRIALS, rates[:2])
