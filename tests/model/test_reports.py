import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.model import draws
from tests.oracle import Plain
from tests.support import SIGMAS, assert_rate, small_network

KEY = jax.random.key(0)
BETA = jax.jit(draws.beta, static_argnums=3)


@pytest.mark.parametrize("placement", ["random", "exact"])
def test_each_sensor_reports_with_its_pmf(placement):
    network, trials = small_network(unequal=True), 20_000
    truth = jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5), placement=placement)
    reports = jax.vmap(lambda k: jd.sample_reports(k, truth, True))(jax.random.split(KEY, trials))
    counts = (np.asarray(reports)[..., None] == np.arange(4)).sum(0)
    assert_rate(counts[10:], trials, Plain(network).pmf(0.2, 0.15))
    assert_rate(counts[:10].sum(0), 10 * trials, [0.05, 0.05, 0.05, 0.85])


def test_the_same_sensors_lie_in_every_round():
    network = jd.Network([30.0], 50, n_reference=20)
    truth = jd.Scenario(network, 0.1, jd.FlipAttack(0.3, 1.0), placement="exact")
    honest = np.tile(np.arange(50) < 20, (6, 1)).astype(int)
    for reports in (
        jd.sample_reports(KEY, truth, [True, False] * 3),
        jd.corrupt(KEY, network, truth.attack, honest, placement="exact"),
    ):
        lies = np.asarray(reports) != honest
        assert (lies == lies[0]).all()
        assert (lies[0, :20].sum(), lies[0, 20:].sum()) == (6, 9)


def test_corrupt_flips_uniformly_and_keeps_gaps():
    network = jd.Network([-1.0, 0.0, 1.0], 40_000)
    reports = np.tile([2, -1], 20_000)
    changed = np.asarray(jd.corrupt(KEY, network, jd.FlipAttack(0.6, 0.5), reports))
    assert (changed[1::2] == -1).all()
    assert_rate(np.bincount(changed[::2]), 20_000, [0.1, 0.1, 0.7, 0.1])
    np.testing.assert_array_equal(jd.corrupt(KEY, network, None, reports), reports)


def test_cut_points_resolve_events_too_rare_for_float32():
    cuts = np.int64(draws.cut_points(jnp.array([1e-8, 1.0, 0.0, 1e-8, 0.0])))
    assert np.diff(cuts, prepend=0, append=2**31).tolist() == [21, 2**31 - 42, 0, 21, 0]


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.5, 9.5), (25.0, 475.0), (25e3, 475e3)])
def test_beta_variates_follow_scipys_law(a, b):
    sample = np.float64(BETA(KEY, a, b, (200_000,)))
    assert stats.kstest(sample, "beta", (a, b)).pvalue > 2 * stats.norm.sf(SIGMAS)
