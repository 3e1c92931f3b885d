"""The command decides the rows of a pipe that stays open."""

import subprocess
import sys
import threading

import numpy as np


def test_the_command_answers_before_the_pipe_closes():
    rows = [f"{a:.3f},{b:.3f}\n" for a, b in np.random.default_rng(0).normal(size=(301, 2))]
    line = [sys.executable, "-m", "jaxdet", "detect", "-", "--baseline", "200", "--no-cache"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        watchdog = threading.Timer(120, run.kill)
        watchdog.start()
        try:
            for text, last in (("".join(rows[:300]), "299,"), (rows[300], "300,")):
                print(text, end="", file=run.stdin, flush=True)
                assert any(answer.startswith(last) for answer in run.stdout)
        finally:
            watchdog.cancel()
    assert run.returncode == 0
