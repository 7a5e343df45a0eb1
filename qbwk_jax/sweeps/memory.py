"""How much memory a chunk may take, and what running out of it looks like."""

import contextlib
import os
from pathlib import Path
from typing import Any

import jax

from qbwk_jax.sweeps.threads import thread_count

_MOST_ON_A_CPU = 2**30  # Wider chunks are no faster there.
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


def is_exhaustion(error: BaseException) -> bool:
    words = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc", "Cannot allocate memory")
    return isinstance(error, MemoryError) or (
        isinstance(error, jax.errors.JaxRuntimeError) and any(word in str(error) for word in words)
    )
