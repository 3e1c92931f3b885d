"""Lost reports, and a fraction and a link for each sensor, against a sum over every outcome."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxdet as jd
from tests.oracle import Plain, Trials
from tests.support import SIGMAS, assert_rate, assert_same_rate, quick_jit

KEY, N, P, TRIALS = jax.random.key(0), 5, 0.8, 40_000
LIES = np.array([[0.1, 0.2, 0.7], [0.6, 0.1, 0.3], [0.8, 0.2, 0.0]])
LINKS = 0.7 * np.eye(3) + 0.3 * np.random.default_rng(0).dirichlet(np.ones(3), (N, 3))
OWN = {"fraction": np.array([0.5, 1, 0, 0.3, 0.1]), "link": LINKS, "loss": np.linspace(0.5, 0, N)}
CASES = {
    "shared loss": {"fraction": 0.3, "loss": 0.3},
    "named liars": {"fraction": OWN["fraction"]},
    "all their own": OWN,
}
EVERY = np.array(list(itertools.product([0, 1, 2, -1], repeat=N)))


def truth(fraction, **settings):
    network = jd.Network([-0.4, 0.9], N, n_reference=1, observation=jd.MeanShift(), **settings)
    return jd.Scenario(network, P, jd.ChannelAttack(fraction, LIES))


def outcomes(fraction, link=None, loss=0.0, p=P):
    """(2, N, 4): by hypothesis, each sensor's chances of the words and of a lost report."""
    cdf = stats.norm.cdf(np.array([-0.4, 0.9]) - np.array([[0], [p]]))
    honest = np.repeat(np.diff(cdf, prepend=0, append=1)[:, None], N, 1)
    honest[:, 0] = [0, 0, 1]
    fraction, loss = (np.broadcast_to(x, N)[:, None] for x in (fraction, loss))
    sent = (1 - fraction) * honest + fraction * honest @ LIES
    arrived = sent if link is None else np.einsum("hij,ijk->hik", sent, link)
    return np.concatenate([(1 - loss) * arrived, [loss, loss]], -1)


def summed(fires, **settings):
    """Pf and Pd, from the verdict on each of `EVERY`."""
    return outcomes(**settings)[:, np.arange(N), EVERY].prod(-1) @ np.asarray(fires)


def awake(scenario):
    """The same law, drawn stage by stage."""
    return replace(scenario, attack=jd.Scheduled(scenario.attack, [1.0]))


@pytest.mark.parametrize("case", CASES)
def test_drawn_reports_and_the_pmf_follow_the_law(case):
    scenario, law = truth(**CASES[case]), outcomes(**CASES[case])[1]
    keys = jax.random.split(KEY, 4000)
    honest = Plain(scenario.network).words(np.random.default_rng(0), P, (len(keys), N))
    for reports in (
        jax.vmap(lambda key: jd.sample_reports(key, scenario, True))(keys),
        jax.vmap(lambda key: jd.sample_reports(key, awake(scenario), True))(keys),
        jax.vmap(lambda key, u: jd.corrupt(key, scenario.network, scenario.attack, u))(
            keys, honest
        ),
    ):
        assert_rate((np.asarray(reports)[..., None] == [0, 1, 2, -1]).sum(0), len(keys), law)
    pmf = np.broadcast_to(jd.report_pmf(scenario.network, P, scenario.attack), (N - 1, 3))
    np.testing.assert_allclose(pmf, law[1:, :3] / (1 - law[1:, 3:]), rtol=1e-5)


@pytest.mark.parametrize("case", CASES)
def test_simulated_rates_are_the_sum_over_every_outcome(case):
    scenario, detector = truth(**CASES[case]), jd.LMPTRS(0.2)
    fires = jax.vmap(lambda reports: jd.detect(detector, scenario.network, reports))(EVERY).detected
    expected = summed(fires, **CASES[case])
    # Two rounds draw who lies, where one averages over it.
    for drawn, rounds in ((scenario, 1), (scenario, 2), (awake(scenario), 1)):
        result = jd.simulate(KEY, detector, drawn, trials=TRIALS, rounds=rounds)
        assert_rate(np.array([result.false_alarms[0], result.detections[0]]), TRIALS, expected)


