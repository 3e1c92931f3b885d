"""Every code block of the README and the manual runs, in order, in an empty folder.

A `text` block after a `python` or `sh` block is what that block prints; `...` stands for anything.
Decimals may be off by one in their last digit. After a block that states its `trials`, rates may
also be off by Monte Carlo noise. For other noise, put `<!-- within 0.03 -->` above the `text`.
"""

import math
import re
import subprocess
import warnings
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pytest

import jaxdet as jd
from jaxdet.cli.app import main
from jaxdet.design import race
from tests.support import ROOT, SIGMAS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^(?:<!-- within (\S+) -->\n+)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
DECIMAL = r"(?:(?<!\d)-)?\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)"  # 0.1-0.2 is a range


class Block(NamedTuple):
    within: str
    language: str
    code: str


def blocks(page):
    found = map(Block._make, FENCE.findall(page.read_text(encoding="utf-8")))
    return [block for block in found if block.language != "math"]


def run_line(line):
    program, *arguments = line.split("#")[0].split()
    if program == "make":  # these would run the tests themselves, so only their targets are checked
        return subprocess.run(
            ["make", "-n", "-C", ROOT, *arguments], capture_output=True
        ).returncode
    assert program == "jaxdet"
    return main(arguments)


def fewest_trials(code):
    stated = re.findall(r"trials[= ]([\d_]+)(?:\*\*(\d+))?", code)
    return min((int(base) ** int(power or 1) for base, power in stated), default=math.inf)


def agrees(shown, printed, trials=math.inf, within=0.0):
    """Whether `printed` has the words of `shown`, and its decimals but for rounding and noise."""
    parts = re.split(rf"(\.\.\.|{DECIMAL})", shown)
    pattern = "".join(
        ".*?" if part == "..." else rf"\s*({DECIMAL})\s*" if i % 2 else spaced(part)
        for i, part in enumerate(parts)
    )
    match = re.fullmatch(rf"\s*{pattern}\s*", printed, re.DOTALL)
    if match is None:
        return False
    decimals = [Decimal(part) for part in parts[1::2] if part != "..."]
    for expected, actual in zip(decimals, match.groups(), strict=True):
        digit = 10.0 ** expected.as_tuple().exponent
        noise = SIGMAS * math.sqrt(2 * float(max(expected * (1 - expected), 0)) / trials)
        if float(abs(Decimal(actual) - expected)) > 1.001 * digit + max(noise, within):
            return False
    return True


def spaced(text):
    return r"\s+".join(map(re.escape, text.split()))


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    namespace, outputs, wrong = {"__name__": "__main__"}, [], []
    found = blocks(page)
    for previous, block, following in zip([None, *found], found, [*found[1:], None], strict=False):
        if block.language == "text":
            assert previous and previous.language in ("python", "sh"), block.code
            trials, within = fewest_trials(previous.code), float(block.within or 0)
            if not agrees(block.code, outputs[-1], trials, within):
                wrong.append(f"shown:\n{block.code}printed:\n{outputs[-1]}")
        elif block.language == "python":
            with warnings.catch_warnings():
                if following and "UserWarning" in following.code:  # any other is an error
                    warnings.simplefilter("always", UserWarning)
                    warnings.showwarning = lambda text, *_: print(f"UserWarning: {text}")
                exec(block.code, namespace)
        elif block.language == "toml":
            Path(block.code.splitlines()[0].lstrip("# ")).write_text(block.code)
        else:
            assert block.language == "sh"
            assert not any(map(run_line, block.code.splitlines()))
        outputs.append(capsys.readouterr().out)
    assert not wrong, "\n".join(wrong)
    assert any(outputs)
    assert not re.search(r"\bnan\b|not converged", "".join(outputs))


@pytest.mark.parametrize(
    ("shown", "printed", "code", "expected"),
    [
        ("Pd 0.52 [ 0.10 -0.00]", "Pd  0.53 [0.10 0.00]\n", "", True),
        ("Pd 0.52", "Pd 0.54", "", False),
        ("Pd 0.52", "Pd -0.52", "", False),
        ("Pd 0.52", "Pf 0.52", "", False),
        ("Pd 0.52", "Pd 0.52 0.52", "", False),
        ("280 sensors", "281 sensors", "", False),
        ("3.3e-08", "3.3e-09", "", False),
        ("a\n...\n0.5 b", "a\n1.5\n2.5\n0.5 b", "", True),
        ("0.500", "0.525", "trials=10**4", True),
        ("0.500", "0.535", "trials=10_000", False),
        ("(0.490-0.510)", "(0.500-0.520)", "trials=10_000", True),
        ("0.500", "0.525", "--trials 1000000", False),
    ],
)
def test_only_rounding_and_noise_are_forgiven(shown, printed, code, expected):
    assert agrees(shown, printed, fewest_trials(code)) == expected


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_github_leaves_inline_equations_whole(page):
    """It reads them as Markdown first, which takes these characters for its own."""
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    equations = re.findall(r"\$([^$]+)\$", prose)
    assert not [latex for latex in equations if re.search(r"\\[^a-zA-Z ]|[*<|]|^\s|\s$", latex)]


