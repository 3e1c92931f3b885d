"""An answer that would mislead comes with a warning, and a sound one with none."""

import warnings

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.cli.app import main
from tests.support import TAIL_TABLE, honest, scenario, small_network

KEY = jax.random.key(0)


def warned(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        result = call(*arguments, **options)
    assert all(warning.filename == __file__ for warning in found)
    return result, [str(warning.message) for warning in found]


@pytest.mark.parametrize("n", [10, 30, 1000])
@pytest.mark.parametrize("rate", [0.02, 0.1, 0.5])
def test_a_counting_rule_warns_where_the_binomial_is_far_from_the_gaussian(n, rate):
    law, truth = stats.binom(n, rate), jd.Scenario(jd.Network.from_rates(rate, 0.99, n), 1.0)
    for k in np.unique(law.isf([0.3, 0.05, 2e-3, 1e-5, 1e-8]).clip(1, n)):
        rates, messages = warned(jd.predict, jd.CountingRule(k), truth)
        assert rates.pf == pytest.approx(stats.norm.sf(k - 0.5, law.mean(), law.std()), rel=1e-3)
        error = abs(rates.pf / law.sf(k - 1) - 1)
        assert len(messages) == (error > 0.5) or 0.4 < error < 0.6


def test_the_warning_sees_skew_and_the_references_noise_and_names_the_cure():
    for pfa, true in TAIL_TABLE.items():
        assert len(warned(jd.predict, jd.LMPT(pfa), honest())[1]) == (true > 2 * pfa)
    with pytest.warns(UserWarning, match="Pf .* use method='saddlepoint' or method='exact'"):
        jd.predict(jd.LMPTRS(0.01), scenario())


def test_no_warning_under_a_transform_or_in_a_search():
    detector, truth = jd.LMPT(1e-9), honest()
    assert not warned(jax.eval_shape, lambda: jd.predict(detector, truth))[1]
    assert not warned(jd.Objective("pf", detector, sparsity=0.05), truth.network, None)[1]
    assert not warned(jd.sensors_needed, detector, truth, pd=0.5)[1]


@pytest.mark.parametrize(
    ("fraction", "spared", "expected"),
    [
        (0.3, False, None),
        (0.25, False, None),  # 2 for 2.5 is a fifth, and no more
        (0.0, False, None),
        (0.05, False, "2 of the 30 ordinary sensors and 0 of the 10 references;"),
        (0.14, False, "to 1 of the 10 references;"),
        (0.14, True, None),
    ],
)
def test_exact_placement_warns_of_each_share_that_rounding_moves(fraction, spared, expected):
    attack = jd.FlipAttack(fraction, 1.0, spare_references=spared)
    truth = jd.Scenario(small_network(), 0.1, attack, placement="exact")
    words = np.zeros(40, int)
    for _, messages in (
        warned(jd.sample_reports, KEY, truth, False),
        warned(jd.corrupt, KEY, truth.network, attack, words, placement="exact"),
    ):
        assert [expected in text for text in messages] == ([True] if expected else [])
    assert not warned(jax.eval_shape, lambda: jd.sample_reports(KEY, truth, False))[1]


def test_the_command_says_once_that_nobody_lies(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = "--detector lmpt --sensors 10 --references 0 --fraction 0.05 --trials 10"
    assert main(["compare", *flags.split()]) == 0
    assert capsys.readouterr().err.count("0 of the 10 ordinary sensors") == 1