def test_a_table_of_verdicts_counts_the_same_alarms(monkeypatch):
    from jaxdet.montecarlo import lookups
    from jaxdet.montecarlo.simulate import prepare

    network = jd.Network([1.0], 30, n_reference=6, signal_var=5.0, loss=0.2)
    run = KEY, jd.EfficientScore(0.1), jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))
    plain = jd.simulate(*run, trials=TRIALS)
    monkeypatch.setattr(lookups, "LEAST_TRIALS", 1)
    assert isinstance(prepare(*run, TRIALS).kernel.summary, lookups.VerdictTable)
    tabled = jd.simulate(*run, trials=TRIALS)
    assert (tabled.false_alarms, tabled.detections) == (plain.false_alarms, plain.detections)


@pytest.mark.parametrize(
    ("at", "rounds", "staged"),
    [({"fraction": 0.3, "loss": 0.0}, 1, False), (OWN, 2, False), (OWN, 1, True)],
    ids=["counts at no loss", "sensors", "stages"],
)
def test_gradients_are_those_of_the_sum(at, rounds, staged):
    fires = (EVERY[:, 1:] == 2).sum(1) >= 2

    class Remembering(jd.CountingRule):  # so that who lies is drawn
        def init(self, network):
            return jnp.zeros(())

    def pd(at, key):
        scenario, rule = truth(**at), (Remembering if rounds > 1 else jd.CountingRule)(2)
        scenario = awake(scenario) if staged else scenario
        return jd.estimate_rates(key, rule, scenario, trials=8192, rounds=rounds).pd[-1]

    gradient = quick_jit(jax.grad(pd))
    slopes = [gradient(at, key) for key in jax.random.split(KEY, 64)]
    for name, value in at.items():
        steps = np.eye(np.size(value)).reshape(-1, *np.shape(value))
        if name == "link":  # a row stays a pmf
            steps = (steps - np.roll(steps, 1, -1))[::4]
        found = np.array([[np.sum(one[name] * step) for step in steps] for one in slopes])
        exact = [
            np.subtract(*(summed(fires, **at | {name: value + d * step})[1] for d in (1e-5, -1e-5)))
            / 2e-5
            for step in steps
        ]
        error = found.std(0, ddof=1) / np.sqrt(len(found))
        assert (abs(found.mean(0) - exact) <= SIGMAS * error + 1e-6).all(), name
        assert error.max() < 0.1 * np.abs(exact).max()


def test_keyed_links_for_each_sensor_match_real_permutations():
    scenario, detector = truth(**OWN, keyed=True), jd.LMPTRS(0.2)
    network, trials = scenario.network, Trials(scenario.network, TRIALS, 2, 0)
    rounds = trials.reports(network, P, 0.5, trials.liars(OWN["fraction"], False, False), LIES)
    statistic, level = np.stack(list(trials.score_tests(network, rounds, 0.2, True)), 2)
    result = jd.simulate(KEY, detector, scenario, trials=TRIALS, rounds=2)
    assert_same_rate([result.pf, result.pd], TRIALS, (statistic > level).mean(-1), TRIALS)


@pytest.mark.parametrize("name", ["LMPT", "GLRT", "LMPTRS", "GLRTRS", "ELMPTRS"])
def test_detectors_know_each_sensors_link(name):
    network = replace(truth(**OWN).network, n_reference=2)
    plain, rng = Plain(network), np.random.default_rng(0)
    history = plain.reports(rng, P, rng.random((12, N)) < 0.3, 0.5)
    detector = getattr(jd, name)(0.2, **{"fraction": 0.3} if name[0] == "E" else {})
    decision = jd.detect(detector, network, history)
    for t in range(8, 12):
        statistic, level, _ = plain.decide(name, 0.2, history[None, : t + 1], {}, grid=2001)
        found = decision.statistic[t], decision.threshold[t]
        np.testing.assert_allclose(found, [statistic[0], level[0]], atol=5e-3)


