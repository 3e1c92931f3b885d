"""Attackers with memory, and a fixed past, against plain NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdet as jd
from tests.oracle import Plain
from tests.outside import LOPSIDED, Hush
from tests.support import assert_rate, assert_same_rate, quick_jit

KEY = jax.random.key(0)
SHIFT = np.roll(np.eye(4), 1, axis=1)  # sends word j as j + 1, so that every lie shows


def network_of(link=LOPSIDED):
    return jd.Network([-1.0, -0.3, 0.3], 16, n_reference=4, observation=jd.MeanShift(), link=link)


class Recent(NamedTuple):
    """Top words in this round and the last, less this round's deviant references."""

    limit: float

    def init(self, network):
        return jnp.zeros(())

    def decide(self, network, before, counts):
        top = counts.words[-1].sum()
        level = top + before - counts.deviant
        return top, jd.Decision(level, self.limit, level > self.limit)


def recent(reports):
    deviant = np.isin(reports[:, -1, :4], [0, 1, 2]).sum(1)
    return (reports[:, -2:, 4:] == 3).sum((1, 2)) - deviant > 6.5


class Withhold(NamedTuple):
    """Keeps the top word to itself."""

    fraction: float

    def init(self, network):
        return ()

    def step(self, key, network, state, words, liars, present):
        return state, jnp.where(words == 3, -1, words)


def flips(rng, words, liars):
    return Plain(network_of()).flip(rng, words[:, -1], 0.8)


def scheduled(lies, active):
    def sometimes(rng, words, liars):
        on = rng.random((len(words), 1)) < active[min(words.shape[1], len(active)) - 1]
        return np.where(on, lies(rng, words, liars), words[:, -1])

    return sometimes


def watchful(lies, patience):
    def sparing(rng, words, liars):
        spared = (words[:, -patience:] == 3).sum(1) == patience
        return np.where(spared, words[:, -1], lies(rng, words, liars))

    return sparing


def hush(rng, words, liars):
    alarmed = ((words[:, -2:] == 3) & liars[:, None]).sum(2) >= 6
    return np.where(alarmed.any(1)[:, None], 1, words[:, -1])


FLIP, ACTIVE = jd.FlipAttack(0.5, 0.8), [0.0, 1.0, 0.4]
ATTACKS = {
    "flips": (FLIP, flips),
    "scheduled": (jd.Scheduled(FLIP, ACTIVE), scheduled(flips, ACTIVE)),
    "watchful": (jd.Watchful(FLIP, patience=2), watchful(flips, 2)),
    "nested": (jd.Scheduled(jd.Watchful(FLIP, 2), ACTIVE), scheduled(watchful(flips, 2), ACTIVE)),
    "withholding": (Withhold(0.5), lambda _, words, __: np.where(words == 3, -1, words)[:, -1]),
    "colluding": (Hush(0.5, 6.0), hush),
}


@pytest.mark.parametrize(
    ("name", "present", "placement"),
    [
        ("flips", [1, 0, 0, 1, 1], "random"),
        ("nested", [0, 1, 1, 0, 0], "exact"),
        ("withholding", None, "random"),
    ],
)
def test_simulated_rates_match_plain_numpy_in_every_round(name, present, placement):
    attack, lies = ATTACKS[name]
    truth, trials = jd.Scenario(network_of(), 0.8, attack, prior=0.3, placement=placement), 20_000
    result = jd.simulate(
        KEY, Recent(6.5), truth, trials=trials, rounds=4, warmup=1, present=present
    )
    plain = Plain(truth.network).rates_by_round(recent, lies, truth, present or [0.3] * 5, trials)
    assert_same_rate([result.pf, result.pd], trials, plain[:, 1:], trials)


def test_sampled_reports_match_plain_numpy():
    (attack, lies), present, trials = ATTACKS["colluding"], np.array([1, 1, 0, 1]), 10_000
    truth = jd.Scenario(network_of(), 0.8, attack)
    sample = quick_jit(jax.vmap(lambda key: jd.sample_reports(key, truth, present)))
    reports = np.asarray(sample(jax.random.split(KEY, trials)))
    plain = Plain(truth.network).rates_by_round(recent, lies, truth, present, trials)
    rates = [recent(reports[:, : t + 1]).mean() for t in range(4)]
    assert_same_rate(rates, trials, plain[present, range(4)], trials)


def shifts(rng, words, liars):
    return (words[:, -1] + 1) % 4


ALL_SHIFT, ON_AND_OFF = jd.ChannelAttack(1.0, SHIFT), [0.0, 1.0, 0.0, 0.0, 1.0]
WORDS = np.random.default_rng(0).choice(4, (12, 16), p=[0.2, 0.2, 0.2, 0.4])


