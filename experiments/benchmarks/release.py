"""This code against an earlier commit's, in two processes that take turns."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import jax

from experiments.benchmarks.estimates import ESTIMATES, value_and_gradient
from experiments.benchmarks.timing import medians
from experiments.benchmarks.work import WORK, experiment, label, ours

ROOT = Path(__file__).parents[2]
LAST_RELEASE = "3f0bc2a"


@contextmanager
def checkout(commit):
    """A folder with that commit's package. Python started there imports it, and not this one."""
    archive = subprocess.check_output(["git", "archive", commit, "jaxdet"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


def _worker(folder):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    line, environment = [sys.executable, "-m", __name__], os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.Popen(line, cwd=folder, env=environment, **pipes)


def _ask(worker, *request):
    print(*request, file=worker.stdin, flush=True)
    if not worker.stdout.readline():
        raise SystemExit(f"{request[0]} failed in a worker; use --only if that commit lacks it")


def _answer(name, kind, scale):
    if kind == "simulate":
        return ours(*experiment(name), max(1000, int(WORK[name][1] * scale)))
    return value_and_gradient(name, scale)[kind]()


def release_rows(commit, parts, scale, repeats):
    """Each row's warm time, over that commit's."""
    rows = {label(name): (name, "simulate") for name in WORK if name in parts}
    rows.pop(label("energy"), None)  # the last release has no such sensors
    if "gradients" in parts:
        rows |= {
            f"`estimate_rates`' {kind}: {estimate.label}": (name, kind)
            for name, estimate in ESTIMATES.items()
            for kind in ("value", "gradient")
        }
    with ExitStack() as stack:
        folders = {"now": ROOT, "then": stack.enter_context(checkout(commit))}
        workers = {when: stack.enter_context(_worker(folders[when])) for when in folders}
        for row, request in rows.items():
            calls = {when: partial(_ask, workers[when], *request, scale) for when in workers}
            warm = medians(calls, repeats)[0]
            yield row, f"{warm['now'] / warm['then']:.2f}"


if __name__ == "__main__":
    for request in sys.stdin:
        name, kind, scale = request.split()
        jax.block_until_ready(_answer(name, kind, float(scale)))
        print("done", flush=True)