def test_the_efficient_score_and_reputation_know_each_sensors_link():
    links = np.tile(LINKS, (8, 1, 1))
    network = jd.Network([-0.4, 0.9], 40, n_reference=10, signal_var=5.0, link=links, loss=0.2)
    plain, rng = Plain(network), np.random.default_rng(0)
    history = plain.reports(rng, 0.2, np.tile(np.arange(40) % 3 == 0, (12, 1)), 0.8)
    decision = jd.detect(jd.EfficientScore(0.1), network, history[-1])
    found = decision.statistic, decision.flip_rate
    np.testing.assert_allclose(found, plain.efficient_score(history[-1]), atol=5e-3)
    decision = jd.detect(jd.Reputation(0.1), network, history)
    statistic, level, liars = plain.reputation(0.1, history)
    np.testing.assert_allclose(decision.statistic[-1], statistic, atol=0.02 * level)
    np.testing.assert_allclose(decision.byzantine_prob[-1, 10:], liars, atol=0.02)


@pytest.mark.parametrize("case", ["named liars", "all their own"])
def test_the_lrt_weighs_each_sensor_by_its_own_law(case):
    scenario, (null, there) = truth(**CASES[case]), outcomes(**CASES[case])
    ratios = np.log((there + 1e-300) / (null + 1e-300))[np.arange(1, N), EVERY[:, 1:]].sum(1)
    detector = jd.BayesLRT(sparsity=P, attack=scenario.attack)
    np.testing.assert_allclose(
        jd.detect(detector, scenario.network, EVERY).statistic, ratios, atol=1e-5
    )
    expected = summed(ratios > 1e-9, **CASES[case])
    result = jd.simulate(KEY, detector, scenario, trials=TRIALS, method="importance")
    for rate, (low, high), exact in zip(
        (result.pf, result.pd), (result.pf_interval, result.pd_interval), expected, strict=True
    ):
        assert abs(rate - exact) < high - low  # four standard errors


@pytest.mark.parametrize("case", CASES)
def test_divergences_and_information_count_each_outcome(case):
    scenario, (null, there) = truth(**CASES[case]), outcomes(**CASES[case])[:, 1:]
    np.testing.assert_allclose(
        jd.kl_divergence(scenario), stats.entropy(null, there, axis=1).sum(), rtol=1e-4
    )
    best = optimize.minimize_scalar(
        lambda s: np.log((null ** (1 - s) * there**s).sum(1)).sum(), bounds=(0, 1)
    )
    np.testing.assert_allclose(jd.chernoff_information(scenario), -best.fun, rtol=1e-4)

    settings = CASES[case]
    null, near = outcomes(**settings, p=1e-7)
    link = np.broadcast_to(settings.get("link", np.eye(3)), (N, 3, 3))
    honest = outcomes(0.0)[0, :, :3]
    direction = np.einsum("ij,ijk->ik", (1 - honest) / 2 - honest, link)
    heard, pmf = 1 - null[:, 3:], null[:, :3] / (1 - null[:, 3:])
    slopes = np.stack([(near - null)[:, :3] / 1e-7 / heard, direction])
    (i_pp, i_px), (_, i_xx) = np.einsum("aik,bik->ab", (heard * slopes / pmf)[:, 1:], slopes[:, 1:])
    i_xx += heard[0, 0] * direction[0, 2] ** 2 / (pmf[0, 2] * (1 - pmf[0, 2]))
    pair = scenario.network, scenario.attack
    np.testing.assert_allclose(jd.fisher_information(*pair), i_pp, rtol=1e-4)
    np.testing.assert_allclose(jd.efficiency(*pair), i_pp / (N - 1), rtol=1e-3)
    np.testing.assert_allclose(jd.efficient_information(*pair), i_pp - i_px**2 / i_xx, rtol=1e-3)


def test_nothing_is_learnt_when_every_report_is_lost():
    scenario = truth(0.3, loss=1.0)
    assert jd.kl_divergence(scenario) == jd.chernoff_information(scenario) == 0
    assert jd.simulate(KEY, jd.LMPTRS(0.2), scenario, trials=TRIALS, rounds=1).pd[0] == 0
    for method in ("gaussian", "saddlepoint"):
        assert jd.roc(jd.LMPT(0.2), scenario, [0.2], method=method).pd[0] < 1e-24  # the floor


