"""The energy detector, against SciPy and against sums of squared complex samples."""

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxdet as jd
from tests.oracle import Plain
from tests.support import assert_finite, assert_gradient, assert_rate, small_network

KEY = jax.random.key(0)
SAMPLES = 1, 2, 5, 9, 24, 100, 3000, 100_000
RATES = np.array([1e-9, 1e-6, 1e-3, 0.05, 0.3, 0.5])
each_signal = pytest.mark.parametrize("signal", ["steady", "gaussian", "rayleigh"])


def scipy_sides(signal, u, z, g):
    """The masses above and below each of the (n,) `z`, for one `g`."""
    level = np.maximum(u + z * u**0.5, 0)
    if signal == "rayleigh" and g:  # P(J > j) = q^(j + 1), and E > e if J > Poisson(e) - u
        sides = []
        for e in level:
            j = np.arange(max(0, int(e - u - 12 * e**0.5)), max(0, e - u) + 12 * e**0.5 + 60)
            masses, log_q = stats.poisson.pmf(u + j, e), -np.log1p(1 / (u * g)) * (j + 1)
            above = special.gammaincc(u, e) + masses @ np.exp(log_q)
            sides.append([above, -masses @ np.expm1(log_q)])
        return np.transpose(sides)
    steady = signal == "steady" and g
    law = stats.ncx2(2 * u, 2 * u * g, scale=0.5) if steady else stats.gamma(u, scale=1 + g)
    return np.array([law.sf(level), law.cdf(level)])


def grid(signal, u, g):
    """Readings out to both far tails, of the noise and of the signal."""
    laws = [stats.gamma(u), stats.gamma(u, scale=1 + g)]
    if signal != "gaussian" and g:
        laws[1] = stats.ncx2(2 * u, 2 * u * g, scale=0.5)
    if signal == "rayleigh" and g:
        laws[1] = stats.expon(u, u * g)
    levels = np.concatenate([f(RATES) for law in laws for f in (law.isf, law.ppf)])
    return np.float64(np.float32((np.maximum(levels, 1e-6) - u) / u**0.5))


@each_signal
def test_both_tails_match_scipy_from_one_sample_to_many(signal, precision):
    for u in SAMPLES:
        energy = jd.Energy(u, signal)
        for g in np.float64(np.float32([0, 1e-3, 0.3, 3, 30, 1e3]) / np.float32(u**0.5)):
            z = grid(signal, u, g)
            found = [f(z, 1.0, g) for f in (energy.tail, energy.lower_tail)]
            rtol = 1e-3 if precision == "float32" else 1e-7
            np.testing.assert_allclose(found, scipy_sides(signal, u, z, g), rtol, 1e-24)


def test_a_strong_fading_signal_is_rarely_missed_and_that_rate_keeps_its_digits():
    for u in SAMPLES:
        z = grid("rayleigh", u, 0)
        found = jd.Energy(u, "rayleigh").lower_tail(z, 1.0, 1e7 / u)
        np.testing.assert_allclose(found, scipy_sides("rayleigh", u, z, 1e7 / u)[1], 1e-3, 1e-24)


def derivatives(energy, z, p, snr):
    """The tail's derivatives in z and in p, and its second in p."""

    def slope(f, x):
        return jax.grad(lambda x: f(x).sum())(x)

    def in_p(p):
        return slope(lambda p: energy.tail(z, p, snr), p)

    return slope(lambda z: energy.tail(z, p, snr), z), in_p(p), slope(in_p, p)


@each_signal
def test_derivatives_without_a_signal_match_their_closed_forms(signal):
    for u in SAMPLES:
        z = grid(signal, u, 0)[1:]
        e = u + z * u**0.5
        density, first, second = (stats.gamma.pdf(e, u + j) for j in range(3))
        # The curvature holds the second factorial moment of J, over g^2.
        moment = {"steady": u * u, "gaussian": u * (u + 1), "rayleigh": 2 * u * u}[signal]
        curvature = moment * (second - first)
        found = derivatives(jd.Energy(u, signal), z, 0 * z, 1.0)
        np.testing.assert_allclose(found[:2], [-(u**0.5) * density, u * first], 1e-3)
        scale = moment * first / u**0.5
        np.testing.assert_allclose(found[2] / scale, curvature / scale, 1e-3, 1e-3)


@each_signal
def test_derivatives_with_a_signal_match_scipy_and_are_finite_everywhere(signal):
    far = np.resize([-1e9, -400, -1, -0.9999999, 0, 1e-9, 50, 1e4, 1e9, 1e15], 23)
    for u in SAMPLES:
        energy = jd.Energy(u, signal)
        for g in np.array([0.3, 30]) / u**0.5:
            z, h = grid(signal, u, g)[1:], 1e-5 * g
            low, high = (scipy_sides(signal, u, z, g + d) for d in (-h, h))
            slope = np.where(low[0] < 0.5, high[0] - low[0], low[1] - high[1]) / (2 * h)
            np.testing.assert_allclose(
                derivatives(energy, z, 0 * z + g, 1.0)[1], slope, 3e-3, 1e-20
            )
        for g in (0, 1e-30, 1e-9, 1e-3, 1, 1e6, 1e13):
            assert_finite(derivatives(energy, far, 0 * far + g, 1.0))


