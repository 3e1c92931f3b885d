from dataclasses import replace

import pytest
from scipy.stats import norm

import jaxdet as jd
from tests.support import honest, scenario, small_network


def test_a_faint_signal_needs_the_textbook_number():
    truth = replace(honest(), sparsity=0.001)
    information = 0.7358 * 5**2 / 2
    expected = (norm.isf(0.01) + norm.ppf(0.9)) ** 2 / (information * 0.001**2)
    assert jd.sensors_needed(jd.LMPT(0.01), truth, pd=0.9) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("detector", "method"), [(jd.LMPTRS, "gaussian"), (jd.EfficientScore, "exact")]
)
def test_the_answer_passes_and_one_fewer_fails(detector, method):
    truth = replace(scenario(1, n_reference=20), sparsity=0.6)
    n = jd.sensors_needed(detector(0.05), truth, pd=0.3, pf=0.07, method=method)
    fewer, enough = (
        jd.predict(
            detector(0.05),
            replace(truth, network=replace(truth.network, n_sensors=m)),
            method=method,
        )
        for m in (n - 1, n)
    )
    assert fewer.pd < 0.3 <= enough.pd
    assert enough.pf <= 0.07


def test_it_says_so_when_no_number_does():
    with pytest.raises(ValueError, match=r"no number of sensors gives LMPT .*at pf=0\.[6-9]"):
        jd.sensors_needed(jd.LMPT(0.05), scenario(), pd=0.9)
    blinded = replace(scenario(), attack=jd.FlipAttack(1, 0.75))
    with pytest.raises(ValueError, match=r"no number of sensors.*16,777,216 give pd=0.05"):
        jd.sensors_needed(jd.LMPTRS(0.05), blinded, pd=0.9)
    with pytest.raises(ValueError, match="per-sensor"):
        jd.sensors_needed(jd.LMPT(0.05), jd.Scenario(small_network(unequal=True), 0.1), pd=0.9)
