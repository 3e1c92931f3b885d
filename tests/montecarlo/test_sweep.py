from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.montecarlo.sweep import sweep_cases
from tests.support import assert_rate, honest, scenario

KEY, TRIALS = jax.random.key(0), 20_000


def assert_exact(table, cases):
    for row, (detector, truth) in enumerate(cases):
        exact = jd.predict(detector, truth, method="exact")
        assert_rate(np.round([table[r][row] * TRIALS for r in ("pf", "pd")]), TRIALS, exact[:2])


def test_each_row_has_the_exact_rates_of_its_point():
    detectors, sizes = [jd.LMPTRS(0.05), jd.LMPTRS(0.2)], [(40, 10), (130, 3), (600, 150)]
    over = dict(zip(("n_sensors", "n_reference"), np.transpose(sizes), strict=True))
    table = jd.sweep(KEY, detectors, scenario(1), over=over, trials=TRIALS)
    assert table["detector"].tolist() == ["LMPTRS 1"] * 3 + ["LMPTRS 2"] * 3
    assert table["n_sensors"].tolist() == [40, 130, 600] * 2
    assert {column.shape for column in table.values()} == {(6,)}
    assert np.all((table["pd_low"] < table["pd"]) & (table["pd"] < table["pd_high"]))
    networks = [replace(scenario(1).network, n_sensors=n, n_reference=r) for n, r in sizes]
    assert_exact(table, [(d, replace(scenario(1), network=n)) for d in detectors for n in networks])


def test_a_new_size_compiles_nothing(caplog):
    def run(sizes):
        over = {"n_sensors": sizes, "n_reference": [n // 4 for n in sizes]}
        jd.sweep(KEY, jd.LMPTRS(0.05), scenario(), over=over, trials=100)

    run([280])
    with jax.log_compiles():
        run([8, 100, 333, 1050])
    assert "Compiling" not in caplog.text


class Majority(NamedTuple):
    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        ones = counts.words[1].sum()
        return state, jd.Decision(ones, network.n_ordinary / 2, ones > network.n_ordinary / 2)


def test_a_rule_that_reads_the_networks_size_gets_the_true_one():
    truth = jd.Scenario(jd.Network.from_rates(0.4, 0.6, 3), 1.0)
    table = jd.sweep(KEY, Majority(), truth, over={"n_sensors": [5, 51]}, trials=TRIALS)
    assert_rate(np.round(table["pf"] * TRIALS), TRIALS, stats.binom.sf([2, 25], [5, 51], 0.4))


def test_sweeping_pfa_gives_the_roc():
    table = jd.sweep(KEY, jd.LMPT(0.5), honest(), over={"pfa": [0.01, 0.3]}, trials=TRIALS)
    assert_exact(table, [(jd.LMPT(pfa), honest()) for pfa in (0.01, 0.3)])


def test_a_detector_follows_the_truth_only_where_it_knew_it():
    truth = scenario()
    lrt, enhanced = jd.LRT(0.1, sparsity=0.05, attack=truth.attack), jd.ELMPTRS(0.1, fraction=0.3)
    detectors = [lrt, enhanced, jd.Mismatched(jd.LMPT(0.1), truth.network)]
    over = {"sparsity": [0.25], "fraction": [0.125], "noise_var": [2.0], "n_sensors": [99]}
    told, nominal, wrong = (case.detector for case in sweep_cases(detectors, truth, over))
    assert (told.sparsity, told.attack.fraction) == (0.25, 0.125)
    assert (nominal.sparsity, nominal.fraction) == (0, 0.125)
    assert (wrong.network.noise_var, wrong.network.n_sensors) == (1, 99)
    over = {"scenario.sparsity": [0.25, 0.5], "detector.sparsity": [0.125]}
    cases = sweep_cases(lrt, truth, over, grid=True)
    pairs = [(case.scenario.sparsity, case.detector.sparsity) for case in cases]
    assert pairs == [(0.25, 0.125), (0.5, 0.125)]


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"n_sensor": [9]}, "'n_sensor'.*did you mean 'n_sensors'"),
        ({"pfa": 0.1}, r"over\['pfa'\] is 0.1; give a list"),
        ({"pfa": [0.1], "sparsity": [0.1, 0.2]}, "lengths.*grid=True"),
        ({"pfa": [0.1, 2]}, "pfa is 2"),
        ({}, "over is {}; give a mapping"),
    ],
)
def test_bad_input_is_refused_before_any_trial(over, message):
    with pytest.raises(ValueError, match=message):
        jd.sweep(KEY, jd.LMPT(0.1), honest(), over=over, trials=10**13)


def test_an_object_is_replaced_before_its_fields():
    attacks = [jd.FlipAttack(0.3, 0.5), jd.FlipAttack(0.3, 1.0)]
    over = {"fraction": [0.125], "attack": attacks, "network": [honest(1).network], "gain": [2.0]}
    told = jd.LRT(0.1, sparsity=0.05)
    for case, flip_prob in zip(sweep_cases(told, honest(), over, True), (0.5, 1), strict=True):
        assert case.scenario.attack == case.detector.attack == jd.FlipAttack(0.125, flip_prob)
        assert case.scenario.network == honest(1, gain=2.0).network


