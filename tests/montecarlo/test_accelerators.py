"""What can be shown of GPUs and TPUs without one: the programs that they would be given."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdet as jd
from jaxdet.montecarlo import batches
from jaxdet.montecarlo.batches import plan_calls
from jaxdet.montecarlo.devices import run_jobs
from jaxdet.montecarlo.importance import plan_tilted
from jaxdet.montecarlo.planning import chunk_size, plan_trials
from jaxdet.pytree import wrap_constants
from tests.support import ROOT, honest, make_detector, scenario, small_network

UNEQUAL = jd.Scenario(small_network(unequal=True), 0.1, jd.FlipAttack(0.3, 0.5))
JOBS = np.zeros(2, np.uint32), np.zeros((2, 16, 3), np.uint32)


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


def shipped_faults(kernel):
    return faults(run_jobs, wrap_constants(kernel), *JOBS)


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
    detector = make_detector(name, 0.05, truth)
    chunk = chunk_size(detector, truth, rounds)
    assert not shipped_faults(plan_trials(detector, truth, rounds, 0, chunk))


def test_importance_sampling_and_gradients_lower_cleanly():
    assert not shipped_faults(plan_tilted(jd.LMPT(1e-6), scenario(), 2**13))
    assert not faults(jax.grad(lambda truth: jd.predict(jd.LMPTRS(0.05), truth).pd), UNEQUAL)


@pytest.mark.parametrize(("name", "rounds"), [("LMPTRS", 1), ("LMPTRS", 100), ("Reputation", 100)])
@pytest.mark.parametrize("trials", [2000, 10**6, 10**10])
def test_the_plan_for_8_gpus_fits_the_work(name, rounds, trials):
    chunk = chunk_size(make_detector(name, 0.05, scenario()), scenario(), rounds)
    chunks = -(-trials // chunk)
    plan = plan_calls(chunks, rounds, "gpu", 8)
    calls = -(-chunks // plan.chunks)
    computed = calls * -(-plan.chunks // plan.lanes) * plan.lanes * chunk
    assert computed <= max(2 * trials, chunk)
    assert calls >= min(8, chunks)
    assert plan.lanes >= min(chunks / 8, 64)


def counts(detector, **options):
    result = jd.simulate(jax.random.key(0), detector, scenario(), trials=5000, **options)
    return result.false_alarms.tolist(), result.detections.tolist()


def test_chunks_side_by_side_give_the_same_counts(monkeypatch):
    expected = counts(jd.LMPTRS(0.05), rounds=5)
    monkeypatch.setattr(
        batches, "plan_calls", lambda n, rounds, *_: plan_calls(n, rounds, "gpu", 2)
    )
    assert counts(jd.LMPTRS(0.05), rounds=5) == expected


ON_TWO_DEVICES = """
from concurrent.futures import ThreadPoolExecutor
import jax, jaxdet as jd
from jaxdet.montecarlo import devices
from tests.support import honest

def counts(detector):
    return int(jd.simulate(jax.random.key(0), detector, honest(1), trials=50_000).detections)

devices.workers = jax.local_devices  # as with accelerators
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
