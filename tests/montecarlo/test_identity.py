"""Code is used again, and results merge, only for one experiment. Rare misses keep their digits."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from types import ModuleType

import jax
import numpy as np
import optax
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.montecarlo.origins import new_origin
from jaxdet.montecarlo.results import opposite, rounded_outwards
from tests.support import ROOT

BASE = """
import dataclasses, functools, os, types, typing
import jax, jax.numpy as jnp, numpy as np
import jaxdet as jd

def init(self, network):
    return ()

def decide(self, network, state, counts):
    top, level = counts.words[-1].sum(), self.level_of(counts.sizes.sum())
    return state, jd.Decision(top, level, top > level)

class Rule:
    init, decide = init, decide
    def level_of(self, n): return f(n)

x = Rule()
"""
NAMED = """
class Named(typing.NamedTuple):
    limit: float
    init, decide = init, decide
    def level_of(self, n): return self.limit + L
L, x = 0.0, Named(2.0)
"""
STEPPING = """
class A:
    def init(s, network): return %s
    def step(s, network, t, reports): return t * %s, jd.Decision(t, 1, t > 1)
x = A()
"""
JVP = "g = jax.custom_jvp(lambda n: n)\ng.defjvp(lambda p, t: (g(*p), $ * t[0]))\n"

# Programs that define `x`. Each does one thing with 1 for its $, and another with 2.
PROGRAMS = [
    "f = lambda n: [None, jnp.sin, jnp.cos][$](n)",
    "L = $\ndef g(n): return n - L\nf = lambda n: g(n)",
    "f = lambda n, *, k=$: n - k",
    "f = (lambda k: lambda n: n - k)($)",
    "m = types.ModuleType('m'); m.L = $; m.junk = (i for i in ())\nf = lambda n: m.L",
    "L = $\nf = lambda n: globals()['L']",
    "f = lambda n: jnp.dot(np.r_[np.zeros(2000), $, np.zeros(2000)], jnp.full(4001, n))",
    "W = jnp.array([0.0, $])\nf = jax.jit(lambda n: (W * n).sum())",
    "f = lambda n: jax.lax.cond(n > 0, lambda: jnp.asarray(np.array([0.0, $]))[1], lambda: n)",
    "f = lambda n: jax.lax.fori_loop(0, $, lambda _, v: v / 2, n)",
    "f = jax.checkpoint(lambda n: jax.nn.softplus(jax.nn.relu(n - $)))",
    "K = jax.random.key($)\nf = lambda n: jax.random.normal(K)",
    "f = lambda n: jnp.linalg.solve(jnp.eye(2) * $, jnp.ones(2).at[0].add(n))[0]",
    "f = lambda n: n.astype([None, 'int8', 'int16'][$])",
    JVP + "f = g",
    JVP + "f = jax.custom_jvp(jnp.sin)\nf.defjvp(lambda p, t: (f(*p), g(*p) * t[0]))",
    "f = jax.custom_vjp(lambda n: n)\nf.defvjp(lambda n: (n, None), lambda _, t: ($ * t,))",
    "class A(Rule):\n @functools.cached_property\n def v(s): return 1\n"
    "x = A(); f = lambda n: x.v\nif $ > 1: x.v = 2",
    "class A(Rule):\n __slots__ = '__v',\n def __init__(s): s.__v = $\n"
    " def level_of(s, n): return s.__v\nx = A()",
    NAMED + "x = Named($.0)",
    NAMED + "L = $",
    STEPPING % ("$", "1"),
    STEPPING % ("0", "$"),
    STEPPING % ("float(network.noise_var) * $", "1"),
    "class A(jd.LMPT):\n def linear_test(s, *a):\n"
    "  return dataclasses.replace(super().linear_test(*a), level=$.0)\nx = A(0.05)",
    "class A(jd.LMPT): pass\nx = A(0.$)",
    "f = lambda n: $\nx = jd.Mismatched(x, jd.Network([1.0], 4))",
    "class A:\n fraction = 0.1\n def transition(s, k, present):\n"
    "  return np.eye(k)[[$ - 1] * k] if present else np.eye(k)\nx = A()",
    "class A:\n fraction = 0.$\n def transition(s, k, present): return np.eye(k)\n"
    "x = jd.LRT(0.1, sparsity=0.1, attack=A())",
    "class A:\n fraction, init = 0.1, init\n"
    " def step(s, key, network, t, words, *_): return t, words * ($ - 1)\n"
    "x = jd.Scheduled(A(), [0.5, 1.0])",
    "class A:\n def tail(s, z, p, snr): return jax.nn.sigmoid($ * p - z)\nx = A()",
]
NETWORK = jd.Network([0.0], 4)
SCENARIO = jd.Scenario(NETWORK, 0.1)
KEY = jax.random.key(0)


def built(source, name="script"):
    module = ModuleType(name)
    exec(compile(BASE + source, f"{name}.py", "exec"), vars(module))
    return module


def digest(source, gap="1", name="script"):
    origin = new_origin((built(source.replace("$", gap), name).x, SCENARIO), "", 1)
    assert origin.traced_by
    return origin.experiment


@pytest.mark.parametrize("program", PROGRAMS, ids=range(len(PROGRAMS)))
def test_programs_are_told_apart_by_what_they_do_and_not_by_where_they_stand(program):
    assert digest(program) == digest("\n\n" + program, name="elsewhere") != digest(program, "2")


def test_docstrings_and_names_change_nothing():
    one = "@jax.jit\ndef f(n):\n 'Half.'\n half = n / 2\n return half"
    assert digest(one) == digest("@jax.jit\ndef g(m):\n 'A half.'\n return m / 2\nf = g")


def test_what_is_read_from_a_file_counts(tmp_path):
    path, digests = tmp_path / "level", set()
    for text in "121":
        path.write_text(text)
        digests.add(
            digest(f"import pathlib\nf = lambda n: int(pathlib.Path({str(path)!r}).read_text())")
        )
    assert len(digests) == 2


def test_digests_are_the_same_in_another_process():
    script = "from tests.montecarlo.test_identity import *; print(*map(digest, PROGRAMS))"
    command, environment = [sys.executable, "-c", script], os.environ | {"PYTHONHASHSEED": "1"}
    theirs = subprocess.check_output(command, cwd=ROOT, env=environment, text=True).split()
    assert theirs == list(map(digest, PROGRAMS))


@pytest.fixture
def compiles():
    """The number of programs compiled since it was last called."""
    events = []

    def listen(event, *_, **__):
        events.append(event.endswith("backend_compile_duration"))

    def count():
        total, events[:] = sum(events), []
        return total

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield count
    jax.monitoring.unregister_event_duration_listener(listen)


def run(detector, seed=0, trials=100, **options):
    return jd.simulate(jax.random.key(seed), detector, SCENARIO, trials=trials, **options)


ROUNDS = np.ones((2, 4), int)
KINDS = {
    "plain": "f = lambda n: L\nnew = Rule",
    "named": NAMED + "new = lambda: Named(0.0)",
    "frozen": "f = lambda n: L\nnew = dataclasses.dataclass(frozen=True)(type('A', (Rule,), {}))",
    "registered": "f = lambda n: L\n"
    "new = jax.tree_util.register_dataclass(dataclasses.dataclass(type('A', (Rule,), {})))",
    "subclass": "class A(jd.LMPT):\n decide = decide\n def level_of(s, n): return L\n"
    "new = lambda: A(0.05)",
    "nested": "f = lambda n: L\nnew = lambda: jd.Mismatched(Rule(), jd.Network([1.0], 4))",
}
ALARMS = {
    "detect": lambda rule: jd.detect(rule, NETWORK, ROUNDS).detected.mean(),
    "simulate": lambda rule: run(rule).pf,
    "estimate_rates": lambda rule: jd.estimate_rates(KEY, rule, SCENARIO, trials=100).pf,
    "exact": lambda rule: jd.predict(rule, SCENARIO, method="exact").pf,
}


@pytest.mark.parametrize(
    ("kind", "entry"),
    [*((kind, "detect") for kind in KINDS), *zip(KINDS, list(ALARMS)[1:], strict=False)],
)
def test_a_changed_global_is_obeyed_and_an_equal_object_compiles_nothing(kind, entry, compiles):
    script = built(KINDS[kind])
    for script.L, rate in (-1.0, 1), (5.0, 0):
        compiles()
        assert ALARMS[entry](script.new()) == pytest.approx(rate, abs=1e-5)
        assert compiles()
    script.L = -1.0
    assert ALARMS[entry](script.new()) == pytest.approx(1, abs=1e-5)
    assert not compiles()


def test_a_new_float_in_a_named_tuple_compiles_nothing(compiles):
    named, alarms = built(NAMED).Named, ALARMS["detect"]
    assert alarms(named(3.0)) == 1
    compiles()
    assert alarms(named(5.0)) == 0
    assert not compiles()


def test_a_call_within_a_trace_is_not_stale():
    script = built(KINDS["named"])
    for script.L, rate in (-1.0, 1), (5.0, 0):
        assert jax.jit(lambda: ALARMS["detect"](script.new()))() == rate


def test_a_changed_attack_is_obeyed():
    script = built(
        "class A(typing.NamedTuple):\n fraction: float\n"
        " def transition(s, k, present): return np.eye(k)[[WORD] * k]"
    )
    for script.WORD in 0, 1:
        assert jd.report_pmf(NETWORK, 0.0, script.A(1.0))[1] == script.WORD
        assert (jd.corrupt(KEY, NETWORK, script.A(1.0), ROUNDS) == script.WORD).all()


def test_a_changed_derivative_and_a_closed_over_tracer_are_obeyed():
    script = built(
        JVP.replace("$", "L")
        + "class A:\n def __init__(s, v): s.v = v\n"
        + " def tail(s, z, p, snr): return jax.nn.sigmoid(s.v * g(p) - z)"
    )

    def top(sparsity, scale):
        return jd.report_pmf(replace(NETWORK, observation=script.A(scale)), sparsity)[1]

    slope = stats.logistic.pdf(0.5)
    for script.L in 1.0, 2.0:
        assert jax.grad(top)(0.5, 1.0) == pytest.approx(script.L * slope, rel=1e-5)
    for scale in 1.0, 2.0:
        expected = 0.5 * stats.logistic.pdf(0.5 * scale)
        assert jax.grad(top, 1)(0.5, scale) == pytest.approx(expected, rel=1e-5)


def test_an_objective_and_an_optimiser_compile_again_only_when_changed(compiles):
    script = built("f = lambda network, attack: -((network.thresholds - L) ** 2).sum()")

    def best():
        options = {"optimizer": optax.sgd(0.2), "starts": 2, "steps": 50}
        return jd.optimize_thresholds(KEY, NETWORK, objective=script.f, **options).network

    for script.L in 0.5, 1.0:
        assert best().thresholds[0] == pytest.approx(script.L, abs=0.05)
    compiles()
    best()
    assert not compiles()


def test_results_of_changed_code_neither_merge_nor_resume(tmp_path):
    script = built(NAMED)
    jd.save_simulation(tmp_path / "a.json", run(script.x))
    saved = jd.load_simulation(tmp_path / "a.json")
    assert saved.merge(run(script.x, 1, trials=10**5)).trials == 100_100
    script.L = 1.0
    with pytest.raises(ValueError, match="no result of this experiment"):
        saved.merge(run(script.x, 1))
    with pytest.raises(ValueError, match="another experiment"):
        run(script.x, trials=200, resume=saved)


@pytest.mark.parametrize(
    "changes",
    [
        {"experiment": "0a84233f71fd875bb485b82695ed5dd3", "loose_digest": None, "traced_by": None},
        {"experiment": "0" * 32, "traced_by": None},
        {"experiment": "unknown generator 0", "traced_by": None},
        {"experiment": "0" * 32, "traced_by": "jax 0.1"},
    ],
    ids=["0.1.0", "0.2.0", "0.2.0, unknown", "another JAX"],
)
def test_settings_decide_with_a_warning_where_programs_cannot(changes, tmp_path):
    path, rule = tmp_path / "a.json", built(NAMED).Named(3.0)
    jd.save_simulation(path, run(rule))
    document = json.loads(path.read_text())
    document["simulations"][0] |= changes
    path.write_text(json.dumps(document))
    old = jd.load_simulation(path)
    with pytest.warns(UserWarning, match="cannot be compared") as caught:
        resumed, merged = run(rule, trials=200, resume=old), old.merge(run(rule, 1))
    assert [warning.filename for warning in caught] == [__file__] * 2
    assert merged.trials == 200
    assert resumed.detections == run(rule, trials=200).detections
    assert resumed.merge(run(rule, 1)).trials == 300  # from then on, programs are compared
    with pytest.raises(ValueError, match="another experiment"):
        run(rule._replace(limit=2.0), resume=old)


def test_a_callback_is_never_taken_as_known():
    script = built(
        "f = lambda n: jax.pure_callback(lambda v=L: np.float32(v), n, vmap_method='sequential')"
    )
    for script.L, rate in (-1.0, 1), (5.0, 0):
        assert ALARMS["detect"](script.x) == rate
    assert new_origin((script.x, SCENARIO), "", 1).traced_by is None


def test_what_init_notes_on_the_object_stays_usable():
    script = built(
        "class A(Rule):\n def init(s, network):\n  s.v = 3 * network.noise_var\n  return 0\n"
        " def level_of(s, n): return s.v"
    )
    assert jd.detect(script.A(), NETWORK, ROUNDS).threshold.tolist() == [3, 3]


def test_a_plain_run_keeps_the_digits_of_a_rare_miss():
    n = 10**10
    result = replace(run(built(NAMED).x), trials=n, detections=np.int64(n - 10))
    np.testing.assert_allclose(result.miss, 1e-9, rtol=1e-6)
    poisson = stats.chi2.ppf([0.025, 0.975], [20, 22]) / 2 / n
    np.testing.assert_allclose(result.miss_interval, poisson, rtol=1e-6)
    assert result.pd_interval[0] < result.pd_interval[1]


def test_importance_sampling_keeps_the_digits_of_a_rare_miss():
    n, detector = 280, jd.LMPT(0.05)
    network = jd.Network([1.575], n, signal_var=5.0)
    scenario = jd.Scenario(network, 0.65)
    result = jd.simulate(jax.random.key(0), detector, scenario, trials=20_000, method="importance")
    rounds = (np.arange(n) < np.arange(n + 1)[:, None]).astype(int)
    quiet = ~np.asarray(jd.detect(detector, network, rounds).detected)
    one = (1 + network.folded) * stats.norm.sf(1.575 / np.sqrt(1 + 0.65 * 5))
    truth = stats.binom.pmf(np.arange(n + 1), n, one)[quiet].sum()
    low, high = result.miss_interval.tolist()
    assert 0 < truth < 1e-9
    assert abs(float(result.miss) - truth) < high - low < 0.1 * truth  # the width is 4 errors
    assert result.pd_interval[0] < 1


def test_intervals_are_rounded_outwards():
    exact = np.array([[0.1, 0.7], [0.7, 0.9], [1e-60, 1e-50], [1 - 2e-9, 1 - 1e-9]])
    with jax.enable_x64(False):
        low, high = np.asarray(rounded_outwards(exact), float).T
    assert (low <= exact[:, 0]).all()
    assert (high >= exact[:, 1]).all()
    np.testing.assert_allclose(np.column_stack([low, high]), exact, rtol=2e-7, atol=2e-38)
    assert opposite(np.array([1e-31, 1e-30]))[0] < 1
