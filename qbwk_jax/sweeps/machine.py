"""What this machine offers to a sweep: its cores, its memory and its devices."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from qbwk_jax.numerics.precision import x64_enabled, x64_scope
from qbwk_jax.simulation.job import Job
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


class Placement(NamedTuple):
    job: Job
    devices: tuple[Any, ...]
    x64: bool

    @staticmethod
    def of(job: Job) -> "Placement":
        """Blocks in 64 bits leave a TPU for its host, since its compiler stalls on them."""
        platform = jax.default_backend()
        job = job.fitted_to(platform)
        x64 = x64_enabled() or job.wide
        leaves = platform == "tpu" and x64 and job.batch is not None
        return Placement(job, tuple(jax.local_devices(backend="cpu" if leaves else None)), x64)

    @property
    def platform(self) -> str:
        return self.devices[0].platform

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """For this thread. What is compiled or allocated inside goes to the first device."""
        moved = self.platform != jax.default_backend()
        device = jax.default_device(self.devices[0]) if moved else contextlib.nullcontext()
        with x64_scope(self.x64), device:
            yield
