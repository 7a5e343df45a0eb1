"""How much memory a chunk may take, and what running out of it looks like."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from qbwk_jax.sweeps.threads import thread_count

_MOST_ON_A_CPU = 2**30  # Wider chunks are no faster there.
_EXHAUSTION = (
    "RESOURCE_EXHAUSTED",
    "Out of memory",
    "bad_alloc",
    "Cannot allocate memory",
    "can't start new thread",
)
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def chunk_budget(device: Any) -> int:
    """The chunks in flight share half of the device's memory."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", 2**33) // (2 * thread_count())
    return min(_host_memory() // (2 * thread_count() * jax.local_device_count()), _MOST_ON_A_CPU)


def _host_memory() -> int:
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits, default=2**33)


class OutOfMemory(MemoryError):
    """Its message says what to lower."""


def is_exhaustion(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and any(word in str(error) for word in _EXHAUSTION)
    )


def explained(error: BaseException) -> str | None:
    """What to tell the user, if `error` means that memory ran out."""
    if isinstance(error, OutOfMemory):
        return str(error)
    advice = "Out of memory. Lower the number of seeds, the chunk size or the size of the problem"
    return advice if is_exhaustion(error) else None
