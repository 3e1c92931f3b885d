"""Only results of one experiment merge and resume, and rare misses keep their digits."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from types import ModuleType

import jax
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet.montecarlo.fingerprint import UNKNOWN, fingerprint
from jaxdet.montecarlo.intervals import complement, rounded_outwards
from tests.support import ROOT

IMPORTS = """
import collections, dataclasses, enum, functools, logging, operator, sys, threading, types, typing
import jax, jax.numpy as jnp, numpy as np, scipy.special, scipy.stats
import jaxdet as jd
"""

# A program that defines `x`, and two ways to fill its gap.
PROGRAMS = [
    ("class @(typing.NamedTuple): limit: float = 10.0\nx = @()", "A", "B"),
    ("class A(typing.NamedTuple):\n v: int\n def f(s, u): return u @ s.v\nx = A(1)", "<", ">"),
    ("x = lambda u: u @ 3", ">=", "<"),
    ("x = lambda u: jnp.@(u)", "sum", "max"),
    ("L = @\nx = lambda u: u > L", "1", "2"),
    ("L = @\ndef g(u): return [v > L for v in u]\nx = lambda u: g(u)", "1", "2"),
    ("x = lambda u, *, k=@: u > k", "1", "2"),
    ("x = lambda u: lambda v: u @ v", "+", "-"),
    ("x = (lambda k: lambda u: u > k)(@)", "1", "2"),
    ("m = types.ModuleType('m'); m.L = @; m.junk = (i for i in ())\nx = lambda: m.L", "1", "2"),
    ("x = types.ModuleType('m'); x.L = @", "1", "2"),
    ("x = {'a', 'b', 'c', @}", "'d'", "'e'"),
    ("x = frozenset({('a', @), 'b', None})", "1", "2"),
    ("x = lambda u: u in {'a', 'b', 'c', @}", "'d'", "'e'"),
    ("x = range(@)", "1", "2"),
    ("x = slice(@)", "1", "2"),
    ("x = @", "b'a'", "b'b'"),
    ("x = @", "1j", "2j"),
    ("x = [@]", "np.int64(2**60)", "np.int64(2**60 + 1)"),
    ("x = enum.Enum('E', 'A B').@", "A", "B"),
    ("x = enum.IntEnum('@', 'A B').A", "E", "F"),
    ("F = enum.Flag('F', 'A B C'); x = F.A | F.@", "B", "C"),
    ("x = {@: 0}", "1", "'1'"),
    ("x = collections.defaultdict(@)", "int", "float"),
    ("x = collections.deque([@])", "1", "2"),
    ("x = types.SimpleNamespace(a=@)", "1", "2"),
    ("x = operator.@", "ge", "lt"),
    ("x = operator.itemgetter(@)", "0", "1"),
    ("x = [@].__contains__", "0", "1"),
    ("x = @.sum", "jnp", "np"),
    ("x = jnp.@", "add", "multiply"),
    ("x = jnp.@", "float32", "int32"),
    ("x = np.@", "add", "multiply"),
    ("x = np.@.reduce", "add", "multiply"),
    ("x = scipy.special.@", "erf", "erfc"),
    ("x = scipy.stats.@", "norm", "laplace"),
    ("x = scipy.stats.norm(@)", "0", "1"),
    ("x = jax.nn.@", "relu", "sigmoid"),
    ("x = jax.jit(lambda u: u @ 3)", "<", ">"),
    ("x = jax.vmap(lambda u: u @ 3)", "<", ">"),
    ("x = jax.grad(lambda u: u @ 3)", "*", "/"),
    ("x = jax.custom_jvp(lambda u: u @ 3)", "*", "/"),
    ("x = jnp.vectorize(lambda u: u @ 3)", "*", "/"),
    ("x = functools.partial(jnp.sum, axis=@)", "0", "1"),
    ("x = jax.tree_util.Partial(lambda a, u: a @ u, 1)", "*", "/"),
    ("x = jax.random.key(@)", "0", "1"),
    ("x = np.random.default_rng(@)", "0", "1"),
    ("x = jax.tree.structure(@)", "[0]", "(0,)"),
    ("class A: limit = @\nclass B(A): pass\nx = B()", "1", "2"),
    ("class A:\n @property\n def f(s): return 1 ? 2\nx = A()", "+", "-"),
    ("class A:\n __slots__ = '__v',\n def __init__(s): s.__v = @\nx = A()", "1", "2"),
    ("class A(jd.Detector): limit = @\nx = A()", "1", "2"),
    ("class LMPT(jd.LMPT):\n def step(s, *a): return @\nx = LMPT(0.05)", "1", "2"),
    ("class LMPT(jd.LMPT): pass\nx = @(0.05)", "LMPT", "jd.LMPT"),
    ("@dataclasses.dataclass(frozen=True)\nclass A: v: float = ?\nx = A()", "1.0", "2.0"),
    ("x = np.array([{@}, None])", "1", "2"),
    ("x = np.ma.array([1, 2], mask=[0, @])", "0", "1"),
    ("x = @\nfor _ in range(3000): x = [x]", "1", "2"),
    ("x = [[] for _ in range(30)]\nfor y in x: y += x\nx[-1].append(@)", "1", "2"),
    ("a = []; b = [a]; a.append(@); x = b", "a", "b"),
    ("x = [threading.Lock(), logging.getLogger('a'), sys.__stderr__, @]", "1", "2"),
    (
        "class A: pass\nx = A()\n"
        "jax.tree_util.register_pytree_node(A, lambda a: ([@], None), lambda *_: A())",
        "1",
        "2",
    ),
]


def built(source, name="script"):
    module = ModuleType(name)
    exec(compile(IMPORTS + source, f"{name}.py", "exec"), vars(module))
    return module


def filled(program, gap):
    return program.replace("?" if "?" in program else "@", gap)


@pytest.mark.parametrize(("program", "one", "other"), PROGRAMS)
def test_programs_are_told_apart_by_what_they_do_and_not_by_where_they_stand(program, one, other):
    digest = fingerprint(built(filled(program, one)).x)
    assert digest == fingerprint(built("\n\n" + filled(program, one), "elsewhere").x)
    assert digest != fingerprint(built(filled(program, other)).x)


def test_digests_are_the_same_in_another_process():
    sources = [filled(program, one) for program, one, _ in PROGRAMS]
    script = f"""
