import itertools
from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from tests.oracle import Plain
from tests.support import TAIL_TABLE, honest, reference_cases, scenario, small_network


def exact(detector, truth):
    return [float(rate) for rate in jd.predict(detector, truth, method="exact")]


@pytest.mark.parametrize("name", ["LRT", "GLRT", "LMPT", "GLRTRS", "LMPTRS", "EfficientScore"])
def test_matches_the_reference_values(name):
    for row, detector, truth in reference_cases(name):
        expected = pytest.approx(
            [row["exact_pf"], row["exact_pd"]], abs=1e-3 if "GLRT" in name else 5e-5
        )
        assert exact(detector, truth)[:2] == expected, row


def test_matches_the_tail_table():
    curve = jd.roc(jd.LMPT(0.5), honest(), list(TAIL_TABLE), method="exact")
    np.testing.assert_allclose(curve.pf, list(TAIL_TABLE.values()), rtol=1e-3)


def test_tiny_false_alarms_and_misses_keep_their_relative_accuracy(x64):
    network = jd.Network([1.0], 3000, signal_var=5.0)
    detector, truth = jd.LMPT(1e-22), jd.Scenario(network, 1.0)
    ones = np.tri(3001, 3000, -1, dtype=int)
    quiet = int((~jd.detect(detector, network, ones).detected).sum()) - 1
    pf = stats.binom.sf(quiet, 3000, stats.norm.sf(1))
    miss = stats.binom.cdf(quiet, 3000, stats.norm.sf(6**-0.5))
    assert pf < 1e-19
    np.testing.assert_allclose(exact(detector, truth), [pf, 1 - miss, (pf + miss) / 2], rtol=1e-6)


def test_equals_the_sum_over_every_possible_round():
    network = jd.Network([-0.5, 1.0, 1.0, 1.5], 6, n_reference=2, signal_var=5.0)
    detector, truth = jd.LMPTRS(0.2), jd.Scenario(network, 0.3, jd.FlipAttack(0.5, 0.4))
    rounds = np.array(list(itertools.product(range(5), repeat=6)))
    fired = np.asarray(jax.vmap(lambda words: jd.detect(detector, network, words).detected)(rounds))
    reference = np.array([0.05] * 4 + [0.8])[rounds[:, :2]].prod(1)
    masses = [Plain(network).pmf(p, 0.2)[0][rounds[:, 2:]].prod(1) * reference for p in (0, 0.3)]
    np.testing.assert_allclose(exact(detector, truth)[:2], np.dot(masses, fired), rtol=1e-3)


def test_what_it_cannot_do_names_what_can():
    with pytest.raises(ValueError, match=r"count vectors.*limit.*'saddlepoint'"):
        exact(jd.LMPT(0.1), honest(n_sensors=10**6))
    fine = jd.Network(np.linspace(-3, 3, 255), 280)
    with pytest.raises(ValueError, match=r"count vectors.*limit.*simulate"):
        exact(jd.GLRT(0.1), jd.Scenario(fine, 0.1))
    with pytest.raises(ValueError, match=r"1.2e.18 outcomes.*limit.*'saddlepoint'"):
        exact(jd.LMPT(0.1), jd.Scenario(small_network(unequal=True), 0.1))
    with pytest.raises(ValueError, match=r"Reputation.*outcomes.*limit.*use simulate"):
        exact(jd.Reputation(0.1), scenario())
    with pytest.raises(ValueError, match=r"not under jit.*'saddlepoint'"):
        jax.jit(exact)(jd.LMPT(0.1), scenario())
    for n, placement in ((23, "random"), (10**5, "exact")):
        network = jd.Network([1.0], n, gain=np.linspace(1, 2, n))
        with pytest.raises(ValueError, match=r"outcomes.*limit of 4.2e.06"):
            exact(jd.LMPT(0.1), jd.Scenario(network, 0.1, FLIPS, placement=placement))
    with pytest.raises(ValueError, match=r"too long.*use simulate"):
        exact(jd.LMPT(0.1), replace(honest(n_sensors=3000), attack=FLIPS, placement="exact"))


def enumerated(detector, truth):
    """Pf and Pd, from every set of liars and every round of reports."""
    network, attack = truth.network, truth.attack
    n, r, k = network.n_sensors, network.n_reference, network.n_words
    rounds = np.array(list(itertools.product(range(-1, k), repeat=n)))
    fired = np.asarray(first_rounds(detector, network, rounds))

    sets = np.array(list(itertools.product([0, 1], repeat=n)))
    chances = np.where(sets, attack.fraction, 1 - np.float64(attack.fraction)).prod(1)
    if truth.placement == "exact":
        kinds = np.split(sets, [r], axis=1)
        right = [kind.sum(1) == round(float(attack.fraction) * kind.shape[1]) for kind in kinds]
        chances = (right[0] & right[1]) / (right[0] & right[1]).sum()
    sets[:, :r] *= not attack.spare_references

    plain = Plain(replace(network, link=None, loss=0.0))
    plain.r = 0  # so that the references have pmfs too
    link = np.broadcast_to(np.eye(k) if network.link is None else network.link, (n, k, k))
    loss, rates = np.broadcast_to(network.loss, n)[:, None], []
    for p in (0.0, float(truth.sparsity)):
        words = plain.honest(p)
        sent = np.stack([words, words @ np.float64(attack.transition(k, p > 0))])
        arrived = (1 - loss) * np.einsum("lij,ijk->lik", sent, link)
        pmfs = np.concatenate([arrived, [loss, loss]], axis=2)
        masses = pmfs[sets[:, None], np.arange(n), rounds].prod(-1)
        rates.append(chances @ masses @ fired)
    return rates


