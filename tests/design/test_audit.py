from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.design.plans import TACTICS, Candidates, Plan, Schedule, rows_of
from jaxdet.design.race import Race
from tests.support import SIGMAS, assert_rate, assert_same_rate, make_detector, small_network

KEY = jax.random.key(0)
FORGETFUL = "LRT", "GLRT", "LMPT", "GLRTRS", "LMPTRS", "EfficientScore"  # of each sensor's past


@pytest.mark.parametrize("n_words", [4, 10])
def test_a_traced_plan_sends_the_words_of_its_built_in_attack(n_words):
    network = jd.Network(np.linspace(-1, 1, n_words - 1), 12, n_reference=4)
    random, same = np.random.default_rng(0), np.eye(n_words)
    words, present = random.integers(n_words, size=(9, 12)), random.random(9) < 0.5
    words[:, :5] = n_words - 1
    shifted = rows_of(np.roll(same, 1, 1))
    plans = [
        Plan(shifted, watchful=True, scheduled=Schedule(2, 0.0, 1.0)),
        Plan(rows_of(same[[2, 0]]), informed=True, sparing=True, scheduled=Schedule(7, 1.0, 0.0)),
    ]
    for plan in plans:
        traced, built_in = (
            jd.corrupt(KEY, network, attack, words, present=present)
            for attack in (plan.traced(1.0, 9), plan.built_in(1.0, 9))
        )
        np.testing.assert_array_equal(traced, built_in)
        assert (traced != words).any()


@pytest.mark.parametrize("allowed", [set(), {"scheduled", "informed"}, set(TACTICS)])
@pytest.mark.parametrize("thresholds", [[1.5], [-1.0, 0.0, 1.0, 1.5, 2.0]])
def test_candidates_are_pmfs_and_use_just_the_tactics_allowed(allowed, thresholds):
    scenario = jd.Scenario(jd.Network(thresholds, 20, n_reference=5), 0.05)
    candidates = Candidates(np.random.default_rng(0), scenario, 10, allowed)
    plans = candidates.starts()
    plans += [candidates.near(candidates.near(plan)) for plan in plans]
    assert set().union(*(plan.tactics for plan in plans)) == allowed
    rows = np.concatenate([plan.rows for plan in plans])
    assert rows.min() >= 0
    np.testing.assert_allclose(rows.sum(1), 1)


class Window:
    """A plain object with a step for a margin: it fires on 40 to 42 top words."""

    def init(self, network):
        return ()

    def step(self, network, state, reports):
        fired = jnp.abs((reports == 1).sum() - 41) < 2
        return state, jd.Decision(fired.astype(float), jnp.array(0.5), fired)


def test_the_search_reaches_a_known_optimum_that_is_no_obvious_attack():
    # Everyone lies, so the count is binomial at any rate that they choose.
    scenario = jd.Scenario(jd.Network([1.5], 50), 0.05)
    found = jd.audit(KEY, Window(), scenario, fraction=1.0, tactics=[])
    chances = np.linspace(0, 1, 1001)
    best = np.max(stats.binom.cdf(42, 50, chances) - stats.binom.cdf(39, 50, chances))
    assert 0.9 * best < found.pf < best + SIGMAS * 0.5 / np.sqrt(found.trials)
    sent = float(jd.report_pmf(scenario.network, 0.0, found.pf_attack)[1])
    truth = np.diff(stats.binom.cdf([39, 42], 50, sent))[0]
    assert_rate(round(float(found.pf) * found.trials), found.trials, truth)
    assert found.pd == 0
    assert "lower bound" in str(found)


