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
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxdet.cli.app import main
from tests.support import ROOT, SIGMAS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^(?:<!-- within (\S+) -->\n+)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
DECIMAL = r"-?\d+(?:\.\d+(?:e[-+]?\d+)?|e[-+]?\d+)"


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
