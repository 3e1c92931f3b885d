import dataclasses
import subprocess
import sys

import array_api_strict as xp
import jax
import numpy as np
import pytest

import jaxdet as jd
from tests.oracle import Plain
from tests.support import assert_finite, scenario, small_network


@pytest.mark.parametrize("unequal", [False, True])
@pytest.mark.parametrize("folded", [False, True])
def test_words_and_pmfs_match_plain_numpy(unequal, folded):
    network = small_network(unequal, folded=folded)
    plain = Plain(network)
    readings = np.random.default_rng(0).normal(0, 6, (3, 50, 40))
    np.testing.assert_array_equal(jd.quantize(network, readings), plain.quantize(readings))
    expected = plain.pmf(0.2, 0.15)
    pmf = jd.report_pmf(network, 0.2, jd.FlipAttack(0.3, 0.5))
    np.testing.assert_allclose(pmf, expected if unequal else expected[0], rtol=1e-5)


def test_a_reading_on_a_threshold_takes_the_lower_word():
    words = jd.quantize(jd.Network([0.0, 1.0], 5), [0, 1, np.nan, np.inf, -np.inf])
    assert words.tolist() == [0, 1, -1, 2, 0]


def test_things_are_frozen_pytrees_with_real_leaves():
    truth = scenario()
    assert [leaf.dtype for leaf in jax.tree.leaves(truth)] == [np.float32] * 9
    assert truth == scenario() != scenario(flip_prob=0.4)
    assert hash(truth) == hash(scenario())
    assert dataclasses.replace(truth.network, n_sensors=100).n_ordinary == 20
    with pytest.raises(dataclasses.FrozenInstanceError):
        truth.sparsity = 0.1


def test_things_can_be_built_inside_transforms():
    def pmf(threshold, flip_prob):
        return jd.report_pmf(jd.Network([-1.0, threshold], 5), 0.0, jd.FlipAttack(1.0, flip_prob))

    batch = jax.jit(jax.vmap(pmf))(np.array([0.0, 1.0]), np.array([0.0, 2 / 3]))
    np.testing.assert_allclose(batch, [[0.158655, 0.341345, 0.5], [1 / 3] * 3], atol=1e-6)


def read_only(values):
    array = np.repeat(np.asarray(values), 2, axis=-1)[..., ::2]
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert", [np.asarray, read_only, xp.asarray, lambda v: xp.asarray(read_only(v))]
)
def test_other_libraries_arrays_go_in_without_a_warning(convert):
    network = jd.Network(convert([-1.0, 1.0]), 3, gain=convert([1.0, 2.0, 3.0]))
    words = jd.quantize(network, convert([-2.0, 0.0, 2.0]))
    assert isinstance(words, jax.Array)
    assert words.tolist() == [0, 1, 2]
    detector, truth = jd.LMPT(xp.asarray(0.1)), jd.Scenario(network, np.float64(0.1))
    assert jd.detect(detector, network, convert([0, 1, 2])) == jd.detect(detector, network, words)
    assert jd.sample_reports(jax.random.key(0), truth, convert([True, False])).shape == (2, 3)
    assert_finite(jd.roc(detector, truth, convert([0.1, 0.2])))


def test_importing_changes_no_setting_and_loads_no_plotting():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxdet;"
        "assert all(jax.config.values[name] == value for name, value in before.items());"
        "assert 'matplotlib' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
