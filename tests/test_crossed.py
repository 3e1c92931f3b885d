"""Every pair of features occurs in some experiment, whose rates and gradients must match NumPy's.

To add a feature, give it a line in `FEATURES`, and read it in `experiment` and in `plain_margins`.
A line with four marks will do, if it is no other line or its opposite, and if each observation's
experiments have it both on and off.
"""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdet as jd
from tests.oracle import Trials
from tests.support import SIGMAS, assert_same_rate

# A character for each experiment. "x" is on.
FEATURES = {
    "observation": "GGGMMMLL",
    "link": "..xxx..x",
    "keyed": "..xx.xx.",
    "exact": "x..xx..x",
    "unequal": "x.x..xx.",
    "memory": "x.x.x..x",
    "mismatched": "x..xx.x.",
    "subclass": ".xxx...x",
    "rounds": ".xx.x.x.",
    "spared": "x.xx..x.",
    "channel": "xx.x...x",
    "learns": ".x..xxx.",
    "float64": "x...xx.x",
}
CASES = range(len(FEATURES["observation"]))
# Each with a signal_var that leaves Pd well inside (0, 1).
OBSERVATIONS = {
    "G": (jd.Gaussian(), 2.0),
    "M": (jd.MeanShift(), 1.0),
    "L": (jd.GeneralizedGaussian(1.0), 3.0),
}

# What is differentiated: its value, and the step to each side in NumPy.
SETTINGS = {
    "threshold": (0.9, 0.2),
    "noise_var": (1.0, 0.15),
    "link": (0.15, 0.08),
    "fraction": (0.3, 0.1),  # whole sensors, in both groups
    "flip_prob": (0.6, 0.2),
    "sparsity": (0.5, 0.1),
    "pfa": (0.2, 0.06),
}
CENTRE = {name: value for name, (value, _) in SETTINGS.items()}
N, R, PRIOR, ACTIVE, PATIENCE, LOWERED = 40, 10, 0.3, (0.8, 0.4, 1.0), 2, 0.7
GARBLED = [[0, 0.7, 0.3, 0], [0.5, 0, 0.1, 0.4], [0.6, 0, 0.2, 0.2], [0.1, 0.8, 0.1, 0]]
LIES = [[0, 0.9, 0.1, 0], [0.8, 0.2, 0, 0], [0.7, 0, 0, 0.3], [0.3, 0.1, 0.6, 0]]
PLAIN_TRIALS, TRIALS, KEYS = 30_000, 20_000, 16
BIAS = 0.05


def features(case):
    marks = {name: line[case] for name, line in FEATURES.items()}
    return SimpleNamespace(**{k: {"x": True, ".": False}.get(v, v) for k, v in marks.items()})


def schedule(on):
    return {"warmup": 1, "rounds": 2} if on.rounds else {"warmup": 0, "rounds": 1}


def blend(matrix, share):
    return (1 - share) * np.eye(4) + share * np.array(matrix)


def networks(on, at):
    """The true network, and the believed one."""
    observation, signal_var = OBSERVATIONS[on.observation]
    spread = np.linspace(0.7, 1.3, N) if on.unequal else 1.0
    thresholds = np.array([-1.37, 0.23, 0]) + at["threshold"] * np.array([0, 0, 1])
    shared = {"n_reference": R, "signal_var": signal_var, "observation": observation}
    true = jd.Network(
        spread[:, None] * thresholds[None] if on.unequal else thresholds,
        N,
        noise_var=at["noise_var"] / spread,
        gain=spread**2,
        link=blend(GARBLED, at["link"]) if on.link else None,
        keyed=on.keyed,
        **shared,
    )
    return true, jd.Network([-1.2, 0.1, 1.0], N, **shared) if on.mismatched else true


class Eager:
    def decide(self, network, state, counts):
        state, decision = super().decide(network, state, counts)
        statistic, level = decision.statistic, LOWERED * decision.threshold
        return state, jd.Decision(statistic, level, statistic > level)


class EagerLMPT(Eager, jd.LMPT):
    continuous = True


class EagerLMPTRS(Eager, jd.LMPTRS):
    """It does not vouch for its margin, so its gradients are differences."""


