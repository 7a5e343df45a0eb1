"""Which format a folder holds."""

import contextlib
import json
from pathlib import Path
from typing import Any

from qbwk_jax.base.errors import InputError
from qbwk_jax.store import durable, layout
from qbwk_jax.store.contents import Contents
from qbwk_jax.store.format_2 import RECORD, Format2
from qbwk_jax.store.legacy.format_1 import Format1

_VERSION = "qbwk_format_version"
# All that Zarr and its codecs raise on metadata that makes no sense.
_NONSENSE = (ValueError, KeyError, TypeError, RuntimeError, AttributeError, FileNotFoundError)


class BeyondRepair(InputError):
    """The store no longer says which grid its numbers belong to."""

    def __init__(self, folder: Path, cause: str) -> None:
        super().__init__(
            f"The grid's own record in {folder} is lost: {cause}. A rerun cannot restore that. "
            "Put back a copy of the folder, or run the sweep into a new one."
        )


def is_store(folder: Path) -> bool:
    return (folder / ".qbwk").is_dir() or any(_stated_versions(folder))


def stored_in(folder: Path, writing: bool = False) -> Contents | None:
    """None where no store has been made, or where a kill cut that short."""
    record, stated = durable.read_checksummed(folder, RECORD), _stated_versions(folder)
    # Where there is a record, one flipped bit elsewhere must not pass for a later format.
    version = (
        max(record.value["attributes"][_VERSION], min(stated)) if record.value else max(stated)
    )
    if version > layout.FORMAT_VERSION:
        raise InputError(
            f"{folder} has format {version}, and this release reads up to "
            f"{layout.FORMAT_VERSION}. Upgrade qbwk-jax."
        )
    if record.value is not None:
        return Format2(folder, record)
    if not any((folder / layout.MARKER).glob("[0-9]*")) and stated != (1, 1):
        return None
    if version != 1:
        lost = record.faults if version or is_store(folder) else {".zattrs": "damaged or missing"}
        raise BeyondRepair(folder, " and ".join(f"{f} is {fault}" for f, fault in lost.items()))
    try:
        contents = Format1(folder, writing)
        contents.labels()
    except _NONSENSE as error:
        raise BeyondRepair(folder, f"its metadata cannot be read ({error})") from None
    return contents


def _stated_versions(folder: Path) -> tuple[int, int]:
    """In the attributes and in their consolidated copy; 0 where there is none."""

    def stated(file: str, *keys: str) -> int:
        with contextlib.suppress(*_NONSENSE):
            found: Any = json.loads(durable.read(folder / file) or b"")
            for key in (*keys, _VERSION):
                found = found[key]
            return int(found)
        return 0

    return stated(".zattrs"), stated(".zmetadata", "metadata", ".zattrs")
