"""What can be shown of GPUs and TPUs without one: the programs that they would be given."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxdet as jd
from jaxdet._core.pytree import Sealed
from jaxdet.design import race
from jaxdet.montecarlo import chunks, host
from jaxdet.montecarlo.host import plan_calls, run_jobs
from jaxdet.montecarlo.simulate import prepare
from tests.oracle import Plain
from tests.support import (
    ROOT,
    SIGMAS,
    assert_rate,
    assert_same_rate,
    honest,
    make_detector,
    scenario,
    small_network,
)

KEY = jax.random.key(0)
UNEQUAL = jd.Scenario(small_network(unequal=True), 0.1, jd.FlipAttack(0.3, 0.5))
JOBS = np.zeros((2, 16, 3), np.uint32)


@pytest.fixture
def gpu(monkeypatch):
    """Work is cut up as for a GPU, and runs here."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(host, "workers", lambda: jax.local_devices()[:1])


def faults(function, *arguments):
    traced = (function if function is run_jobs else jax.jit(function)).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    scatters = re.findall(r'"stablehlo\.scatter".*?stablehlo\.return', text, re.DOTALL)
    found = {
        "callback": re.search(r"custom_call.*callback|stablehlo\.(send|outfeed)", text),
        "scatter": any(re.search(r"stablehlo\.add.*f(32|64)", body) for body in scatters),
        "matmul": any("precision = [HIGHEST, HIGHEST]" not in line for line in products),
    }
    return [name for name, present in found.items() if present]


def shipped_faults(detector, truth, **options):
    return faults(run_jobs, Sealed.of(prepare(KEY, detector, truth, 1, **options).kernel), JOBS)


def test_the_check_sees_the_faults():
    x = jnp.ones(3)
    assert faults(lambda x: x.at[x.astype(int)].add(x) @ x, x) == ["scatter", "matmul"]
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|multi-platform"):
        faults(lambda x: jax.pure_callback(np.sin, x, x), x)


@pytest.mark.parametrize(
    ("name", "truth", "rounds"),
    [
        ("LRT", scenario(), 1),
        ("GLRTRS", scenario(), 3),
        ("EfficientScore", scenario(), 1),
        ("LMPTRS", UNEQUAL, 1),
        ("ELMPTRS", scenario(placement="exact"), 3),
        ("Reputation", UNEQUAL, 3),
    ],
)
def test_trial_loops_lower_cleanly(name, truth, rounds):
    assert not shipped_faults(make_detector(name, 0.05, truth), truth, rounds=rounds)


def test_importance_sampling_and_gradients_lower_cleanly():
    assert not shipped_faults(jd.LMPT(1e-6), scenario(), method="importance")
    assert not faults(jax.grad(lambda truth: jd.predict(jd.LMPTRS(0.05), truth).pd), UNEQUAL)