def test_what_a_factory_chose_stays():
    def make(truth):
        return jd.BayesLRT(sparsity=2 * truth.sparsity)

    cases = sweep_cases(make, honest(), {"sparsity": [0.024, 0.025]})
    np.testing.assert_allclose([case.detector.sparsity for case in cases], [0.048, 0.05], 1e-6)
    (case,) = sweep_cases(make, honest(), {"detector.sparsity": [0.25], "sparsity": [0.125]})
    assert (case.detector.sparsity, case.scenario.sparsity) == (0.25, 0.125)


@pytest.mark.parametrize(
    ("over", "name"),
    [
        ({"attack": [None], "fraction": [0.1]}, "fraction"),
        ({"attack": [jd.ChannelAttack(0.1, np.eye(4))], "flip_prob": [0.1]}, "flip_prob"),
        ({"scenario.sparsity": [0.1], "sparsity": [0.2]}, "sparsity"),
    ],
)
def test_a_name_that_changes_nothing_in_a_row_is_refused(over, name):
    with pytest.raises(ValueError, match=f"'{name}', which changes nothing for LMPT"):
        sweep_cases([jd.LMPT(0.1), jd.ELMPTRS(0.1, fraction=0.3)], scenario(), over)


def test_an_interrupted_sweep_goes_on_to_the_counts_of_an_unbroken_one():
    def run(trials, **more):
        over = {"pfa": [0.01, 0.3]}
        return jd.sweep(KEY, jd.LMPT(0.5), honest(), over=over, trials=trials, **more)

    def interrupt(done, total):
        raise KeyboardInterrupt

    kept = {}
    with pytest.raises(KeyboardInterrupt):
        run(5000, resume=kept, progress=interrupt)
    assert {row: result.trials for row, result in kept.items()} == {0: 5000}
    np.testing.assert_array_equal(run(TRIALS, resume=kept)["pd"], run(TRIALS)["pd"])
    with pytest.raises(ValueError, match="another experiment"):
        run(TRIALS, resume={0: kept[1]})
    with pytest.raises(ValueError, match="resume is 'file'; give a dict"):
        run(TRIALS, resume="file")


@pytest.mark.parametrize("method", ["gaussian", "saddlepoint", "exact"])
def test_a_method_of_predict_gives_each_row_its_prediction(method):
    table = jd.sweep(None, jd.LMPT(0.5), honest(), over={"pfa": [0.1, 0.3]}, method=method)
    assert list(table) == ["detector", "pfa", "pf", "pd", "pe"]
    expected = [jd.predict(jd.LMPT(pfa), honest(), method=method) for pfa in (0.1, 0.3)]
    np.testing.assert_array_equal(np.transpose([table[r] for r in ("pf", "pd", "pe")]), expected)


@pytest.mark.parametrize(
    "more", [{"rounds": 2}, {"warmup": 1}, {"width": 0.1}, {"present": False}, {"resume": {}}]
)
def test_a_prediction_refuses_what_only_trials_have(more):
    with pytest.raises(ValueError, match=f"'exact'.*takes no.* {next(iter(more))}"):
        jd.sweep(KEY, jd.LMPT(0.5), honest(), over={"pfa": [0.1]}, method="exact", **more)


VOTERS = jd.Scenario(jd.Network.from_rates(0.1, 0.7, 5), 1.0)


@pytest.mark.parametrize(
    ("over", "pf", "pd"),
    [
        ({"pf": [0.05, 0.3]}, [0.05, 0.3], 0.7),
        ({"scenario.pd": [0.1, 0.9]}, 0.1, [0.1, 0.9]),
        ({"pd": [0.05, 0.9], "pf": [0.01, 0.8]}, [0.01, 0.8], [0.05, 0.9]),
    ],
)
def test_a_sensors_rates_vary_under_columns_of_their_own(over, pf, pd):
    table = jd.sweep(None, jd.CountingRule(3), VOTERS, over=over, method="exact")
    for name, values in over.items():
        assert table[f"scenario.{name.removeprefix('scenario.')}"].tolist() == values
    for rate, chance in (("pf", pf), ("pd", pd)):
        np.testing.assert_allclose(table[rate], stats.binom.sf([2, 2], 5, chance), rtol=1e-4)


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({"pd": [0.05]}, "pd of at least pf"),
        ({"pd": [0.8], "sparsity": [0.5]}, "from_rates at a sparsity of 1"),
        ({"pd": [0.8], "noise_var": [2.0]}, "from_rates"),
        ({"pf": [0.2], "network": [honest().network]}, "from_rates"),
        ({"pd": [0.8], "gain": [2.0]}, "'gain' and 'pd'"),
        ({"pd": [0.8], "scenario.pd": [0.9]}, "twice"),
    ],
)
def test_a_sensors_rate_that_its_column_would_misname_is_refused(over, message):
    with pytest.raises(ValueError, match=message):
        sweep_cases(jd.CountingRule(3), VOTERS, over)