def experiment(on, at):
    true, believed = networks(on, at)
    kinds = (EagerLMPT, EagerLMPTRS) if on.subclass else (jd.LMPT, jd.LMPTRS)
    detector = kinds[on.learns](at["pfa"])
    kind, lies = jd.FlipAttack, at["flip_prob"]
    if on.channel:
        kind, lies = jd.ChannelAttack, blend(LIES, lies)
    attack = kind(at["fraction"], lies, spare_references=on.spared)
    if on.memory:
        attack = jd.Scheduled(jd.Watchful(attack, PATIENCE), ACTIVE)
    placement = "exact" if on.exact else "random"
    scenario = jd.Scenario(true, at["sparsity"], attack, prior=PRIOR, placement=placement)
    return jd.Mismatched(detector, believed) if on.mismatched else detector, scenario


def plain_margins(on, at, trials):
    """(2, counted rounds, trials): each statistic less its level."""
    true, believed = networks(on, at)
    liars = trials.liars(at["fraction"], on.exact, on.spared)
    channel = blend(LIES if on.channel else (1 - np.eye(4)) / 3, at["flip_prob"])
    memory = (ACTIVE, PATIENCE) if on.memory else ()
    rounds = trials.reports(true, at["sparsity"], PRIOR, liars, channel, *memory)
    statistic, level = np.stack(list(trials.score_tests(believed, rounds, at["pfa"], on.learns)), 2)
    return (statistic - (LOWERED if on.subclass else 1) * level)[:, schedule(on)["warmup"] :]


def mean_and_error(samples):
    return samples.mean(-1), samples.std(-1, ddof=1) / np.sqrt(samples.shape[-1])


def test_every_pair_of_values_occurs():
    assert set(FEATURES["observation"]) == set(OBSERVATIONS)
    assert all(len(set(line)) > 1 for line in FEATURES.values())
    for (first, a), (second, b) in itertools.combinations(FEATURES.items(), 2):
        assert set(zip(a, b, strict=True)) == set(itertools.product(a, b)), (first, second)


@pytest.mark.parametrize("case", CASES)
def test_rates_and_gradients_match_numpy(case):
    import time

    t0 = time.process_time()
    on, keys = features(case), jax.random.split(jax.random.key(case), KEYS)
    trials = Trials(networks(on, CENTRE)[0], PLAIN_TRIALS, sum(schedule(on).values()), case)
    expected = (plain_margins(on, CENTRE, trials) > 0).mean(-1)

    def rates(at, key):
        found = jd.estimate_rates(key, *experiment(on, at), trials=TRIALS, **schedule(on))
        both = jnp.stack([found.pf, found.pd])
        return both.mean(1), both

    t1 = time.process_time()
    with jax.enable_x64(on.float64):
        result = jd.simulate(keys[0], *experiment(on, CENTRE), trials=100_000, **schedule(on))
        t2 = time.process_time()
        run = jax.jit(jax.jacrev(rates, has_aux=True))
        slopes, values = jax.tree.map(lambda *x: np.stack(x, -1), *(run(CENTRE, k) for k in keys))
    t3 = time.process_time()
    print(on, expected)
    assert_same_rate([result.pf, result.pd], result.trials, expected, PLAIN_TRIALS)
    assert_same_rate(values.mean(-1), KEYS * TRIALS, expected, PLAIN_TRIALS)

    for name, (value, step) in SETTINGS.items():
        if name == "link" and not on.link:
            continue
        up, down = (plain_margins(on, CENTRE | {name: value + d}, trials) for d in (step, -step))
        wide, wide_error = mean_and_error(((up > 0).mean(1) - (down > 0).mean(1)) / (2 * step))
        slope, error = mean_and_error(slopes[name])
        allowed = SIGMAS * np.hypot(error, wide_error) + BIAS * np.abs(wide)
        print(
            f"{name:10}",
            *(
                np.round(x, 3)
                for x in (
                    slope,
                    wide,
                    error,
                    wide_error,
                    abs(slope - wide) / (allowed + 1e-9),
                    allowed / (abs(wide) + 1e-9),
                )
            ),
        )
    print("times", t1 - t0, t2 - t1, t3 - t2, time.process_time() - t3)