def test_the_extending_examples_are_short():
    assert max(len(block.code.splitlines()) for block in blocks(ROOT / "docs/extending.md")) < 25


CHOOSING = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")


def table_under(heading):
    section = CHOOSING.split(f"## {heading}\n")[1].split("\n## ")[0]
    head, _, *rows = (line[2:-2].split(" | ") for line in re.findall(r"^\|.*", section, re.M))
    return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


class Tally:
    """A detector on reports, with memory and no linear test."""

    def init(self, network):
        return np.float32(0)

    def step(self, network, state, reports):
        total = state + (reports == 1).sum()
        return total, jd.Decision(total, 2.5, total > 2.5)


# By column: the setting, and the words by which an error names it.
SETTINGS = {
    "any detector": ({"detector": Tally()}, "Tally"),
    "lost reports": ({"loss": 0.1}, "loss"),
    "many rounds": ({"rounds": 2}, "rounds"),
    "persistence": ({"persistence": 0.5}, "persistence"),
    "exact placement": ({"placement": "exact", "fraction": 0.25}, "placement"),
    "attack with memory": ({"active": [0.0, 1.0]}, "memory"),
    "finite dimension": ({"dimension": 10}, "dimension"),
    "under `jit`": ({"traced": True}, "jit"),
}


def mean_verdict(key, detector, scenario, **run):
    def verdicts(trial):
        return jd.detect(detector, scenario.network, trial.reports).detected

    return jd.estimate_mean(key, verdicts, scenario, trials=8, **run)


def predicted(method, key, detector, scenario, **run):
    if run:  # predict has no such argument, and sweep passes it on to no method of predict
        return jd.sweep(key, detector, scenario, over={"k": [2]}, method=method, **run)
    return jd.predict(detector, scenario, method=method)


def objective(method, key, detector, scenario, **run):
    run |= {"placement": scenario.placement, "persistence": scenario.persistence}
    run |= {"dimension": scenario.dimension} if scenario.dimension else {}
    pd = jd.Objective("pd", detector, sparsity=scenario.sparsity, method=method, trials=8, **run)
    return pd(scenario.network, scenario.attack)


def audited(key, detector, scenario, **run):
    """Until its search is traced. Compiling that is slow, and the rest of it is `simulate`."""
    batches = race._batches

    def trace_and_stop(*given):
        jax.eval_shape(lambda: batches(*given))
        raise StopIteration

    with mock.patch.object(race, "_batches", trace_and_stop), pytest.raises(StopIteration):
        jd.audit(key, detector, scenario, fraction=scenario.attack.fraction, **run)


FUNCTIONS = {
    "`predict`, Gaussian": partial(predicted, "gaussian"),
    "`predict`, saddlepoint": partial(predicted, "saddlepoint"),
    "`predict`, exact": partial(predicted, "exact"),
    "`simulate`": partial(jd.simulate, trials=8),
    "`simulate`, importance": partial(jd.simulate, trials=8, method="importance"),
    "`estimate_rates`": partial(jd.estimate_rates, trials=8),
    "`estimate_mean`": mean_verdict,
    "`run_lengths`": lambda *given, rounds=1: jd.run_lengths(*given, trials=8, limit=rounds),
    "`audit`": audited,
    "`Objective`, Gaussian": partial(objective, "gaussian"),
    "`Objective`, saddlepoint": partial(objective, "saddlepoint"),
    "`Objective`, Monte Carlo": partial(objective, "monte_carlo"),
}


def call_with(function, columns, **more):
    """On unequal sensors, links and fractions. Under `jit` it is only traced."""
    given = {name: value for column in columns for name, value in SETTINGS[column][0].items()}
    given |= more
    links = np.stack([jd.bit_errors(1, rate) for rate in (0.0, 0.01, 0.02, 0.03)])
    network = jd.Network([1.0], 4, gain=[1, 2, 3, 4], link=links, loss=given.pop("loss", 0))
    attack = jd.FlipAttack(given.pop("fraction", [1.0, 0.5, 0.0, 0.0]), 0.5)
    attack = jd.Scheduled(attack, given.pop("active")) if "active" in given else attack
    run = {"rounds": given.pop("rounds")} if "rounds" in given else {}
    call = partial(function, jax.random.key(0), given.pop("detector", jd.CountingRule(2)), **run)
    call = partial(jax.eval_shape, call) if given.pop("traced", False) else call
    return call(jd.Scenario(network, 0.5, attack, **given))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_models_what_the_table_says(name):
    table = table_under("What each function can model")
    assert list(table) == list(FUNCTIONS)
    cells = table[name]
    assert list(cells) == list(SETTINGS)
    assert set(cells.values()) <= {"yes", "no", "some", "-"}
    call_with(FUNCTIONS[name], [column for column in cells if cells[column] != "no"])
    for column, cell in cells.items():
        if cell in ("no", "some"):
            more = {"detector": jd.LMPT(0.05)} if cell == "some" else {}
            with pytest.raises((ValueError, TypeError), match=SETTINGS[column][1]):
                call_with(FUNCTIONS[name], [column], **more)


def test_every_question_leads_to_a_public_function():
    for cells in table_under("From your question").values():
        names = re.findall(r"`(\w+)", cells["use"])
        assert names
        assert set(names) <= set(jd.__all__)