from jaxdet.montecarlo.fingerprint import fingerprint
for source in {sources!r}:
    scope = {{"__name__": "__main__"}}
    exec({IMPORTS!r} + source, scope)
    print(fingerprint(scope["x"]))
"""
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    command = [sys.executable, "-c", script]
    theirs = subprocess.check_output(command, cwd=ROOT, env=environment, text=True).splitlines()
    assert dict(zip(sources, theirs, strict=True)) == {s: fingerprint(built(s).x) for s in sources}


@pytest.mark.parametrize(
    "source",
    ["x = (i for i in [1])", "x = np.frompyfunc(lambda u: u, 1, 1)", "x = lambda: globals()['L']"],
)
def test_what_cannot_be_described_equals_nothing(source):
    thing = built(source).x
    assert fingerprint(thing).startswith(UNKNOWN)
    assert fingerprint(thing) != fingerprint(thing)


DETECTOR = """
class Rule(typing.NamedTuple):
    limit: float

    def init(self, network):
        return ()

    def step(self, network, state, reports):
        total = reports.sum()
        return state, jd.Decision(total, self.limit, total @ self.limit)
"""
SCENARIO = jd.Scenario(jd.Network([0.0], 4), 0.1)


def run(detector, seed=0, trials=100, **options):
    return jd.simulate(jax.random.key(seed), detector, SCENARIO, trials=trials, **options)


@pytest.fixture(scope="module")
def rules():
    return [built(filled(DETECTOR, gap)).Rule(3.0) for gap in (">", "<")]


def test_namesakes_neither_merge_nor_resume(rules, tmp_path):
    jd.save_simulation(tmp_path / "a.json", run(rules[0]))
    saved = jd.load_simulation(tmp_path / "a.json")
    assert saved.merge(run(rules[0], 1)).trials == 200
    with pytest.raises(ValueError, match="no result of this experiment"):
        saved.merge(run(rules[1], 1))
    with pytest.raises(ValueError, match="another experiment"):
        run(rules[1], trials=200, resume=saved)


def early(result, path):
    """As version 0.1.0 saved it, with the digest that it gave to `Rule(3.0)`."""
    jd.save_simulation(path, result)
    document = json.loads(path.read_text())
    del document["simulations"][0]["loose_digest"]
    document["simulations"][0]["experiment"] = "0a84233f71fd875bb485b82695ed5dd3"
    path.write_text(json.dumps(document))
    return jd.load_simulation(path)


def test_an_early_result_resumes_and_is_strict_from_then_on(rules, tmp_path):
    old = early(run(rules[0]), tmp_path / "a.json")
    assert run(rules[0], trials=200, resume=old).detections == run(rules[0], trials=200).detections
    with pytest.raises(ValueError, match="another experiment"):
        run(rules[0]._replace(limit=2.0), resume=old)
    with pytest.raises(ValueError, match="another experiment"):
        run(rules[1], resume=run(rules[0], resume=old))


def test_early_results_merge_with_each_other_and_with_a_warning_with_later_ones(rules, tmp_path):
    first, second = (early(run(rules[0], seed), tmp_path / "a.json") for seed in (0, 1))
    old, new = first.merge(second), run(rules[0], 2)
    for one, other in ((old, new), (new, old)):
        with pytest.warns(UserWarning, match="not their code"):
            merged = one.merge(other)
        assert merged.trials == 300
        with pytest.raises(ValueError, match="no result of this experiment"):
            merged.merge(run(rules[1], 3))


CACHING = """
TRACED = []

@functools.cache
def half(n):
    return n / 2

class Rule:
    def __init__(self):
        self.limits = {}

    @functools.cached_property
    def offset(self):
        return 1.0

    def init(self, network):
        self.limits[network.n_sensors] = half(network.n_sensors) + self.offset
        return ()

    def step(self, network, state, reports):
        TRACED.append(reports)
        total, limit = reports.sum(), self.limits[network.n_sensors]
        return state, jd.Decision(total, limit, total > limit)
"""


def test_caches_that_fill_in_a_run_leave_the_experiment_the_same():
    used = built(CACHING).Rule()
    results = run(used), run(used, 1), run(built(CACHING).Rule(), 2)
    assert jd.Simulation.merge(*results).trials == 300
    used.source = (limit for limit in [1])
    with pytest.raises(ValueError, match="no generator in or read by them"):
        run(used).merge(results[1])


def test_a_plain_run_keeps_the_digits_of_a_rare_miss(rules):
    n = 10**10
    result = replace(run(rules[0]), trials=n, detections=np.int64(n - 10))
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
    assert complement(np.array([1e-31, 1e-30]))[0] < 1
