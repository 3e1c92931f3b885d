"""Each experiment runs, and the paper's claims that hold go on holding."""

import shutil
from contextlib import nullcontext
from functools import cache
from importlib import import_module

import jax
import numpy as np
import pytest

import jaxdet as jd
from experiments import NAMES
from experiments.benchmarks import first_calls
from experiments.benchmarks.work import WORK, label
from experiments.common import Run, paper_case
from tests.support import ROOT, SIGMAS

TRIALS = 20_000
# Pe is the mean of two rates, so its variance is at most 1 / (4 TRIALS), whatever they share.
NOISE = SIGMAS * np.sqrt(2 / (4 * TRIALS))


@pytest.mark.parametrize("name", NAMES)
def test_a_quick_run_writes_the_columns_of_the_committed_csv(name, tmp_path):
    recording = tmp_path / "recording.txt"
    if name == "recording":
        np.savetxt(recording, np.random.default_rng(0).integers(-60, -50, (600, 200)), "%d")
    import_module(f"experiments.{name}").main(Run(name, True, tmp_path, recording))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    quick, full = (
        (folder / f"{name}.csv").read_text() for folder in (tmp_path, ROOT / "docs/figures")
    )
    assert set(quick.split("\n")[0].split(",")) == set(full.split("\n")[0].split(","))
    assert len(quick.splitlines()) > 1
    assert ",nan" not in quick


@pytest.mark.parametrize("name", [name for name in NAMES if name != "recording"])
def test_the_committed_csv_is_drawn_again_without_computing(name, tmp_path, monkeypatch):
    module, source = import_module(f"experiments.{name}"), ROOT / f"docs/figures/{name}.csv"
    monkeypatch.setattr(module, "compute", None)
    shutil.copy(source, tmp_path)
    module.main(Run(name, False, tmp_path, redraw=True))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / source.name).read_bytes() == source.read_bytes()


@cache
def pe(name, bits, flip_prob, **settings):
    case = paper_case(name, bits, flip_prob, **settings)
    return float(jd.simulate(jax.random.key(0), *case, trials=TRIALS, warmup=99).pe)


@pytest.mark.parametrize("name", ["GLRT", "LMPT"])
@pytest.mark.parametrize("bits", [1, 2])
def test_weak_flips_break_the_plain_detectors_and_references_mend_them(name, bits):
    assert pe(name, bits, 0.3) > 0.49
    for flip_prob in (0.1, 0.5, 1.0):
        assert pe(f"{name}RS", bits, flip_prob) < pe(name, bits, flip_prob) - NOISE
        assert pe(f"{name}RS", bits, flip_prob) - pe("LRT", bits, flip_prob) < 0.03 + NOISE


@pytest.mark.parametrize("name", ["GLRTRS", "LMPTRS"])
def test_a_second_bit_helps_and_under_strong_flips_widens_the_gap_to_the_lrt(name):
    assert all(pe(name, 2, flip_prob) < pe(name, 1, flip_prob) - NOISE for flip_prob in (0, 0.5, 1))
    trials, gaps = 200_000, []
    for bits in (1, 2):
        cases = (paper_case(n, bits, 1.0) for n in (name, "LRT"))
        ours, best = (
            jd.simulate(jax.random.key(0), *c, trials=trials, warmup=99).pe for c in cases
        )
        gaps.append(ours - best)
    assert gaps[1] > gaps[0] + SIGMAS * np.sqrt(4 / (4 * trials))


@pytest.mark.parametrize("name", ["GLRTRS", "LMPTRS"])
def test_with_one_bit_the_filter_beats_the_lrt_above_0_3_and_trails_it_below(name):
    for flip_prob in (0.4, 1.0):
        assert (
            pe(f"E{name}", 1, flip_prob)
            < min(pe(name, 1, flip_prob), pe("LRT", 1, flip_prob)) - NOISE
        )
    assert 0 < pe(f"E{name}", 1, 0.2) - pe("LRT", 1, 0.2) < 0.03 + NOISE


def test_a_tolerance_of_0_5_bites_sooner_than_0_7():
    assert pe("EGLRTRS", 1, 0.4) < pe("EGLRTRS", 1, 0.4, tolerance=0.7) - NOISE


def test_with_two_bits_elmptrs_beats_the_lmpt():
    assert all(
        pe("ELMPTRS", 2, flip_prob) < pe("LMPT", 2, flip_prob) - NOISE for flip_prob in (0.1, 1.0)
    )


def test_more_references_converge_sooner():
    def curve(count):
        network = jd.Network([1.575], 200 + count, n_reference=count, signal_var=5.0)
        truth = jd.Scenario(network, 0.05, jd.FlipAttack(0.3, 0.5), placement="exact")
        return jd.simulate(jax.random.key(0), jd.GLRTRS(0.4), truth, trials=TRIALS, rounds=100).pe

    assert (curve(80) < curve(10) - NOISE)[:5].all()


@pytest.mark.parametrize("name", WORK)
def test_the_benchmarks_baselines_agree_with_simulate(name):
    pytest.importorskip("numba")
    from experiments.benchmarks.contest import contest

    assert contest(name, scale=0.02, repeats=1)[0] == label(name)  # it raises if they differ


def test_the_benchmarks_first_calls_are_medians_of_processes_that_take_turns(monkeypatch):
    seconds = iter([1, 8, 2, 4, 9, 3])
    monkeypatch.setattr(first_calls, "checkout", lambda _: nullcontext(ROOT))
    monkeypatch.setattr(first_calls, "_times", lambda _: {"call": next(seconds)})
    assert [*first_calls.first_call_rows_against("then", 3)] == [["call", "2.00", "4.00", "0.50"]]
    assert len(first_calls.calls()) == 8