def many(fraction=0.1, **settings):
    network = jd.Network([0.0], 400, observation=jd.MeanShift(), **settings)
    return jd.Scenario(network, 0.2, jd.FlipAttack(fraction, 1.0))


def test_closed_forms_allow_for_the_number_of_reports():
    """One bit: the number heard is binomial, and so are the ones among them."""
    scenario, heard = many(loss=0.4), np.arange(401)
    chances = stats.binom.pmf(heard, 400, 0.6)
    ones = 0.1 + 0.8 * stats.norm.cdf([[0.0], [0.2]])
    lmpt = np.floor(heard / 2 + stats.norm.isf(0.1) * np.sqrt(heard) / 2)
    for detector, most_quiet in ((jd.LMPT(0.1), lmpt), (jd.CountingRule(130), 129)):
        exact = stats.binom.sf(most_quiet, heard, ones) @ chances
        for method, rtol in (("gaussian", 0.02), ("saddlepoint", 1e-3)):
            rates = jd.predict(detector, scenario, method=method)
            np.testing.assert_allclose(rates[:2], exact, rtol=rtol)
    null, there = 0.6 * ones[:, 0]
    expected = 400 * (there - null) ** 2 / (there * (1 - there))
    np.testing.assert_allclose(jd.deflection(jd.CountingRule(1), scenario), expected, rtol=1e-3)
    needed = [jd.sensors_needed(jd.LMPT(0.1), many(loss=x), pd=0.9) for x in (0.0, 0.4)]
    assert needed[1] == pytest.approx(needed[0] / 0.6, rel=0.02)


NAMED, NOISE = np.arange(400) % 10 == 0, np.random.default_rng(0).normal(size=(40, 400))


@pytest.mark.parametrize(
    ("detector", "settings"),
    [
        (jd.EfficientScore(0.1), {"n_reference": 150, "loss": 0.4}),
        (jd.LMPT(0.1, calibration="saddlepoint"), {"loss": 0.4}),
        (jd.LMPT(0.1), {"fraction": NAMED, "loss": np.linspace(0, 0.8, 400)}),
        (jd.LRT(0.1, sparsity=0.2, attack=jd.FlipAttack(NAMED, 1.0)), {"loss": 0.4}),
    ],
    ids=["references", "a level in steps", "each its own", "told apart"],
)
def test_the_gaussian_method_is_near_the_simulation(detector, settings):
    result = jd.simulate(KEY, detector, many(**settings), trials=TRIALS)
    rates = jd.predict(detector, many(**settings))
    np.testing.assert_allclose(rates[:2], [result.pf, result.pd], atol=0.02)


def test_a_wrapper_leaves_the_named_liars_apart():
    scenario = many(NAMED, loss=0.4)
    told = jd.LRT(0.1, sparsity=0.2, attack=scenario.attack)
    wrapped = jd.predict(jd.Mismatched(told, many().network), scenario)
    np.testing.assert_allclose(wrapped, jd.predict(told, scenario), rtol=1e-4)


def test_a_users_rule_sees_one_group_whoever_lies():
    class Ones:
        def init(self, network):
            return ()

        def linear_test(self, network, counts, sparsity):
            (_,) = counts.sizes
            return jd.LinearTest([0.0, 1.0], 215.5)

        def decide(self, network, state, counts):
            return state, self.linear_test(network, counts, 0.0).decide(counts)

    honest, liars = np.arange(361), stats.norm.cdf([[0.0], [-0.2]])
    exact = (stats.binom.pmf(honest, 360, 1 - liars) * stats.binom.sf(215 - honest, 40, liars)).sum(
        1
    )
    rates = jd.predict(Ones(), many(NAMED), method="saddlepoint")
    np.testing.assert_allclose(rates[:2], exact, rtol=1e-3)


def test_a_linear_test_that_only_holds_without_loss_is_refused():
    class Majority:
        def init(self, network):
            return ()

        def linear_test(self, network, counts, sparsity):
            return jd.LinearTest([0.0, 1.0], network.n_sensors / 2)

        def decide(self, network, state, counts):
            zeros, ones = counts.words.sum(1)
            return state, jd.Decision(ones, zeros, ones > zeros)

    jd.predict(Majority(), many())
    with pytest.raises(ValueError, match="linear_test is not the test"):
        jd.predict(Majority(), many(loss=0.4))


