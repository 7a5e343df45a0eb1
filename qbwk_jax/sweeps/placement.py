"""Which devices run a job, and in how many bits."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from qbwk_jax.base.precision import x64_enabled, x64_scope
from qbwk_jax.simulation.job import Job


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
