"""The compiler's effort: who gets which options, and that the results do not depend on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdet as jd
from jaxdet._core import compiling
from jaxdet._core.pytree import filter_jit, formula_jit

LEVEL = "xla_backend_optimization_level"
EFFORTS = 0.0, compiling.BRIEF, compiling.LONG

pytestmark = pytest.mark.skipif(jax.default_backend() != "cpu", reason="the options are a CPU's")


@pytest.fixture(autouse=True)
def no_flags(monkeypatch):
    compiling.options(0)  # XLA reads its flags once, and must not find those of these tests
    monkeypatch.delenv("XLA_FLAGS", raising=False)


@pytest.fixture
def asked(monkeypatch):
    """The seconds for which options were asked."""
    seen, options = [], compiling.options
    monkeypatch.setattr(compiling, "options", lambda s: seen.append(s) or options(s))
    return seen


def scenario():
    network = jd.Network([-1.0, 0.0, 1.0], n_sensors=40, n_reference=10, signal_var=5.0)
    return jd.Scenario(network, 0.2, jd.FlipAttack(0.3, 0.5))


def test_longer_work_gets_more_effort_in_three_classes():
    assert [compiling.options(seconds).get(LEVEL) for seconds in EFFORTS] == [0, 1, None]
    assert len({str(compiling.options(10.0**power)) for power in range(-9, 9)}) == 3
    assert compiling.options(np.inf) == {"xla_cpu_prefer_vector_width": 512}


def test_an_option_that_xla_lacks_is_done_without(monkeypatch):
    monkeypatch.setattr(compiling, "_EFFORTS", [{"xla_no_such_option": True, LEVEL: 0}] * 3)
    assert compiling.options(0) == {LEVEL: 0}
    assert filter_jit(lambda x: 2 * x)(1.5) == 3


def test_other_devices_get_no_options(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not any(map(compiling.options, EFFORTS))
    with jax.default_device(jax.devices("cpu")[0]):
        assert compiling.options(0)


@pytest.mark.parametrize("in_file", [False, True])
def test_the_users_own_flag_wins(in_file, tmp_path, monkeypatch):
    others = compiling.options(0)
    del others[LEVEL]
    flags, file = f"--{LEVEL}=2", tmp_path / "flags"
    file.write_text(flags)
    monkeypatch.setenv("XLA_FLAGS", str(file) if in_file else flags)
    assert compiling.options(0) == others


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap, jax.checkpoint])
def test_no_options_are_given_under_a_transform(transform, asked):
    double = filter_jit(lambda x: 2 * x)

    def function(x):
        assert not compiling.is_outermost()
        assert not compiling.is_concrete(x)
        assert compiling.is_concrete(1.0) == (transform in (jax.grad, jax.vmap))
        return (double(x) + double(1.0)).sum()

    transform(function)(jnp.ones(2))
    assert not asked
    assert compiling.is_outermost(jnp.ones(2))
    assert double(1.0) == 2
    assert len(asked) == 1


def test_all_efforts_share_one_trace():
    traces, efforts = [], iter(EFFORTS)
    double = filter_jit(lambda x: traces.append(x) or 2 * x, lambda x: next(efforts))
    assert [double(1.0) for _ in EFFORTS] == [2, 2, 2]
    assert len(traces) == 1


def test_only_a_formula_on_few_numbers_gets_the_least_effort(asked):
    formula_jit(jnp.sum)(np.ones(4))
    formula_jit(jnp.sum)(np.ones(400))
    filter_jit(jnp.sum)(np.ones(4))
    assert asked[0] < compiling.BRIEF <= min(asked[1:])


def test_a_users_objective_never_gets_the_least_effort(asked):
    network, key = scenario().network, jax.random.key(0)
    jd.optimize_thresholds(key, network, steps=2)
    assert asked[-1] < compiling.BRIEF
    jd.optimize_thresholds(key, network, steps=2, objective=lambda n, _: -(n.thresholds**2).sum())
    assert asked[-1] >= compiling.BRIEF


@pytest.mark.parametrize("method", ["gaussian", "saddlepoint"])
def test_every_effort_gives_the_same_rates(method, monkeypatch):
    truth, rates = scenario(), []
    for options in [compiling.options(seconds) for seconds in EFFORTS]:
        monkeypatch.setattr(compiling, "options", lambda _, options=options: options)
        rates.append(jd.predict(jd.LMPT(pfa=1e-4), truth, method=method))
    np.testing.assert_allclose(rates[:2], [rates[2]] * 2, rtol=1e-4)
