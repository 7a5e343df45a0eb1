"""One chunk of seeds, compiled once for each shape and sharded over the local devices."""

import functools
import math
import threading
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.base.precision import x64_enabled, x64_scope
from qbwk_jax.base.randomness import seed_key
from qbwk_jax.problems.analysis import Relaxation
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.environment import IMPOSSIBLE_ACTION
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps.optima import relaxation

# Widths are multiples of a vector register, so that every seed takes the same instructions.
_VECTOR = 16
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_compiled: dict[Any, Any] = {}
_locks: dict[Any, threading.Lock] = {}


def default_width(job: Job, device: Any) -> int:
    """Seeds for one device: to fill a CPU's cache, or a quarter of an accelerator's memory."""
    if job.sequential:
        return 4
    entries = math.prod(eqx.filter_eval_shape(job.problem.outcomes.means).shape)
    if device.platform == "cpu":
        return int(np.clip(2 ** math.floor(math.log2(2**14 / entries)), _VECTOR, 256))
    memory = (device.memory_stats() or {}).get("bytes_limit", 2**33)
    # About a hundred float32 arrays of the problem's size are alive in the largest policy.
    per_seed = (
        400 * entries + 8 * job.checkpoints.size * (1 + job.problem.budget_per_round.size) + 2**14
    )
    return int(np.clip(2 ** math.floor(math.log2(memory / 4 / per_seed)), _VECTOR, 2**17))


class Chunks:
    """Runs any range of a job's seeds, `size` at a time."""

    def __init__(
        self,
        job: Job,
        key: PRNGKeyArray,
        seeds: int,
        chunk_size: int | None = None,
        threads: int = 1,
    ) -> None:
        self.devices = tuple(jax.local_devices())
        count = len(self.devices)
        if chunk_size is None:
            share = 2 ** math.ceil(math.log2(-(-seeds // (count * threads))))
            chunk_size = min(default_width(job, self.devices[0]), max(share, _VECTOR)) * count
        self.size = whole_number("The chunk size", chunk_size, 1, limits.SEEDS)
        step = 1 if job.sequential else _VECTOR
        self.width = -(-self.size // (count * step)) * step * count
        self.job, self.key = job, np.asarray(jax.random.key_data(key))
        self.x64 = x64_enabled() or job.batch is not None

    @functools.cached_property
    def _arguments(self) -> tuple[Any, Any]:
        optimum = relaxation(self.job.problem) if self.job.batch is None else None
        return eqx.partition((self.job, optimum, self.key), eqx.is_array)

    def compile(self) -> float:
        """Compile, unless this process has done so for these shapes. Returns the seconds."""
        began = time.perf_counter()
        self._executable()
        return time.perf_counter() - began

    def run(self, start: int, stop: int) -> Run:
        """Seeds `start` to `stop`, at most `size` of them, as NumPy arrays."""
        indices = np.minimum(np.arange(start, start + self.width), stop - 1).astype(np.int32)
        executable = self._executable()
        with x64_scope(self.x64):
            runs = executable(self._arguments[0], indices)
        runs = jax.tree.map(lambda x: np.asarray(x)[: stop - start], runs)
        if np.isnan(runs.regret).any():
            raise InputError(f"{IMPOSSIBLE_ACTION} qb.check_policy helps to find it.")
        return runs

    def _executable(self) -> Any:
        arrays, static = self._arguments
        leaves, structure = jax.tree.flatten(
            (static, jax.tree.map(lambda x: (x.shape, x.dtype), arrays))
        )
        signature = (tuple(leaves), structure, self.width, self.devices, self.x64)
        with _locks.setdefault(signature, threading.Lock()), x64_scope(self.x64):
            if signature not in _compiled:
                options = _CPU_OPTIONS if self.devices[0].platform == "cpu" else None
                function = jax.jit(_sharded(static, self.devices), compiler_options=options)
                _compiled[signature] = function.lower(
                    arrays, np.zeros(self.width, np.int32)
                ).compile()
        return _compiled[signature]


def _sharded(static: Any, devices: tuple[Any, ...]) -> Any:
    def chunk(arrays: tuple[Job, Relaxation, Array], indices: Array) -> Run:
        job, optimum, key = eqx.combine(arrays, static)
        root = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
        return jax.vmap(lambda index: play(job, optimum, seed_key(root, index))[0])(indices)

    if len(devices) == 1:
        return chunk
    mesh, seeds = Mesh(np.array(devices), ("seeds",)), PartitionSpec("seeds")
    return jax.shard_map(
        chunk, mesh=mesh, in_specs=(PartitionSpec(), seeds), out_specs=seeds, check_vma=False
    )


def concatenated(parts: list[Run]) -> Run:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
