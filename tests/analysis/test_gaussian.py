import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.oracle import Plain
from tests.support import (
    assert_finite,
    assert_gradient,
    brief_jit,
    make_detector,
    reference_cases,
    scenario,
    small_network,
)


@pytest.mark.parametrize("name", ["LRT", "GLRT", "LMPT", "GLRTRS", "LMPTRS"])
def test_matches_the_reference_values(name, precision):
    for row, detector, truth in reference_cases(name):
        pf, pd, pe = map(np.asarray, jd.predict(detector, truth))
        assert pd.dtype == precision
        assert (pf, pd) == pytest.approx((row["gaussian_pf"], row["gaussian_pd"]), abs=1e-4)
        assert pe == pytest.approx((pf + 1 - pd) / 2, abs=1e-6)


def figures(pair):
    detector, truth = pair
    information = jd.fisher_information(truth.network, truth.attack)
    return jd.predict(detector, truth).pe + jd.deflection(detector, truth) + information / 1000


def test_gradients_match_finite_differences_in_every_field(x64):
    truth = scenario(flip_prob=0.1)
    assert_gradient(figures, (make_detector("LRT", 0.05, truth), truth))


def test_gradients_match_finite_differences_for_unequal_sensors(x64):
    truth = jd.Scenario(small_network(unequal=True), 0.2, jd.FlipAttack(0.3, 0.5))
    assert_gradient(figures, (jd.GLRTRS(0.05), truth))


@pytest.mark.parametrize("name", ["GLRTRS", "LMPTRS"])  # the saddlepoint's tests have the LRT
def test_gradients_are_finite_at_the_edges(name):
    gradient = brief_jit(jax.value_and_grad(figures))
    for thresholds in (
        [-1.4, 1.2, 2],
        [-1, 1, 1],
        [-8, 0, 8],
        [8, 8.5, 9],
        [-40, 1, 40],
        [0, 0, 0],
    ):
        for x in (0.0, 0.15, 0.75, 1.0):
            truth = jd.Scenario(small_network(thresholds=thresholds), 0.05, jd.FlipAttack(1, x))
            assert_finite(gradient((make_detector(name, 0.05, truth), truth)))


@pytest.mark.parametrize("name", ["GLRTRS", "LMPTRS"])
def test_thresholds_that_no_reading_reaches_give_no_deflection_when_all_sensors_lie(name):
    truth = jd.Scenario(small_network(thresholds=[8, 8.5, 9]), 0.05, jd.FlipAttack(1, 1.0))
    plain = Plain(truth.network)
    # The signal changes the first word alone, so the best weights count that word.
    most = 30 * plain.pmf(0.05, 1.0)[0, 0]
    assert 0 <= jd.deflection(make_detector(name, 0.05, truth), truth) < 1.1 * most < 1e-11


def test_deflection_and_information_match_plain_numpy():
    network, attack = small_network(unequal=True), jd.FlipAttack(0.3, 0.5)
    plain = Plain(network)
    null, there = plain.pmf(0.0, 0.15), plain.pmf(0.2, 0.15)
    weights = (plain.pmf(1e-6, 0.15) - plain.pmf(-1e-6, 0.15)) / 2e-6 / null
    variance = (there * weights**2).sum() - ((there * weights).sum(1) ** 2).sum()
    deflection = jd.deflection(jd.LMPTRS(0.05), jd.Scenario(network, 0.2, attack))
    assert deflection == pytest.approx(((there - null) * weights).sum() ** 2 / variance, rel=1e-4)
    assert jd.fisher_information(network, attack) == pytest.approx((null * weights**2).sum(), 1e-4)


def test_roc_is_predict_at_each_pfa():
    curve = jd.roc(jd.LMPTRS(0.5), scenario(), [0.05, 0.4])
    np.testing.assert_allclose(curve.pd, [0.364, 0.838561], atol=1e-3)
    np.testing.assert_allclose(curve.pf, [0.05, 0.4], atol=1e-5)


@pytest.mark.parametrize("function", [jd.predict, jd.deflection])
def test_what_is_not_modelled_is_refused(function):
    with pytest.raises(ValueError, match=r"ELMPTRS.*use simulate"):
        function(jd.ELMPTRS(0.05, fraction=0.3), scenario())
    with pytest.raises(ValueError, match=r"placement='exact'.*simulate"):
        function(jd.LMPT(0.05), scenario(placement="exact"))
    with pytest.raises(ValueError, match=r"dimension=20.*simulate"):
        function(jd.LMPT(0.05), scenario(dimension=20))


def test_the_glrt_at_sparsity_0_is_its_limit_the_lmpt():
    truth = jd.Scenario(scenario().network, 0.0, scenario().attack)
    np.testing.assert_allclose(
        jd.predict(jd.GLRT(0.05), truth), jd.predict(jd.LMPT(0.05), truth), 1e-4
    )


def test_the_gradient_is_the_same_in_watts():
    def elasticity(unit):
        network = jd.Network([1.575 * unit**0.5], 280, noise_var=unit, signal_var=5 * unit)
        return unit * jax.grad(jd.fisher_information)(network).noise_var

    np.testing.assert_allclose(elasticity(4e-21), elasticity(1.0), rtol=1e-4)
