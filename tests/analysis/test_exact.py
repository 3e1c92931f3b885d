import itertools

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
    with pytest.raises(ValueError, match=r"equal sensors.*'saddlepoint'"):
        exact(jd.LMPT(0.1), jd.Scenario(small_network(unequal=True), 0.1))
    with pytest.raises(ValueError, match=r"Reputation.*simulate"):
        exact(jd.Reputation(0.1), scenario())
    with pytest.raises(ValueError, match=r"not under jit.*'saddlepoint'"):
        jax.jit(exact)(jd.LMPT(0.1), scenario())
