"""Settings and assertions that many tests share."""

import csv
from pathlib import Path

import jax
import jax.flatten_util
import numpy as np
from scipy import stats

import jaxdet as jd
from jaxdet._core import compiling

ROOT = Path(__file__).parent.parent
THRESHOLDS = {1: [1.575], 2: [-1.452, 1.1855, 2.0249]}

# Four standard errors: one comparison in 16,000 fails by chance, and the suite makes about 1,000.
SIGMAS = 4


def quick_jit(function):
    """`jax.jit` at the package's middle effort, for a large program that runs for a second."""
    return jax.jit(function, compiler_options=compiling.options(compiling.BRIEF))


def brief_jit(function):
    """`jax.jit` at the package's least effort, for a formula."""
    return jax.jit(function, compiler_options=compiling.options(0))


def scenario(bits=2, flip_prob=0.5, n_reference=80, **options):
    network = jd.Network(THRESHOLDS[bits], 280, n_reference=n_reference, signal_var=5.0)
    return jd.Scenario(network, 0.05, jd.FlipAttack(0.3, flip_prob), **options)


def small_network(unequal=False, **options):
    settings = {"thresholds": THRESHOLDS[2], "n_sensors": 40, "n_reference": 10, "signal_var": 5.0}
    if unequal:
        scale = np.linspace(0.7, 1.3, 40)
        settings |= {
            "thresholds": np.outer(scale, THRESHOLDS[2]),
            "noise_var": scale[::-1],
            "gain": np.linspace(0.3, 2, 40),
        }
    return jd.Network(**settings | options)


def make_detector(name, pfa, scenario):
    options = {
        "LRT": {"sparsity": scenario.sparsity, "attack": scenario.attack},
        "EGLRTRS": {"fraction": 0.3},
        "ELMPTRS": {"fraction": 0.3},
    }
    return getattr(jd, name)(pfa, **options.get(name, {}))


def reference_cases(name):
    """Rows from an independent float64 program, each with its detector and scenario."""
    with (ROOT / "tests/reference_values.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row.pop("detector") == name]
    assert len(rows) == 12
    for text in rows:
        row = {column: float(value) for column, value in text.items() if value}
        truth = scenario(int(row["bits"]), row["flip_prob"], int(row["n_reference"]))
        yield row, make_detector(name, row["pfa"], truth), truth


def assert_rate(count, trials, rate, accuracy=0.0):
    """`count` is a plausible binomial draw at `rate`, which is known to within `accuracy`."""
    chance = stats.norm.sf(SIGMAS)
    low = stats.binom.ppf(chance, trials, np.clip(np.float64(rate) - accuracy, 0, 1))
    high = stats.binom.isf(chance, trials, np.clip(np.float64(rate) + accuracy, 0, 1))
    assert np.all((low <= count) & (count <= high)), (count / trials, rate)


def assert_same_rate(first, first_trials, second, second_trials):
    """Two measured rates agree within their joint standard error."""
    first, second = np.asarray(first), np.asarray(second)
    pooled = (first * first_trials + second * second_trials) / (first_trials + second_trials)
    error = np.sqrt(pooled * (1 - pooled) * (1 / first_trials + 1 / second_trials))
    assert np.all(np.abs(first - second) <= SIGMAS * error), (first, second)


def assert_finite(tree):
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)), tree


def assert_gradient(function, tree, step=1e-6):
    """Every entry of the gradient matches a central difference. Needs float64."""
    flat, unflatten = jax.flatten_util.ravel_pytree(tree)
    both, flat = brief_jit(jax.value_and_grad(lambda x: function(unflatten(x)))), np.asarray(flat)
    steps = step * np.eye(flat.size)
    numeric = [float(both(flat + d)[0] - both(flat - d)[0]) / (2 * step) for d in steps]
    assert np.abs(numeric).max() > 1e-4
    np.testing.assert_allclose(both(flat)[1], numeric, rtol=1e-5, atol=1e-7)


# The 2-bit LMPT on 280 honest sensors, with a Gaussian threshold: pfa asked, and exact Pf.
TAIL_TABLE = {0.05: 0.053743, 1e-3: 1.72089e-3, 1e-6: 6.3131e-6, 1e-9: 3.2899e-8}


def honest(bits=2, **options):
    network = jd.Network(THRESHOLDS[bits], **{"n_sensors": 280, "signal_var": 5.0} | options)
    return jd.Scenario(network, 0.05)


def assert_slopes(function, point, expected, keys=64, resolves=0.25):
    """The gradient of `function(point, key)`, over some keys, is within its errors of `expected`.

    Most of those are under the share `resolves` of the largest slope, so that a wrong one shows.
    """
    slope = quick_jit(jax.grad(function))
    found = [slope(point, key) for key in jax.random.split(jax.random.key(1), keys)]
    found = np.array([np.concatenate([*map(np.ravel, jax.tree.leaves(one))]) for one in found])
    expected = np.concatenate([*map(np.ravel, jax.tree.leaves(expected))])
    allowed = stats.t.isf(stats.norm.sf(SIGMAS), keys - 1) * stats.sem(found)
    assert np.all(np.abs(found.mean(0) - expected) <= allowed + 1e-7), (found.mean(0), expected)
    assert np.quantile(allowed, 0.75) < resolves * np.abs(expected).max()