@pytest.mark.parametrize(("chunk", "rounds", "most"), [(8192, 1, 512), (128, 100, 100)])
@pytest.mark.parametrize("trials", [2000, 10**6, 10**10])
def test_the_plan_for_8_gpus_fits_the_work(chunk, rounds, most, trials):
    n_chunks = -(-trials // chunk)
    plan = plan_calls(n_chunks, rounds, most, 8)
    calls = -(-n_chunks // plan.chunks)
    computed = calls * -(-plan.chunks // plan.lanes) * plan.lanes * chunk
    assert computed <= max(2 * trials, chunk)
    assert calls >= min(8, n_chunks)
    assert min(n_chunks / 8, most) <= plan.lanes <= most


def test_chunks_side_by_side_give_the_same_counts(request):
    def counts():
        result = jd.simulate(KEY, jd.LMPTRS(0.05), scenario(), trials=5000, rounds=5)
        return result.false_alarms.tolist(), result.detections.tolist()

    expected = counts()
    request.getfixturevalue("gpu")
    assert prepare(KEY, jd.LMPTRS(0.05), scenario(), 5000, 5).room >= 2**17
    assert counts() == expected


def test_the_rows_of_a_sweep_go_side_by_side_and_give_the_same_counts(request, monkeypatch):
    def table():
        over = {"flip_prob": [0.0, 0.4, 0.9]}
        return jd.sweep(
            KEY, [jd.LMPT(0.05), jd.CountingRule(14)], scenario(), over=over, trials=9000
        )

    expected, together, compile_ = table(), [], host._compile
    request.getfixturevalue("gpu")
    monkeypatch.setattr(
        host, "_compile", lambda rows, *more: together.append(len(rows)) or compile_(rows, *more)
    )
    found = table()
    assert together == [3, 3]
    for name in ("pf", "pd"):
        np.testing.assert_array_equal(found[name], expected[name])


@pytest.mark.parametrize(("name", "max_memory"), [("LMPTRS", None), ("ELMPTRS", 20_000_000)])
def test_a_gpus_chunks_give_the_rates_of_a_plain_simulation(gpu, name, max_memory):
    attack, trials = jd.FlipAttack(0.3, 0.9), 20_001
    truth = jd.Scenario(small_network(name == "ELMPTRS"), 0.4, attack, prior=0.8)
    detector = make_detector(name, 0.2, truth)
    rates = jd.estimate_rates(KEY, detector, truth, trials=trials, warmup=7, max_memory=max_memory)
    plain = Plain(truth.network).simulate(name, 0.2, truth, 6000, 8, seed=0)
    assert_same_rate(rates[:2], trials, plain, 6000)


def test_a_gpus_chunks_give_the_gradient_of_a_closed_form(gpu):
    def pf(edge, key):  # three rounds of warm-up change nothing
        truth = jd.Scenario(jd.Network(edge[None], 20), 0.0)
        return jd.estimate_rates(key, jd.CountingRule(8), truth, trials=50_000, warmup=3).pf

    slope = jax.jit(jax.grad(pf))
    slopes = np.array([slope(0.3, key) for key in jax.random.split(KEY, 16)])
    expected = -20 * stats.binom.pmf(7, 19, stats.norm.sf(0.3)) * stats.norm.pdf(0.3)
    assert abs(slopes.mean() - expected) < SIGMAS * slopes.std(ddof=1) / 4 < 0.02


def test_a_gpus_chunks_give_geometric_run_lengths(gpu):
    truth, chance = jd.Scenario(jd.Network([0.0], 4), 0.1), 5 / 16
    lengths = jd.run_lengths(KEY, jd.CountingRule(3), truth, trials=30_001, limit=5)
    expected = np.append(stats.geom.pmf(np.arange(1, 6), chance), stats.geom.sf(5, chance))
    assert_rate(np.bincount(lengths)[1:], 30_001, expected)


def test_an_audit_runs_its_attacks_side_by_side(gpu, monkeypatch):
    calls, run = [], race._batches
    monkeypatch.setattr(race, "_batches", lambda *args: calls.append(args) or run(*args))
    truth = jd.Scenario(jd.Network([1.0], 12, signal_var=5.0), 0.3)
    found = jd.audit(KEY, jd.CountingRule(5), truth, fraction=0.2, steps=0, tactics=[])
    worst = stats.binom.sf(4, 12, 0.2 + 0.8 * stats.norm.sf(1))  # every liar sends a 1
    assert_rate(round(float(found.pf) * found.trials), found.trials, worst)
    assert len(calls) < 20


class Wide(NamedTuple):
    """A rule whose own arrays are far larger than its counts."""

    weights: np.ndarray

    def init(self, network):
        return ()

    def decide(self, network, state, counts):
        hidden = jnp.sort(jnp.sin(self.weights * counts.words[0, 0]))
        return state, jd.Decision(hidden[7], -0.5, hidden[7] > -0.5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_scratch_memory_keeps_to_its_limit_whatever_the_rule_holds(gpu, transform):
    def pd(weights):
        rates = jd.estimate_rates(KEY, Wide(weights), honest(), trials=10**9, max_memory=limit)
        return rates.pd

    limit = 50_000_000
    compiled = jax.jit(transform(pd)).lower(np.ones(2000, np.float32)).compile()
    assert limit / 10 < compiled.memory_analysis().temp_size_in_bytes < limit


def test_a_small_card_gets_smaller_chunks(gpu, monkeypatch):
    card = SimpleNamespace(memory_stats=lambda: {"bytes_limit": 2**30})
    assert chunks.Room.here().memory == chunks.MAX_SCRATCH <= 2e9
    monkeypatch.setattr(jax, "local_devices", lambda: [card])
    assert chunks.Room.here() == (False, 2**28)
    assert chunks.Room.here(shared_by=4).memory == 2**26


ON_TWO_DEVICES = """
from concurrent.futures import ThreadPoolExecutor
import jax, jaxdet as jd
from jaxdet.montecarlo import host
from tests.support import honest

def counts(detector):
    return int(jd.simulate(jax.random.key(0), detector, honest(1), trials=50_000).detections)

host.workers = jax.local_devices  # as with accelerators
with ThreadPoolExecutor(2) as pool:
    print(*pool.map(counts, [jd.LMPT(0.05), jd.CountingRule(20)]))
for size in (1, 2):
    jax.set_mesh(jax.make_mesh((size,), ("x",)))
    print(counts(jd.LMPT(0.05)))
"""


def test_two_threads_and_a_users_mesh_give_the_same_counts_on_two_devices():
    line, environment = [sys.executable, "-c", ON_TWO_DEVICES], {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run(
        line, env=os.environ | environment, cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    lmpt, counting = (
        str(jd.simulate(jax.random.key(0), detector, honest(1), trials=50_000).detections)
        for detector in (jd.LMPT(0.05), jd.CountingRule(20))
    )
    assert run.stdout.split() == [lmpt, counting, lmpt, lmpt]
