"""Files that survive a power cut, and records that show when they are damaged."""

import contextlib
import errno
import json
import os
import sys
import time
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

UNFINISHED = ".partial"
_PAUSES = [0.01 * 2**attempt for attempt in range(10)]  # Ten seconds in all.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP, errno.EBADF)


def write(folder: Path, files: Mapping[str, bytes]) -> None:
    """Replace each file at once. All are on the disk when this returns."""
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(path.name + UNFINISHED)
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            _sync(file.fileno())
        _replace(draft, path)
    sync(folder, {Path(name).parent for name in files})


def append(path: Path, content: bytes) -> None:
    with path.open("ab") as file:
        file.write(content)
        file.flush()
        _sync(file.fileno())


def _replace(draft: Path, path: Path) -> None:
    """Windows refuses while a reader, or a virus scanner, has the file open."""
    for seconds in _PAUSES if sys.platform == "win32" else ():
        with contextlib.suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(seconds)
    draft.replace(path)


def sync(folder: Path, names: Iterable[str | Path]) -> None:
    """Put these files or folders on the disk, and the folders above them."""
    for name in {part for path in map(Path, names) for part in (path, *path.parents)}:
        # Windows cannot open a folder, and Zarr writes no chunk that is all NaN.
        with contextlib.suppress(PermissionError, FileNotFoundError):
            descriptor = os.open(folder / name, os.O_RDONLY)
            try:
                _sync(descriptor)
            finally:
                os.close(descriptor)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # There, fsync leaves the data in the drive's own cache.
        import fcntl

        with contextlib.suppress(OSError):  # A network share may not offer it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def fault(content: bytes | None) -> str:
    """What to call a file that failed its check."""
    return "missing" if content is None else "damaged"


class Checksummed(NamedTuple):
    """JSON that is kept twice, each copy under a first line with its CRC-32."""

    value: Any  # None if both copies are lost.
    faults: dict[str, str]


def copies(name: str) -> tuple[str, str]:
    return f".qbwk/{name}.1", f".qbwk/{name}.2"


def checksummed(name: str, value: Any) -> dict[str, bytes]:
    return dict.fromkeys(copies(name), _with_checksum(json.dumps(value).encode()))


def read_checksummed(folder: Path, name: str) -> Checksummed:
    """The first copy is written first, so it is never the older one."""
    value, faults = None, {}
    for copy in reversed(copies(name)):
        content = read(folder / copy)
        text = (content or b"").partition(b"\n")[2]
        if content == _with_checksum(text) and text:
            value = json.loads(text)
        else:
            faults[copy] = fault(content)
    return Checksummed(value, faults)


def _with_checksum(text: bytes) -> bytes:
    return b"%08x\n" % zlib.crc32(text) + text
