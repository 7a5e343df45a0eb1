"""The folder in which compiled programs wait for the next process.

An entry is code that will be run. So it is read only if this user wrote it, nobody else could have
changed it, and it is whole. Whatever else goes wrong here costs only the time to compile.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
import time
import zlib
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

LIMIT_BYTES = 2**30
_INDEX = "qbwk-checked.json"  # The size at which each entry was found whole.
_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # As JAX names a program's file, and so do we.
_DRAFT, _DRAFT_SECONDS = "qbwk-draft-", 3600
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
_USER = getattr(os, "getuid", lambda: None)()  # Windows has none, and guards a user's folder.


def folder_in_use() -> Path | None:
    """An empty QBWK_CACHE turns it off, and so does JAX's own switch."""
    named = os.environ.get("QBWK_CACHE", str(platformdirs.user_cache_path("qbwk-jax")))
    wanted = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    return Path(named).expanduser() if named and wanted else None


def entry_for(*texts: str) -> Path | None:
    digest = hashlib.sha256("\0".join([str(_USER), *texts]).encode()).hexdigest()
    return (folder := folder_in_use()) and folder / f"qbwk-{digest}-cache"


def read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError, zlib.error):
        # Without waiting, in case a pipe stands in its place.
        with open(path, "rb", opener=_opened_at_once) as file:
            if not _is_ours_alone(status := os.fstat(file.fileno())):
                return None
            sealed = zlib.decompress(file.read(min(status.st_size, LIMIT_BYTES)))
        if sealed[:32] == _seal(path, sealed[32:]):
            with contextlib.suppress(OSError):
                os.utime(path)
            return sealed[32:]
    return None


def write(path: Path, content: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        handle, draft = tempfile.mkstemp(prefix=_DRAFT, dir=path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(zlib.compress(_seal(path, content) + content, 1))
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
        tidy(path.parent, LIMIT_BYTES)


def _opened_at_once(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_NONBLOCK", 0))


def _seal(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _is_ours_alone(status: os.stat_result) -> bool:
    return _USER is None or (status.st_uid == _USER and not status.st_mode & 0o022)


def enable_cache() -> None:
    """Let JAX keep its other programs there too. This is for a process that is all ours."""
    folder = folder_in_use()
    if folder is None or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK) and _is_ours_alone(folder.stat()):
            tidy(folder, LIMIT_BYTES)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
            compilation_cache.reset_cache()  # JAX reads the setting only at its first compilation.


def tidy(folder: Path, limit: int) -> None:
    """Remove entries that are cut off, which JAX never replaces, and the stalest beyond `limit`.

    JAX's own limit fails on entries that were written without one, and needs file locks.
    """
    known, entries, kept, total = {}, [], {}, 0
    is_private = _is_ours_alone(folder.stat())  # Or else JAX keeps nothing there.
    with contextlib.suppress(OSError, ValueError, TypeError):
        known = dict(json.loads((folder / _INDEX).read_text())) if is_private else {}
    for path in folder.iterdir():
        with contextlib.suppress(OSError):  # Another process may be tidying too.
            status = path.lstat()
            if _USER not in (None, status.st_uid) or not path.is_file():
                continue
            if _ENTRY.fullmatch(path.name):  # The folder may hold a user's own files.
                entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
            elif path.name.startswith(_DRAFT) and time.time() > status.st_mtime + _DRAFT_SECONDS:
                path.unlink()
    for _, size, path in sorted(entries, reverse=True):
        with contextlib.suppress(OSError):
            checked = path.name.startswith("qbwk-") or known.get(path.name) == size
            if total + size <= limit and (checked or _is_whole(path)):
                kept[path.name], total = size, total + size
            else:
                path.unlink()
    kept = {name: size for name, size in kept.items() if not name.startswith("qbwk-")}
    if kept != known and is_private:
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
