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


def test_counts_are_the_same_on_one_device_on_four_and_in_two_processes(command):
    flags = "--trials 3000001 --width 0.0015"
    expected = results(command(f"{LINE} {flags}").out)
    assert expected[0]["trials"] < 3000001
    assert results(output(start(flags, JAX_NUM_CPU_DEVICES="4"))) == expected

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags += f" --coordinator 127.0.0.1:{probe.getsockname()[1]}"
    command(f"{LINE} --trials 5000 --checkpoint kept.json")
    # One process is told its place by flags, and the other by Slurm's variables.
    slurm = {
        "JOB_ID": "1",
        "STEP_NODELIST": "127.0.0.1",
        "NTASKS": "2",
        "PROCID": "1",
        "LOCALID": "1",
    }
    first = start(f"{flags} --processes 2 --process-id 0 --checkpoint kept.json")
    second = start(
        f"{flags} --checkpoint unseen.json --out second",
        **{f"SLURM_{k}": v for k, v in slurm.items()},
    )
    try:
        assert results(output(first)) == expected
        assert output(second) == ""
    finally:
        second.kill()
    assert not Path("second").exists()
    assert not Path("unseen.json").exists()


def test_a_run_that_is_interrupted_and_killed_ends_as_one_that_was_not(command):
    flags, kept, done = "--trials 150000000 --checkpoint kept.json", Path("kept.json"), 0

    def trials():
        runs = json.loads(kept.read_text())["simulations"] if kept.exists() else []
        return sum(run["trials"] for run in runs)

    for stop, code in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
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
