import os
import subprocess
import sys
import zlib

from qbwk_jax.sweeps.cache import tidy

SCRIPT = """
import warnings, jax
from qbwk_jax.sweeps.cache import enable_cache
warnings.simplefilter("error")
enable_cache()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.jit(jax.numpy.sort)(jax.numpy.arange(9.0))
"""


def test_a_cut_off_entry_heals(tmp_path):
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    variables["QBWK_CACHE"] = str(tmp_path)

    def run():
        subprocess.run([sys.executable, "-c", SCRIPT], env=variables, timeout=200, check=True)
        return {path: path.stat() for path in tmp_path.glob("*-cache")}

    first = run()
    tidy(tmp_path, 2**30)
    assert first and all(path.exists() for path in first)
    for path, status in first.items():
        os.truncate(path, status.st_size // 2)
    healed = run()
    assert all(healed[path].st_size > 0.9 * status.st_size for path, status in first.items())


def test_the_stalest_entries_go_beyond_the_limit(tmp_path):
    (tmp_path / "notes.txt").write_bytes(bytes(10_000))
    for age in range(5):
        (path := tmp_path / f"{age}_jit-{64 * 'a'}-cache").write_bytes(
            zlib.compress(os.urandom(1000))
        )
        os.utime(path, (1e9 - age, 1e9 - age))
    tidy(tmp_path, 3500)
    assert sorted(path.name[0] for path in tmp_path.glob("*-cache")) == ["0", "1", "2"]
    assert (tmp_path / "notes.txt").exists()


def test_a_users_own_files_are_left_alone(tmp_path):
    names = ["notes-cache", "pip-1f-cache", f"{64 * 'a'}-cache.txt"]
    for name in names:
        (tmp_path / name).write_text("mine")
    tidy(tmp_path, 0)
    assert all((tmp_path / name).read_text() == "mine" for name in names)
