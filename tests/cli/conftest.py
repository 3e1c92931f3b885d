from types import SimpleNamespace

import pytest

from jaxdet.cli.app import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `jaxdet` in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        code = main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def refusal(command):
    """Run `jaxdet`, check that it refuses in one line, and give that line."""

    def run(line):
        result = command(line)
        assert result.code == 2, result
        assert len(result.err.splitlines()) == 1
        return result.err

    return run
