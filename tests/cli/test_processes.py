"""`jaxdet compare` on several devices and processes, and across a kill."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from jaxdet.cli import cluster

LINE = "compare --json --detector lmpt --flip-prob 0,0.1 --bits 1 --rounds 1"


def start(flags, **environment):
    arguments = [sys.executable, "-m", "jaxdet", *f"{LINE} {flags}".split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(arguments, env=os.environ | environment, **pipes)


def output(process):
    try:
        out, err = process.communicate(timeout=240)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def results(text):
    return json.loads(text)["results"]


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def test_counts_are_the_same_on_one_device_on_four_and_in_two_processes(command):
    flags = "--trials 3000001 --width 0.0015"
    expected = results(command(f"{LINE} {flags}").out)
    assert expected[0]["trials"] < 3000001
    assert results(output(start(flags, JAX_NUM_CPU_DEVICES="4"))) == expected

    flags += f" --coordinator {free_address()}"
    command(f"{LINE} --trials 5000 --checkpoint kept.json")
    # One process is told its place by flags, and the other by Slurm's variables.
    task = {
        "JOB_ID": "1",
        "STEP_NODELIST": "127.0.0.1",
        "NTASKS": "2",
        "PROCID": "1",
        "LOCALID": "1",
    }
    first = start(f"{flags} --processes 2 --process-id 0 --checkpoint kept.json")
    second = start(
        f"{flags} --checkpoint unseen.json --out second",
        **{f"SLURM_{k}": v for k, v in task.items()},
    )
    try:
        assert results(output(first)) == expected
        assert output(second) == ""
    finally:
        second.kill()
    assert not Path("second").exists()
    assert not Path("unseen.json").exists()


@pytest.fixture
def interruptible():
    """A shell's background job ignores SIGINT, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_a_run_that_is_interrupted_and_killed_ends_as_one_that_was_not(command, interruptible):
    flags, kept, done = "--trials 150000000 --checkpoint kept.json", Path("kept.json"), 0

    def trials():
        runs = json.loads(kept.read_text())["simulations"] if kept.exists() else []
        return sum(run["trials"] for run in runs)

    for stop, code in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        with start(flags) as process:
            while trials() == done and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(stop)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == code
        assert done < trials() < 300_000_000
        done = trials()
    resumed = command(f"{LINE} {flags}")
    assert results(resumed.out) == results(command(f"{LINE} --trials 150000000").out)


@pytest.mark.parametrize("stopped", [(0, 1), (1,)])
def test_sigterm_saves_a_clusters_checkpoint_and_ends_it(command, stopped):
    flags, kept = f"--trials {10**12} --checkpoint kept.json", Path("kept.json")
    flags += f" --coordinator {free_address()} --processes 2 --process-id"
    with start(f"{flags} 0") as first, start(f"{flags} 1") as second:
        try:
            while not kept.exists() and first.poll() is None and second.poll() is None:
                time.sleep(0.01)
            kept.unlink()  # the next routine write is a second away
            for number in stopped:
                (first, second)[number].terminate()
            errors = [process.communicate(timeout=60)[1] for process in (first, second)]
        finally:
            first.kill()
            second.kill()
    # A process may learn that its peer has gone before its own signal comes.
    assert {first.returncode, second.returncode} - {1} == {143}, errors
    assert "Traceback" not in "".join(errors)
    assert json.loads(kept.read_text())["simulations"][0]["trials"] > 0


@pytest.mark.parametrize(
    ("variables", "terminal", "expected"),
    [
        ({}, False, True),
        ({"PTY_PORT": "1"}, True, False),  # a shell from srun --pty
        ({"PTY_PORT": "1"}, False, True),  # a step started from that shell
        ({"STEP_NUM_TASKS": "1"}, False, False),
    ],
)
def test_only_a_step_of_several_tasks_waits_for_peers(monkeypatch, variables, terminal, expected):
    task = {"STEP_NODELIST": "127.0.0.1", "NTASKS": "4"} | variables
    monkeypatch.setattr("os.environ", {f"SLURM_{name}": value for name, value in task.items()})
    monkeypatch.setattr("os.ctermid", lambda: os.devnull if terminal else "")
    assert cluster.has_peers() == expected


@pytest.mark.parametrize(("change", "name"), [("--seed 1", "seed"), ("--sparsity 0.1", "scenario")])
def test_a_checkpoint_of_another_experiment_is_refused_and_kept(command, refusal, change, name):
    command(f"{LINE} --checkpoint kept.json")
    before = Path("kept.json").read_text()
    assert f"another {name}" in refusal(f"{LINE} --checkpoint kept.json {change}")
    assert Path("kept.json").read_text() == before


@pytest.mark.parametrize("content", ["", "notes", "[1]", '{"format_version": 2}'])
def test_a_file_that_is_no_checkpoint_is_not_overwritten(refusal, content):
    Path("kept.json").write_text(content)
    assert "kept.json" in refusal(f"{LINE} --checkpoint kept.json")
    assert Path("kept.json").read_text() == content


def test_half_a_cluster_is_refused(refusal):
    assert "--coordinator is missing" in refusal("compare --processes 2")
