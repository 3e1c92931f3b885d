"""`estimate_mean` and `sample_trial`, against closed forms."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from tests.support import SIGMAS, assert_slopes, quick_jit

KEY, N = jax.random.key(0), 10


def truth(pf=0.2, fraction=0.3, flip_prob=0.6, prior=0.4, **options):
    attack = jd.FlipAttack(fraction, flip_prob)
    return jd.Scenario(jd.Network.from_rates(pf, 0.7, N), 1.0, attack, prior=prior, **options)


def liars_ones(trial):
    """The ones that the liars send without the signal."""
    return (trial.reports * trial.liars[None] * ~trial.present[:, None]).sum()


def mean_of_liars_ones(pf=0.2, fraction=0.3, flip_prob=0.6, prior=0.4):
    return 3 * N * fraction * (1 - prior) * (pf + flip_prob * (1 - 2 * pf))


def test_any_pytree_is_averaged_with_its_standard_error():
    def figure(trial):
        return {"who": trial.liars, "ones": liars_ones(trial), "far": 1e5 + trial.liars.sum()}

    value, error = jd.estimate_mean(KEY, figure, truth(), trials=50_001, rounds=3)
    expected = {"who": np.full(N, 0.3), "ones": mean_of_liars_ones(), "far": 1e5 + 3}
    for name, mean in expected.items():
        assert value[name].shape == error[name].shape == np.shape(mean)
        assert np.all(abs(value[name] - mean) < SIGMAS * error[name])
    # A sample's deviation is known to a share of 1 / sqrt(2 n), at these kurtoses.
    np.testing.assert_allclose(error["who"], (0.21 / 50_001) ** 0.5, rtol=SIGMAS / 316)
    np.testing.assert_allclose(error["far"], (2.1 / 50_001) ** 0.5, rtol=SIGMAS / 316)


def test_single_trials_have_the_same_law():
    one = quick_jit(jax.vmap(lambda key: liars_ones(jd.sample_trial(key, truth(), rounds=3))))
    ones = np.asarray(one(jax.random.split(KEY, 50_000)))
    assert abs(ones.mean() - mean_of_liars_ones()) < SIGMAS * stats.sem(ones)


def test_the_gradient_follows_the_scenario_and_the_closure():
    def mean(point, key):
        def figure(trial):
            return point[4] ** 2 * liars_ones(trial)

        return jd.estimate_mean(key, figure, truth(*point[:4]), trials=4000, rounds=3).value

    point = jnp.array([0.2, 0.3, 1.0, 0.0, 0.9])  # two chances at their ends
    expected = jax.grad(lambda x: x[4] ** 2 * mean_of_liars_ones(*x[:4]))(point)
    assert_slopes(mean, point, expected, resolves=0.06)


def test_an_exact_fraction_takes_differences():
    def mean(fraction, key):
        scenario = truth(fraction=fraction, placement="exact")
        return jd.estimate_mean(key, liars_ones, scenario, trials=2000, rounds=3).value

    assert_slopes(mean, 0.3, mean_of_liars_ones(fraction=1.0), resolves=0.03)


def test_a_changed_closure_is_never_stale():
    scale = [1.0]

    def figure(trial):
        return scale[0] * trial.liars.sum()

    before = jd.estimate_mean(KEY, figure, truth(), trials=100).value
    scale[0] = 2.0
    assert jd.estimate_mean(KEY, figure, truth(), trials=100).value == 2 * before > 0


def test_a_verdict_is_refused_and_its_smooth_statistic_is_not():
    network = jd.Network([0.5], N, n_reference=3)

    def mean(threshold, field):
        def figure(trial):
            moved = replace(network, thresholds=threshold[None])
            return getattr(jd.detect(jd.LMPTRS(0.1), moved, trial.reports), field)[-1]

        return jd.estimate_mean(KEY, figure, jd.Scenario(network, 0.5), trials=100, rounds=2).value

    with pytest.raises(ValueError, match="use estimate_rates"):
        jax.eval_shape(jax.grad(lambda x: mean(x, "detected")), 0.5)
    assert jax.eval_shape(jax.grad(lambda x: mean(x, "statistic")), 0.5).shape == ()


@pytest.mark.parametrize("jumping", [jnp.floor, jnp.sign, lambda x: jnp.where(x > 1, x, 0)])
def test_a_jump_is_refused_unless_the_figure_vouches(jumping):
    def mean(scale, vouches):
        def figure(trial):
            return jumping(scale * trial.reports.sum())

        figure.continuous = vouches
        return jd.estimate_mean(KEY, figure, truth(), trials=100).value

    with pytest.raises(ValueError, match="use estimate_rates"):
        jax.eval_shape(jax.grad(lambda x: mean(x, False)), 0.5)
    assert jax.eval_shape(jax.grad(lambda x: mean(x, True)), 0.5).shape == ()


@pytest.mark.parametrize(
    "figure, options, message",
    [
        (3, {}, "figure"),
        (lambda trial: "x", {}, "figure gives 'x'; give real numbers"),
        (lambda trial: None, {}, "figure gives None"),
        (liars_ones, {"trials": 1}, "trials is 1"),
        (liars_ones, {"rounds": 0}, "rounds is 0"),
        (lambda trial: jnp.log(trial.liars.sum() - 3.0), {}, "figure's mean.* is nan"),
    ],
)
def test_bad_input_is_named(figure, options, message):
    with pytest.raises(ValueError, match=message):
        jd.estimate_mean(KEY, figure, truth(), **{"trials": 100} | options)
