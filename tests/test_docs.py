"""Every code block of the README and the manual runs, in order, in an empty folder."""

import re
import subprocess
from pathlib import Path

import pytest

from jaxdet.cli.app import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_line(line):
    program, *arguments = line.split("#")[0].split()
    if program == "make":  # these would run the tests themselves, so only their targets are checked
        return subprocess.run(
            ["make", "-n", "-C", ROOT, *arguments], capture_output=True
        ).returncode
    assert program == "jaxdet"
    return main(arguments)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, namespace)
        elif language == "toml":
            Path(code.splitlines()[0].lstrip("# ")).write_text(code)
        else:
            assert language == "sh"
            assert not any(map(run_line, code.splitlines()))
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b|not converged", printed)


def test_the_tutorials_examples_are_short():
    assert max(len(code.splitlines()) for _, code in blocks(ROOT / "docs/extending.md")) < 25
