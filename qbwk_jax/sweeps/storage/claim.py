"""Taking a folder for one writer."""

import contextlib
import errno
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.sweeps.storage.durable import UNFINISHED

LOCK = ".qbwk-lock"
# What notebooks and file managers leave in any folder that they show.
_STRAYS = {
    ".ipynb_checkpoints",
    ".DS_Store",
    "Thumbs.db",
    "desktop.ini",
    ".directory",
    "lost+found",
}
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def claimed(folder: Path, is_store: bool) -> Iterator[None]:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Results need a folder.")
    names = {path.name for path in folder.iterdir()} - _STRAYS if folder.exists() else set()
    if names and LOCK not in names and not is_store:
        raise InputError(
            f"{folder} holds other files. Choose a new or empty folder for the results."
        )
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        for leftover in folder.rglob(f"*{UNFINISHED}"):
            leftover.unlink()
        yield


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    if not _has_locks(folder / LOCK):
        message = (
            f"The file system of {folder} has no locks. Make sure that only one sweep writes there "
            "at a time."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        yield
        return
    # The operating system releases this lock when its process dies, so it never goes stale.
    lock = filelock.FileLock(folder / LOCK, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(
            f"Another sweep is writing to {folder}. Wait for it, or choose another folder."
        ) from None
    try:
        yield
    finally:
        lock.release()
        # Some versions of filelock delete the file, which marks the folder as ours.
        with contextlib.suppress(OSError):
            (folder / LOCK).touch()


def _has_locks(path: Path) -> bool:
    """Without them, filelock fails or takes the mere file for a lock, by its version."""
    try:
        import fcntl
    except ImportError:
        return True
    with path.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True