@jax.jit
def first_rounds(detector, network, rounds):
    return jax.vmap(lambda words: jd.detect(detector, network, words).detected)(rounds)


@jax.tree_util.register_static
class Ordered:
    """It weighs each report by its place, the lost ones and the references' too."""

    def init(self, network):
        return 0

    def step(self, network, state, reports):
        total = ((reports + 1) * np.array([2, 1, 3, 1, 4, 2])).sum()
        return state, jd.Decision(total, 25, total > 25)


FLIPS = jd.FlipAttack(0.5, 0.7)
SPREAD = np.linspace(0.1, 0.6, 6)
LINKS = np.eye(3) * (1 - SPREAD[:, None, None]) + SPREAD[:, None, None] * [0.5, 0.2, 0.3]
NETWORKS = {
    "equal": {"loss": 0.2},
    "unequal": {"gain": 5 * SPREAD, "link": LINKS, "loss": SPREAD[::-1] - 0.1},
}
ATTACKS = {
    "random": (FLIPS, "random"),
    "exact": (FLIPS, "exact"),
    "spared": (replace(FLIPS, fraction=0.75, spare_references=True), "exact"),
    "informed": (jd.InformedAttack(0.5, [[0.1, 0, 0.9], [0.5, 0.4, 0.1]]), "exact"),
    "named": (replace(FLIPS, fraction=[1, 0, 0, 1, 0, 0]), "random"),
    "own": (replace(FLIPS, fraction=SPREAD), "random"),
}


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.parametrize("detector", [jd.LMPTRS(0.2), Ordered()], ids=["counts", "reports"])
def test_small_networks_match_a_sum_over_every_round_and_set_of_liars(detector, network):
    settings = {"n_reference": 2, "signal_var": 5.0, "reference_offset": 1.0} | NETWORKS[network]
    for name, (attack, placement) in ATTACKS.items():
        truth = jd.Scenario(
            jd.Network([-0.5, 1.2], 6, **settings), 0.4, attack, placement=placement
        )
        expected = enumerated(detector, truth)
        assert 0.01 < min(expected) < max(expected) < 0.99
        np.testing.assert_allclose(exact(detector, truth)[:2], expected, 1e-5, err_msg=name)


def test_a_detector_on_reports_needs_no_references():
    truth = jd.Scenario(jd.Network([-0.5, 1.2], 6), 0.4, FLIPS, placement="exact")
    np.testing.assert_allclose(exact(Ordered(), truth)[:2], enumerated(Ordered(), truth), 1e-5)


def test_a_detector_that_follows_each_sensor_has_exact_rates_in_its_first_round():
    network = jd.Network([-0.5, 1.2], 6, n_reference=2, signal_var=5.0)
    truth = jd.Scenario(network, 0.4, FLIPS, placement="exact")
    detector = jd.ELMPTRS(0.2, fraction=0.5, tolerance=1.5)
    np.testing.assert_allclose(exact(detector, truth)[:2], enumerated(detector, truth), 1e-5)


@pytest.mark.parametrize(("words", "n"), [(2, 100_000), (4, 100)])
def test_many_equal_sensors_with_so_many_liars_send_the_sum_of_two_binomials(words, n, x64):
    network = jd.Network([-1.0, 0.0, 1.0][1 - words :], n)
    flips, liars = jd.FlipAttack(0.3, 0.7), 3 * n // 10
    top = [Plain(network).pmf(0.0, x)[0, -1] for x in (0.7, 0)]
    k = int(liars * top[0] + (n - liars) * top[1] + 2.5 * n**0.5)
    lies = np.arange(liars + 1)
    pf = stats.binom.pmf(lies, liars, top[0]) @ stats.binom.sf(k - 1 - lies, n - liars, top[1])
    assert pf < 1e-7
    truths = [jd.Scenario(network, 0.5, flips, placement="exact")]
    if n == 100:
        truths.append(jd.Scenario(network, 0.5, replace(flips, fraction=np.arange(n) < liars)))
    for truth in truths:
        assert exact(jd.CountingRule(k), truth)[0] == pytest.approx(pf, rel=2e-6, abs=0)


def test_the_roc_of_a_counting_rule_runs_over_k_and_a_warning_names_the_exact_method():
    pf, k = np.linspace(0.02, 0.2, 8), np.arange(1, 9)
    truth = jd.Scenario(jd.Network.from_rates(pf, pf + 0.5, 8), 1.0)
    curve = jd.roc(jd.CountingRule(1), truth, k, method="exact")
    expected = [stats.poisson_binom(rates).pmf(k[::-1]).cumsum()[::-1] for rates in (pf, pf + 0.5)]
    np.testing.assert_allclose(curve[:2], expected, 1e-4)
    normal = stats.norm(pf.sum(), (pf @ (1 - pf)) ** 0.5).sf(k - 0.5)
    np.testing.assert_allclose(jd.roc(jd.CountingRule(1), truth, k).pf, normal, 1e-3)
    with pytest.warns(UserWarning, match="method='exact'"):
        jd.predict(jd.CountingRule(4), truth)
    with pytest.raises(ValueError, match=r"k\[0\] is 0.1.*values of its k"):
        jd.roc(jd.CountingRule(1), truth, [0.1])
    with pytest.raises(ValueError, match=r"sweep with over=\{'k'"):
        jd.roc(jd.CountingRule(1), replace(honest(), dimension=9), k)
