import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest

from qbwk_jax.base.settings import x64_scope
from qbwk_jax.sweeps.cache import enable_cache

# Compilation is most of the suite's time, so workers and subprocesses share one cache.
os.environ.setdefault("QBWK_CACHE", str(Path(tempfile.gettempdir()) / "qbwk-test-cache"))
enable_cache()
gc.set_threshold(200_000)  # Tracing makes millions of objects, and almost no cycles.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture
def data():
    folder = os.environ.get("QBWK_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("QBWK_DATA does not name the folder of public data (see docs/architecture.md)")
    return Path(folder)


@pytest.fixture
def float64():
    with x64_scope(True):
        yield


@pytest.fixture(autouse=True)
def few_programs():
    """Each compiled program maps memory, and Linux refuses a process over 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()
