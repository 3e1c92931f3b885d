import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # they are slow to write into programs
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so all its processes share what they compile."""
    gc.set_threshold(100_000, 50, 100)  # tracing makes many objects and little garbage
    if not hasattr(config, "cache"):  # -p no:cacheprovider
        return
    for name, value in (
        ("jax_compilation_cache_dir", str(config.cache.mkdir("compiled"))),
        ("jax_persistent_cache_min_compile_time_secs", 0),
    ):
        if name.upper() not in os.environ:
            os.environ[name.upper()] = str(value)
            jax.config.update(name, value)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """Each compiled kernel holds memory maps, of which Linux allows a process 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param