@pytest.mark.parametrize(
    "name",
    [
        "LRT",
        "GLRT",
        "LMPT",
        "GLRTRS",
        "LMPTRS",
        "EGLRTRS",
        "ELMPTRS",
        "EfficientScore",
        "Reputation",
    ],
)
def test_the_search_does_the_harm_of_the_best_hand_made_channel(name):
    truth, trials = jd.Scenario(small_network(), 0.4, jd.FlipAttack(0.1, 0.5)), 10_000
    detector, same = make_detector(name, 0.1, truth), np.eye(4)
    rounds = 1 if name in FORGETFUL else 12

    def rates(channel):
        attacked = replace(truth, attack=jd.ChannelAttack(0.1, channel))
        found = jd.simulate(KEY, detector, attacked, trials=trials, warmup=rounds - 1)
        return np.array([found.pf, -found.pd])

    found = jd.audit(KEY, detector, truth, fraction=0.1, rounds=rounds, steps=3, tactics=())
    stuck = [same[[word] * 3 + [top]] for word in range(4) for top in (word, 3)]
    honest, by_hand = rates(same), np.max([*map(rates, [*stuck, (1 - same) / 3, same[::-1]])], 0)
    noise = SIGMAS * np.sqrt(2 * abs(by_hand) * (1 - abs(by_hand)) / trials)
    assert np.all(np.array([found.pf, -found.pd]) - honest > 0.9 * (by_hand - honest) - noise)
    assert np.any(by_hand - honest > 2 * noise)


def test_a_sleeper_is_found_against_a_filter_on_unequal_sensors():
    scenario = jd.Scenario(small_network(unequal=True), 0.1, placement="exact")
    detector, trials = jd.ELMPTRS(0.05, fraction=0.1), 4000
    found = jd.audit(KEY, detector, scenario, fraction=0.1, rounds=6, steps=2, trials=trials)
    stuck = jd.ChannelAttack(0.1, np.eye(4)[[3] * 4], spare_references=True)
    again, by_hand = (
        jd.simulate(jax.random.key(1), detector, truth, trials=trials, warmup=5).pf
        for attack in (found.pf_attack, jd.Scheduled(stuck, [0, 0, 0, 0, 0, 1.0]))
        for truth in [replace(scenario, attack=attack)]
    )
    assert_same_rate(found.pf, trials, again, trials)
    assert found.pf > 0.9 * by_hand > 0.2


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("fraction", 1.5),
        ("fraction", [0.1, 0.2]),
        ("rounds", 0),
        ("steps", -1),
        ("trials", 0),
        ("tactics", "informed"),
        ("tactics", None),
        ("tactics", ["psychic"]),
    ],
)
def test_bad_arguments_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        jd.audit(KEY, jd.LMPT(0.05), jd.paper_scenario(), **{"fraction": 0.1, name: value})


def test_a_traced_audit_is_refused():
    with pytest.raises(ValueError, match="estimate_rates"):
        jax.grad(lambda x: jd.audit(KEY, jd.LMPT(0.05), jd.paper_scenario(), fraction=x).pf)(0.1)


KEYED = jd.Scenario(jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True), 0.2)


@pytest.mark.parametrize("fraction", [0.3, 1.0])
def test_no_attack_found_raises_the_pf_of_certified(fraction, monkeypatch):
    monkeypatch.setattr(jax, "pure_callback", None)  # the table must be compiled in
    detector = jd.Certified(0.05)
    found = jd.audit(KEY, detector, KEYED, fraction=fraction, steps=2)
    exact, tampered = jd.guarantee(detector, KEYED), np.arange(41)
    assert found.pf <= 0.05 + SIGMAS * np.sqrt(0.05 * 0.95 / found.trials)
    # Each winner is as bad as the worst rate of tampering, past which thresholds are infinite.
    mixtures = stats.binom.pmf(tampered, 40, np.linspace(0, fraction, 101)[:, None])
    pf, pd = (mixtures @ exact.pf).max(), (mixtures @ exact.pd).min()
    assert_rate(round(float(found.pf) * found.trials), found.trials, pf, accuracy=0.1 * pf)
    assert_rate(round(float(found.pd) * found.trials), found.trials, pd)


def test_the_race_attacks_the_scrambled_words():
    detector, stuck = jd.Certified(0.05), Plan(rows_of(np.eye(4)[[3] * 4]))
    race = Race(KEY, detector, KEYED, jnp.asarray(0.3, float), rounds=1)
    pf = stats.binom.pmf(np.arange(41), 40, 0.3 * 3 / 4) @ jd.guarantee(detector, KEYED).pf
    standing = race.standing(stuck, present=False, heat=0, batches=8)
    assert not np.isnan(standing).any()
    assert abs(standing.errors - pf) < (SIGMAS + 0.5) * np.sqrt(pf / (8 * race.batch))
