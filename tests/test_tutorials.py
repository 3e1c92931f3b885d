"""Each tutorial runs in a new kernel, gives its stored outputs, and bears out its text.

`python -m tests.test_tutorials [NAME ...]` runs them, and stores their outputs anew.
"""

import inspect
import json
import os
import pickle
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import numpy as np
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

from tests.support import ROOT, assert_rate

FOLDER = ROOT / "docs/tutorials"
NAMES = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")
# Another JAX may draw other trials. This is four standard errors between two runs of 20,000.
NOISE = 0.02


def read(name):
    return nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)


def run(name, folder):
    """The notebook as it is stored after a run by this Python, and what its claims are about."""
    notebook, wanted = read(name), list(inspect.signature(CLAIMS[name]).parameters)
    values = f"pickle.dumps([{', '.join(wanted)}])"
    export = f"import pathlib, pickle; pathlib.Path('values').write_bytes({values})"
    notebook.cells.append(nbformat.v4.new_code_cell(export))
    # With no folder of kernels to search, the only one is this interpreter's.
    kernels = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(
        kernel_spec_manager=kernels, transport="ipc", connection_file=str(folder / "k.json")
    )
    client = NotebookClient(notebook, km=manager, record_timing=False, coalesce_streams=True)
    settings = {
        "PYTHONPATH": str(ROOT),
        "IPYTHONDIR": str(folder / "ipython"),
        "MPLBACKEND": "module://matplotlib_inline.backend_inline",
    }
    client.execute(cwd=str(folder), env=os.environ | settings, cleanup_kc=True)

    notebook.cells.pop()
    notebook.metadata = {
        "kernelspec": notebook.metadata.kernelspec,
        "language_info": {"name": "python"},
    }
    for cell in code_cells(notebook):
        cell.outputs = [output for output in cell.outputs if not is_log(output)]
    return notebook, pickle.loads((folder / "values").read_bytes())


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def is_log(output):
    """Progress bars and XLA's log, which hold times. A Python warning stays, and fails the test."""
    return output.get("name") == "stderr" and "Warning:" not in output.text


def shown(cell):
    """A cell's outputs: their kinds and words, and apart from those their numbers."""
    parts = []
    for output in cell.outputs:
        data = output.get("data", {"text/plain": output.get("text")})
        parts += sorted(data) + (
            [] if "image/png" in data else [data[kind] for kind in sorted(data)]
        )
    text = " ".join(parts)
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


def paper(broken, lrt, lmpt, lmptrs):
    assert broken.pf == broken.pd == pytest.approx(1, abs=1e-3)
    strong = lmpt["flip_prob"] >= 0.4
    np.testing.assert_allclose(lmpt["pe"][strong], 0.5, atol=1e-3)
    np.testing.assert_allclose(lmpt["pf"][strong], 1, atol=1e-3)
    assert lrt["pe"].min() == pytest.approx(0.2, abs=NOISE)
    assert np.abs(lmptrs["pe"] - lrt["pe"]).max() < 0.04
    np.testing.assert_allclose(lmptrs["pf"], 0.4, atol=0.05)
    assert (np.diff(lmptrs["pd"]) < 0).all()


def gradients(pd, slope, simulated, network, worst, reply, results, trained):
    assert np.mean(trained[20:]) > 4 * 0.05
    below, at, above = simulated["pd"][2:5]  # 0.1 apart, around the gradient's point
    assert pd == pytest.approx(at, abs=0.005)
    assert slope == pytest.approx((above - below) / 0.2, abs=0.02)
    assert simulated["pd"].argmin() == len(simulated["pd"]) - 1

    assert worst.converged
    np.testing.assert_allclose(np.asarray(worst.attack.channel)[:, 1], [1, 0, 1, 1], atol=1e-3)
    inwards = np.abs(network.thresholds) - np.abs(reply.network.thresholds)
    assert inwards[:2].min() > 0.1 > abs(inwards[2])
    minimax = 0.07904 * 2000 * 5.0**2 / 2  # the efficiency that optimize_minimax is tested to find
    assert 0.95 < float(reply.value) / minimax < 0.99

    flipping, attacked, defended = (float(result.pd) for result in results.values())
    assert 0.02 < defended - attacked < (flipping - attacked) / 4
    np.testing.assert_allclose([result.pf for result in results.values()], 0.05, atol=0.004)


def guarantee(rates, pf, pd, noisier):
    assert rates.pf.max() <= 0.05
    assert (np.diff(rates.pd[:120]) < 0).all()
    assert rates.pd[120:].max() < 0.02
    for measured, exact in ((pf, rates.pf[30]), (pd, rates.pd[30])):
        assert_rate(round(4_000 * measured), 4_000, exact)
    assert noisier > 2 * 0.05


def sensing(votes, trusting, told, worst, reply, errors, local_pf):
    assert votes.pf[0] > 0.95
    assert votes.pd[-1] < 0.01

    def at_majority(curve):
        return np.interp(np.log(votes.pf[5]), np.log(curve.pf), curve.pd)

    assert at_majority(trusting) < votes.pd[5] + NOISE < at_majority(told) - 0.3
    np.testing.assert_allclose(np.asarray(worst.channel)[:, 1], [0, 0], atol=0.01)
    np.testing.assert_allclose(np.asarray(reply.channel)[:, 1], [1, 1], atol=0.01)
    assert errors["tuned"] < errors["flips"] < errors["worst"]
    assert (errors["tuned"] + errors["worst"]) / 2 < errors["reply"] < errors["worst"]
    assert local_pf > 0.4


CLAIMS = {"paper": paper, "gradients": gradients, "guarantee": guarantee, "sensing": sensing}


@pytest.mark.parametrize("name", NAMES)
def test_a_tutorial_gives_its_stored_outputs_and_its_claims_hold(name):
    with tempfile.TemporaryDirectory() as folder:  # tmp_path can be too long for a socket's name
        fresh, values = run(name, Path(folder))
    for old, new in zip(code_cells(read(name)), code_cells(fresh), strict=True):
        (old_words, old_numbers), (words, numbers) = shown(old), shown(new)
        assert words == old_words, new.source
        assert numbers == pytest.approx(old_numbers, abs=NOISE, rel=NOISE), new.source
    CLAIMS[name](*values)


@pytest.mark.parametrize("name", NAMES)
def test_a_tutorial_is_stored_small_and_needs_only_the_package(name):
    notebook = read(name)
    nbformat.validate(notebook)
    assert len(json.dumps(notebook)) < 100_000
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert not any(cell.metadata for cell in notebook.cells)
    assert not any(output.get("name") == "stderr" for cell in cells for output in cell.outputs)
    source = "\n".join(cell.source for cell in cells)
    imported = set(re.findall(r"^\s*(?:import|from) (\w+)", source, re.MULTILINE))
    assert imported - sys.stdlib_module_names <= {"jax", "jaxdet", "matplotlib", "numpy", "optax"}


if __name__ == "__main__":
    for name in sys.argv[1:] or NAMES:
        with tempfile.TemporaryDirectory() as folder:
            notebook, values = run(name, Path(folder))
        nbformat.write(notebook, FOLDER / f"{name}.ipynb")
        CLAIMS[name](*values)
