"""The command decides the rows of a pipe that stays open, and warns as they come."""

import subprocess
import sys
import threading

import numpy as np


def test_the_command_answers_before_the_pipe_closes():
    rows = [f"{a:.3f},{b:.3f}\n" for a, b in np.random.default_rng(0).normal(size=(301, 2))]
    frozen = "0.1,0.2\n" * 50, "Warning: 2 of 2 sensors stopped changing"
    line = [sys.executable, "-m", "jaxdet", "detect", "-", "--baseline", "200", "--no-cache"]
    with subprocess.Popen(
        line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as run:
        watchdog = threading.Timer(120, run.kill)
        watchdog.start()
        try:
            for text, last in (("".join(rows[:300]), "299,"), (rows[300], "300,"), frozen):
                print(text, end="", file=run.stdin, flush=True)
                assert any(answer.startswith(last) for answer in run.stdout)
            run.communicate()
        finally:
            watchdog.cancel()
    assert run.returncode == 0