@pytest.mark.parametrize(
    ("attack", "lies"),
    [
        (jd.Scheduled(ALL_SHIFT, ON_AND_OFF), scheduled(shifts, ON_AND_OFF)),
        (jd.Watchful(ALL_SHIFT, 2), watchful(shifts, 2)),
        (Withhold(1.0), ATTACKS["withholding"][1]),
        (Hush(1.0, 6.0), hush),
    ],
    ids=["scheduled", "watchful", "withholding", "colluding"],
)
def test_corrupt_applies_the_attack_and_then_the_link_word_for_word(attack, lies):
    rng, liars = np.random.default_rng(0), np.ones((1, 16), bool)
    sent = np.vstack([lies(rng, WORDS[None, : t + 1], liars) for t in range(12)])
    mirrored = jd.corrupt(KEY, network_of(np.eye(4)[::-1]), attack, WORDS, present=False)
    np.testing.assert_array_equal(mirrored, np.where(sent < 0, -1, 3 - sent))


def test_a_schedule_tosses_one_coin_a_round_for_all_its_sensors():
    words, network = np.zeros((4000, 16), int), network_of(np.eye(4))
    lied = np.asarray(jd.corrupt(KEY, network, jd.Scheduled(ALL_SHIFT, [0.3]), words))
    assert (lied == lied[:, :1]).all()
    assert_rate(lied[:, 0].sum(), 4000, 0.3)


def test_corrupting_in_pieces_is_right_or_refused():
    attack, network = jd.Scheduled(FLIP, [0.0] * 7 + [0.7]), network_of()
    pieces = [jd.corrupt(KEY, network, attack, WORDS[t : t + 6], first_round=t) for t in (0, 6)]
    np.testing.assert_array_equal(np.vstack(pieces), jd.corrupt(KEY, network, attack, WORDS))
    with pytest.raises(ValueError, match="first_round"):
        jd.corrupt(KEY, network, jd.Watchful(FLIP), WORDS, first_round=6)


def test_an_attacker_sees_and_changes_only_its_own_sensors():
    class Census(Withhold):
        def step(self, key, network, state, words, liars, present):
            return state, jnp.full_like(words, ((words >= 0) == liars).all())

    words = np.full((12, 16), 2)
    reports = jd.corrupt(KEY, network_of(np.eye(4)), Census(0.25), words, placement="exact")
    assert np.bincount(np.ravel(reports)).tolist() == [0, 12 * 4, 12 * 12]


CLOSED_FORMS = {
    "gaussian": lambda s: jd.predict(jd.LMPT(0.1), s),
    "exact": lambda s: jd.predict(jd.LMPT(0.1), s, method="exact"),
    "saddlepoint": lambda s: jd.predict(jd.LMPT(0.1), s, method="saddlepoint"),
    "importance": lambda s: jd.simulate(KEY, jd.LMPT(0.1), s, trials=10, method="importance"),
    "roc": lambda s: jd.roc(jd.LMPT(0.1), s, [0.1]),
    "deflection": lambda s: jd.deflection(jd.LMPT(0.1), s),
    "sensors_needed": lambda s: jd.sensors_needed(jd.LMPT(0.1), s, pd=0.9),
    "kl": jd.kl_divergence,
    "chernoff": jd.chernoff_information,
    "pmf": lambda s: jd.report_pmf(s.network, 0.1, s.attack),
    "fisher": lambda s: jd.fisher_information(s.network, s.attack),
    "efficient": lambda s: jd.efficient_information(s.network, s.attack),
    "efficiency": lambda s: jd.efficiency(s.network, s.attack),
    "design": lambda s: jd.optimize_thresholds(KEY, s.network, s.attack),
    "lrt": lambda s: jd.detect(jd.LRT(0.1, sparsity=0.1, attack=s.attack), s.network, WORDS),
    "bayes": lambda s: jd.detect(jd.BayesLRT(sparsity=0.1, attack=s.attack), s.network, WORDS),
}


@pytest.mark.parametrize("form", CLOSED_FORMS)
def test_closed_forms_refuse_an_attacker_with_memory_by_name(form):
    for name in ("scheduled", "watchful", "colluding"):
        attack = ATTACKS[name][0]
        with pytest.raises(ValueError, match=type(attack).__name__):
            CLOSED_FORMS[form](jd.Scenario(network_of(), 0.1, attack))


def test_a_past_of_the_wrong_length_is_refused():
    truth = jd.Scenario(network_of(), 0.1)
    with pytest.raises(ValueError, match="present"):
        jd.simulate(KEY, Recent(6.5), truth, trials=10, rounds=3, warmup=1, present=[0, 1, 0])
