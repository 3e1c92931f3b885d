from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxdet as jd
from jaxdet.design.paper import BEST_THRESHOLDS
from tests.support import SIGMAS, assert_same_rate, scenario

KEY = jax.random.key(0)
FLIPS = jd.FlipAttack(0.3, 0.5)


def sensor(bits, **options):
    """One sensor with poor thresholds. Unquantized, its information would be 1/2."""
    return jd.Network(np.linspace(0.1, 1, 2**bits - 1), 1, **options)


@pytest.mark.parametrize(
    ("bits", "folded", "attack", "efficiency"),
    [
        (1, False, None, 0.30421),
        (2, False, None, 0.73580),
        (3, False, None, 0.91168),
        (1, True, None, 0.65224),
        (2, True, None, 0.8943),
        (1, False, FLIPS, 0.07608),
        (2, False, FLIPS, 0.36584),
    ],
)
def test_every_seed_reaches_the_known_optimum(bits, folded, attack, efficiency):
    for seed in range(5):
        best = jd.optimize_thresholds(jax.random.key(seed), sensor(bits, folded=folded), attack)
        assert best.converged
        assert 2 * float(best.value) == pytest.approx(efficiency, rel=0.005)
    assert best.trace.max() == best.value
    if attack is None and not folded:
        found, table = np.asarray(best.network.thresholds), BEST_THRESHOLDS[bits]
        assert min(abs(found - table).max(), abs(-found[::-1] - table).max()) < 2e-3


def test_every_seed_solves_the_game():
    for seed in range(5):
        best = jd.optimize_minimax(jax.random.key(seed), sensor(2), 0.3)
        assert best.converged
        assert 2 * float(best.value) == pytest.approx(0.07904, rel=0.01)
    np.testing.assert_allclose(jd.fisher_information(best.network, best.attack), best.value, 1e-4)


@pytest.mark.parametrize("noise_var", [1e-6, 1e6])
def test_the_scale_of_the_noise_does_not_matter(noise_var):
    best = jd.optimize_thresholds(KEY, sensor(2, noise_var=noise_var))
    assert best.converged
    assert 2 * float(best.value) * noise_var**2 == pytest.approx(0.7358, rel=1e-3)


def test_own_thresholds_for_10000_unequal_sensors_beat_shared_ones():
    noise_var = np.random.default_rng(0).lognormal(0, 0.5, 10_000)
    network = jd.Network([-1, 0, 1], 10_000, n_reference=1, noise_var=noise_var)
    shared, own = (jd.optimize_thresholds(KEY, network, per_sensor=flag) for flag in (False, True))
    assert own.network.thresholds.shape == (10_000, 3)
    assert own.network.thresholds[0].tolist() == [-1, 0, 1]
    assert shared.converged
    assert own.value > 1.05 * shared.value
    assert float(own.value) == pytest.approx(0.7358 * (noise_var[1:] ** -2).sum() / 2, rel=1e-3)


def test_the_papers_setting_has_thresholds_for_any_number_of_bits():
    network = replace(jd.paper_scenario(bits=4).network, n_sensors=1, n_reference=0, signal_var=1)
    assert 0.97 < 2 * jd.fisher_information(network) < 1


def test_every_seed_leaves_a_word_empty_when_the_flip_rate_is_unknown():
    """Any word will do: two thresholds merge, or one goes where no reading does."""
    for seed in range(5):
        key = jax.random.key(seed)
        best = jd.optimize_thresholds(key, sensor(2), FLIPS, objective=jd.efficient_information)
        cuts = np.asarray(best.network.thresholds)
        cuts = cuts[abs(cuts) < 5]  # beyond lie 3 readings in 10 million
        np.testing.assert_allclose(abs(cuts), 0.937, atol=2e-3)
        assert cuts[0] < 0 < cuts[-1]


def test_tuning_for_the_attack_wins_at_the_same_measured_pf():
    before, trials = scenario(n_reference=0), 200_000
    after = replace(before, network=jd.optimize_thresholds(KEY, before.network, FLIPS).network)
    detector = jd.LRT(0.05, sparsity=0.05, attack=FLIPS, calibration="saddlepoint")
    old, new = (jd.simulate(KEY, detector, truth, trials=trials) for truth in (before, after))
    assert_same_rate(old.pf, trials, new.pf, trials)
    assert new.pd - old.pd > SIGMAS * np.sqrt(0.5 / trials)


def test_an_optimiser_with_a_line_search_reaches_the_optimum_in_few_steps():
    best = jd.optimize_thresholds(KEY, sensor(1), optimizer=optax.lbfgs(), steps=20)
    assert best.converged
    assert 2 * float(best.value) == pytest.approx(0.30421, abs=1e-5)


def test_a_run_that_has_merely_stopped_moving_has_not_converged():
    best = jd.optimize_thresholds(KEY, sensor(1), optimizer=optax.sgd(1e-9), starts=1)
    assert not best.converged
    assert "one more step would gain" in best.message


def test_nan_is_reported():
    def cliff(network, attack):
        return network.thresholds[0] + 0 * jnp.log(5 - network.thresholds[0])

    best = jd.optimize_thresholds(KEY, sensor(1), objective=cliff)
    assert (best.converged, "NaN" in best.message, 4 < best.value < 5) == (False, True, True)
    with pytest.raises(ValueError, match=r"objective is NaN .* every start"):
        jd.optimize_thresholds(KEY, sensor(1), objective=lambda n, a: jnp.nan * n.thresholds[0])


class Far(NamedTuple):
    """Gaussian readings about any mean and of any spread, which the signal moves by one spread."""

    mean: float
    spread: float

    def tail(self, z, sparsity, snr):
        return jax.scipy.stats.norm.sf((z - self.mean) / self.spread - sparsity)


@pytest.mark.parametrize(
    ("mean", "spread", "folded"), [(300.0, 20.0, False), (-40.0, 0.1, False), (60.0, 1.0, True)]
)
def test_readings_far_from_0_get_the_thresholds_of_a_mean_shift(mean, spread, folded):
    network = jd.Network([0.1, 0.2, 0.3], 10, observation=Far(mean, spread), folded=folded)
    best = jd.optimize_thresholds(jax.random.key(0), network)
    assert best.converged
    found = (best.network.thresholds - mean) / spread
    np.testing.assert_allclose(found, [-0.9816, 0, 0.9816], atol=0.02)


def test_the_same_optimizer_compiles_nothing_again(caplog):
    def run():
        network = jd.Network([1.0], 40)
        jd.optimize_thresholds(jax.random.key(0), network, optimizer=optax.sgd(0.1), steps=20)

    run()
    with jax.log_compiles():
        run()
    assert "Compiling" not in caplog.text
