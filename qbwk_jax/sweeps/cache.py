"""JAX's persistent compilation cache, which spares the next process."""

import contextlib
import json
import os
import re
import zlib
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

LIMIT_BYTES = 2**30
_INDEX = "qbwk-checked.json"  # The size at which each entry was found whole.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # As JAX names a program's file.
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


def enable_cache() -> None:
    """Use the user's cache folder, unless JAX has one already. An empty QBWK_CACHE turns it off."""
    folder = os.environ.get("QBWK_CACHE", str(platformdirs.user_cache_path("qbwk-jax")))
    if not folder or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError:
        return  # A read-only home costs only compilation time.
    if os.access(folder, os.W_OK):
        tidy(Path(folder), LIMIT_BYTES)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        compilation_cache.reset_cache()  # JAX reads the folder only once, at its first compilation.


def tidy(folder: Path, limit: int) -> None:
    """Remove entries that are cut off, which JAX never replaces, and the stalest beyond `limit`.

    JAX's own limit fails on entries that were written without one, and needs file locks.
    """
    known, entries, kept, total = {}, [], {}, 0
    with contextlib.suppress(OSError, ValueError, TypeError):
        known = dict(json.loads((folder / _INDEX).read_text()))
    for path in folder.glob("*-cache"):
        if not _ENTRY.fullmatch(path.name):
            continue  # The folder may hold a user's own files.
        with contextlib.suppress(OSError):  # Another process may be tidying too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        with contextlib.suppress(OSError):
            if total + size <= limit and (known.get(path.name) == size or _is_whole(path)):
                kept[path.name], total = size, total + size
            else:
                path.unlink()
    if kept != known:
        with contextlib.suppress(OSError):
            (folder / _INDEX).write_text(json.dumps(kept))


def _is_whole(path: Path) -> bool:
    content = path.read_bytes()
    try:
        if content.startswith(_ZSTANDARD):
            from numcodecs import Zstd

            Zstd().decode(content)
        else:
            zlib.decompress(content)
    except (RuntimeError, zlib.error):
        return False
    return True