def test_certified_keeps_its_bound_and_its_exact_rates_under_loss():
    network = jd.Network([0.8, 1.4, 1.4], 40, signal_var=5.0, folded=True, keyed=True, loss=0.1)
    detector, scenario = jd.Certified(0.05), jd.Scenario(network, 0.2, jd.FlipAttack(0.2, 1.0))
    rates = jd.guarantee(detector, scenario)
    assert rates.pf.max() <= 0.05
    expected = np.array(rates[:2]) @ stats.binom.pmf(np.arange(41), 40, 0.2)
    for loss in (0.1, np.full(40, 0.1)):
        lossy = replace(scenario, network=replace(network, loss=loss))
        result = jd.simulate(KEY, detector, lossy, trials=TRIALS)
        assert_rate(np.array([result.false_alarms, result.detections]), TRIALS, expected)
    with pytest.raises(ValueError, match="a loss for each sensor"):
        jd.guarantee(detector, lossy)
    with pytest.raises(ValueError, match="loss with captured"):
        jd.guarantee(jd.Certified(0.05, captured=1), scenario)


def test_a_first_alarm_waits_for_a_report_to_arrive():
    loud = jd.Scenario(jd.Network([-9.0], 2, loss=np.array([1.0, 0.75])), 0.0)
    lengths = jd.run_lengths(KEY, jd.CountingRule(1), loud, trials=2000, limit=3)
    assert_rate(np.bincount(lengths)[1:4], 2000, stats.geom.pmf([1, 2, 3], 0.25))


def test_the_worst_attack_is_that_of_the_named_liars():
    network = jd.Network([1.0], 4, signal_var=5.0, loss=0.5)
    worst = jd.optimize_attack(KEY, network, [1, 0, 0, 0], starts=2, steps=100)
    honest = jd.fisher_information(replace(network, loss=0.0))
    np.testing.assert_allclose(worst.value, honest * 3 / 4 / 2, rtol=1e-3)


def test_no_loss_adds_no_leaf():
    network = jd.Network([0.0], 3)
    assert network.loss == 0
    assert replace(network, loss=0.1) != network == replace(replace(network, loss=0.1), loss=0)
    assert len(jax.tree.leaves(replace(network, loss=0.1))) == len(jax.tree.leaves(network)) + 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: truth(0.3, loss=1.5), "loss is 1.5; give a probability"),
        (lambda: truth(0.3, loss=None), "loss is None"),
        (lambda: truth(0.3, loss=[0.1, 0.2]), r"loss has shape \(2,\); .* \(5,\)"),
        (lambda: truth(0.3, link=LINKS[:2]), r"link has shape .* \(5, 3, 3\)"),
        (lambda: truth(0.3, link=LINKS / 2), r"the sum of link\[0, 0\]"),
        (lambda: truth([0, 1]), r"attack.fraction has shape \(2,\)"),
        (lambda: truth([[0, 1]]), r"fraction has shape \(1, 2\)"),
        (lambda: truth([0, 1, 2, 0, 0]), r"fraction\[2\] is 2"),
        (lambda: replace(many(NAMED), placement="exact"), "placement is 'exact'"),
        (lambda: jd.sensors_needed(jd.LMPT(0.1), many(NAMED), pd=0.9), "give fraction once"),
        (lambda: jd.calibrate(jd.LMPT(0.1), many(loss=0.1).network, NOISE), "may be lost"),
        (lambda: jd.optimize_attack(KEY, many().network, [0, 1]), r"fraction has shape \(2,\)"),
        (
            lambda: jd.simulate(KEY, jd.LMPT(0.1), many(loss=0.1), trials=9, method="importance"),
            "with loss .* use predict with method='saddlepoint'",
        ),
        (
            lambda: jd.predict(jd.LMPTRS(0.1), truth(0.3, loss=0.1), method="saddlepoint"),
            "loss among the references",
        ),
        (
            lambda: jd.predict(jd.LMPT(0.1), many(NAMED, loss=0.1), method="saddlepoint"),
            "loss among sensors that differ",
        ),
    ],
)
def test_bad_values_and_unmodelled_cases_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
