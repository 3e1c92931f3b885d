"""What the command loads, and the compiled code that it keeps."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from jaxdet.cli import cache, commands, objects, tuning
from jaxdet.model.observations import OBSERVATIONS

HELP = """
import sys
from jaxdet.cli.app import COMMANDS, main
for line in [[], ["--version"], ["--help"], *([c.name(), "--help"] for c in COMMANDS)]:
    assert main(line) == 0
assert not {"jax", "numpy", "matplotlib"} & set(sys.modules)
import jaxdet.cli.compare, jaxdet.cli.detect
jaxdet.paper_scenario()
assert not {"optax", "matplotlib"} & set(sys.modules)
"""


def test_help_and_version_load_no_jax_and_commands_only_what_they_need():
    result = subprocess.run([sys.executable, "-c", HELP], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "--over NAME=VALUES" in result.stdout


def test_the_help_lists_the_librarys_names():
    assert ", ".join(OBSERVATIONS) == commands.OBSERVATIONS
    assert ", ".join(tuning.OBJECTIVES) == commands.OBJECTIVES
    assert ", ".join(objects.DETECTORS) == commands.DETECTORS


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Where the cache would be, for a user who has set none."""
    monkeypatch.setattr("platformdirs.user_cache_path", lambda *_, **__: tmp_path / "home")
    monkeypatch.delenv("JAXDET_CACHE")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    users = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "home/compiled"
    jax.config.update("jax_compilation_cache_dir", users)


def compile_afresh():
    with cache.compilation_cache(True):
        assert np.asarray(jax.jit(lambda x: 3 * x + 1)(np.float32(2))) == 7


def test_small_compiles_are_kept_privately_and_no_setting_leaks(folder):
    before = dict(jax.config.values)
    compile_afresh()
    (entry,) = folder.iterdir()
    assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700
    assert dict(jax.config.values) == before
    jax.jit(lambda x: 5 * x)(np.float32(2))
    assert list(folder.iterdir()) == [entry]


def test_a_damaged_entry_is_replaced_without_a_word(folder, capfd):
    compile_afresh()
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:20])
    compile_afresh()
    mended = entry.stat()
    assert mended.st_size > 20
    compile_afresh()
    assert entry.stat().st_mtime_ns == mended.st_mtime_ns
    assert capfd.readouterr().err == ""


def test_a_folder_that_cannot_be_made_or_written_is_done_without(folder, monkeypatch):
    folder.parent.write_text("")
    compile_afresh()
    folder.parent.unlink()

    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    compile_afresh()
    assert list(folder.iterdir()) == []


def test_a_folder_that_others_could_fill_is_not_used(folder, monkeypatch):
    assert cache.private_folder() == folder
    folder.chmod(0o755)
    assert cache.private_folder().stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert cache.private_folder() is None
    folder.chmod(0o700)
    monkeypatch.setattr("os.getuid", lambda: folder.stat().st_uid + 1)
    assert cache.private_folder() is None


def test_the_users_own_cache_is_left_as_it_is(folder):
    jax.config.update("jax_compilation_cache_dir", "theirs")
    before = dict(jax.config.values)
    with cache.compilation_cache(True):
        assert dict(jax.config.values) == before
    assert not folder.exists()


def test_a_flag_or_a_variable_turns_the_cache_off(folder, refusal, monkeypatch):
    refusal("detect none.csv --no-cache")
    with monkeypatch.context() as patch:
        patch.setenv("JAXDET_CACHE", "0")
        refusal("detect none.csv")
    assert not folder.exists()
    refusal("detect none.csv")
    assert folder.exists()


def test_the_entries_used_longest_ago_go_first(folder, monkeypatch):
    cache.private_folder()
    for name, times in {"old": (1, 1), "read": (9, 0), "written": (0, 8), "older": (0, 0)}.items():
        (folder / name).write_bytes(bytes(5000))
        os.utime(folder / name, times)
    monkeypatch.setattr(cache, "MAX_BYTES", 14_999)
    with cache.compilation_cache(True):
        pass
    assert {entry.name for entry in folder.iterdir()} == {"read", "written"}


COMPARE = """
import os
from jaxdet.cli.app import main
before = os.environ["XLA_FLAGS"]
assert main("compare --detector LMPT --trials 100 --no-cache".split()) == 0
assert os.environ["XLA_FLAGS"] == before
"""


def test_compare_leaves_alone_a_file_of_xla_flags(tmp_path):
    flags = tmp_path / "flags"
    flags.write_text("--xla_backend_optimization_level=0\n")
    environment = os.environ | {"XLA_FLAGS": str(flags)}
    command = [sys.executable, "-c", COMPARE]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stderr
    assert "LMPT" in result.stdout
