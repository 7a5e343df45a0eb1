"""What this machine offers to a sweep: its devices, its cores and its memory."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from qbwk_jax._compiler import target, targeting
from qbwk_jax.base.errors import InputWarning
from qbwk_jax.base.settings import chosen_devices, on_device, x64_enabled, x64_scope
from qbwk_jax.simulation.job import Job

_MOST_ON_A_CPU = 2**30  # Bytes. Wider chunks are no faster there.
_EXHAUSTION = (
    "RESOURCE_EXHAUSTED",
    "Out of memory",
    "bad_alloc",
    "Cannot allocate memory",
    "can't start new thread",
)
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


class Placement(NamedTuple):
    """Which devices run a job, with which target's program, and in how many bits."""

    job: Job
    devices: tuple[Any, ...]
    target: str
    x64: bool

    @staticmethod
    def of(job: Job) -> "Placement":
        """Blocks in 64 bits leave a TPU for its host, since its compiler stalls on them."""
        devices, program = chosen_devices(), target()
        job = job.fitted_to(program)
        x64 = x64_enabled() or job.in_64_bits
        if program == "tpu" and x64 and job.batch is not None:
            devices, program = tuple(jax.local_devices(backend="cpu")), "cpu"
        return Placement(job, devices, program, x64)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """For this thread. What is compiled or allocated inside goes to the first device."""
        with x64_scope(self.x64), on_device(self.devices[0]), targeting(self.target):
            yield


def core_count() -> int:
    """The cores that this process may use, within a container's quota or a SLURM task's share."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_numbers(os.environ.get("SLURM_CPUS_PER_TASK", ""))]
    for group in _control_groups("cpu"):
        quota = _read(group / "cpu.max")
        quota = quota or _read(group / "cpu.cfs_quota_us") + _read(group / "cpu.cfs_period_us")
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def thread_count() -> int:
    """One for each core that the devices leave idle; two on an accelerator, to hide transfers."""
    devices = chosen_devices()
    return max(core_count() // len(devices), 1) if devices[0].platform == "cpu" else 2


def chunk_budget(devices: tuple[Any, ...]) -> int:
    """The bytes for one chunk on one device. The chunks in flight share half of its memory."""
    if devices[0].platform != "cpu":
        return (devices[0].memory_stats() or {}).get("bytes_limit", 2**33) // 4
    return min(host_memory() // (2 * max(core_count(), len(devices))), _MOST_ON_A_CPU)


def host_memory() -> int:
    limits = [2**20 * size for size in _numbers(os.environ.get("SLURM_MEM_PER_NODE", ""))]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group in _control_groups("memory"):
        limits += _read(group / "memory.max") + _read(group / "memory.limit_in_bytes")
    return min(limits, default=2**33)


def _control_groups(controller: str) -> list[Path]:
    """This process's own, and all above it: SLURM and systemd set their limits part of the way."""
    groups = [_GROUPS, _GROUPS / controller]
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):  # Version 2, or 1.
                root, own = _GROUPS / controller if controllers else _GROUPS, Path(name.strip("/"))
                groups += [root / part for part in (own, *own.parents)]
    return groups


@functools.cache
def _read(path: Path) -> list[int]:
    try:
        return _numbers(path.read_text())
    except OSError:
        return []


def _numbers(text: str) -> list[int]:
    """Those above 0. Anything else, such as "max" or -1, means that there is no limit."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word) > 0]


def is_one_of_several() -> bool:
    """Whether this is a later copy of a program that was started on several hosts or tasks."""
    return jax.process_index() > 0 or bool(_numbers(os.environ.get("SLURM_PROCID", "")))


def warn_if_repeated() -> None:
    if jax.process_count() > 1:
        warnings.warn(
            f"JAX runs in {jax.process_count()} processes, and a sweep does not share its seeds "
            "among them: each runs all of them on its own devices. Give each process its own "
            "`seed`, or run sweep_grid once, on Dask workers.",
            InputWarning,
            stacklevel=4,
        )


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