def test_the_threshold_gives_its_false_alarm_rate():
    pf = np.float64(np.float32([[1e-30, 1e-6, 0.01], [0.5, 0.9, 0.9999]]))
    for u in SAMPLES:
        wanted = (stats.gamma.isf(pf, u) - u) / u**0.5
        np.testing.assert_allclose(jd.Energy(u).threshold(pf), wanted, 2e-6, 2e-6)
    density = 10**0.5 * stats.gamma.pdf(stats.gamma.isf(0.01, 10), 10)
    assert jax.grad(jd.Energy(10).threshold)(0.01) == pytest.approx(-1 / density, rel=1e-4)


@each_signal
def test_pmfs_match_the_energy_of_complex_samples(signal):
    network = small_network(observation=jd.Energy(4, signal))
    plain, pmf = Plain(network), jd.report_pmf(network, 0.2)
    words = plain.words(np.random.default_rng(0), 0.2, (4000, 40))[:, 10:]
    assert_rate(np.bincount(words.ravel()), words.size, pmf)
    np.testing.assert_allclose(pmf, plain.pmf(0.2)[0], rtol=2e-5)
    assert jd.fisher_information(network) == pytest.approx(plain.information(), rel=1e-4)


@pytest.mark.parametrize("name", ["LMPTRS", "GLRTRS"])
def test_detectors_rates_match_a_simulation_of_complex_samples(name):
    network = small_network(observation=jd.Energy(4, "rayleigh"), thresholds=[-0.5, 0.5, 2.0])
    truth, trials = jd.Scenario(network, 0.05, jd.FlipAttack(0.3, 0.5)), 4000
    plain = np.array(Plain(network).simulate(name, 0.2, truth, trials, rounds=1, seed=0))
    exact = jd.predict(getattr(jd, name)(0.2), truth, method="exact")
    assert_rate(np.round(plain * trials), trials, np.array(exact[:2]))


def test_a_score_tests_gradients_match_differences(x64):
    truth = jd.Scenario(small_network(observation=jd.Energy(4)), 0.05, jd.FlipAttack(0.3, 0.5))
    assert_gradient(lambda truth: jd.predict(jd.LMPTRS(0.1), truth).pd, truth)


def test_the_optimiser_finds_the_most_informative_bit():
    def information(z):
        law, level = stats.gamma(4), 4 + 2 * z
        return (level * law.pdf(level)) ** 2 / (law.sf(level) * law.cdf(level))

    wanted = optimize.fminbound(lambda z: -information(z), -1, 3)
    best = jd.optimize_thresholds(KEY, jd.Network([-1.0], 1, observation=jd.Energy(4)), starts=4)
    assert best.converged
    assert best.network.thresholds[0] == pytest.approx(wanted, abs=2e-3)
    assert jd.efficiency(best.network) == pytest.approx(information(wanted) / 4, rel=1e-3)


def test_unequal_sensors_that_lose_reports_are_simulated_at_their_exact_rates():
    gain, loss = np.linspace(0.2, 1, 6), np.linspace(0.5, 0, 6)
    network = jd.Network([0.0, 1.5], 6, gain=gain, observation=jd.Energy(4), loss=loss)
    truth = jd.Scenario(network, 1.0)
    for detector in (jd.BayesLRT(sparsity=1.0), jd.LMPT(0.1)):  # only the first's level is fixed
        result = jd.simulate(KEY, detector, truth, trials=100_000)
        exact = np.array(jd.predict(detector, truth, method="exact")[:2])
        assert_rate(np.array([result.false_alarms, result.detections]), 100_000, exact)


@pytest.mark.parametrize("folded", [False, True])
def test_a_rare_lowest_word_keeps_its_digits(folded):
    network = jd.Network(
        [0.5 if folded else -6.0, 7.0], 1, observation=jd.Energy(100), folded=folded
    )
    law = stats.ncx2(200, 200 * folded, -10, 0.05) if folded else stats.gamma(100, -10, 0.1)
    wanted = law.cdf(0.5) - law.cdf(-0.5) if folded else law.cdf(-6)
    assert wanted < 1e-9
    assert jd.report_pmf(network, float(folded))[0] == pytest.approx(wanted, rel=1e-4, abs=0)


def test_a_lower_tail_is_checked_and_a_subclass_does_not_inherit_an_outdated_one():
    class Wrong:
        def tail(self, z, sparsity, snr):
            return jax.nn.sigmoid(sparsity - z)

        def lower_tail(self, z, sparsity, snr):
            return jax.nn.sigmoid(z)

    class Logistic(jd.Energy):
        tail = Wrong.tail

    with pytest.raises(ValueError, match="lower_tail"):
        jd.Network([0.0], 1, observation=Wrong())
    pmf = jd.report_pmf(jd.Network([0.0], 1, observation=Logistic(4)), 1.0)
    assert pmf[0] == pytest.approx(special.expit(-1))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jd.Energy(0), "samples is 0"),
        (lambda: jd.Energy(2.5), "samples is 2.5"),
        (lambda: jd.Energy(4, "rician"), "signal is 'rician'"),
        (lambda: jd.Energy(4).threshold([0.1, 1.0]), r"pf\[1\] is 1.0"),
    ],
)
def test_bad_settings_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
