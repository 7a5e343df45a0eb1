"""The program that plays a stretch of one chunk of seeds, compiled for given devices."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from qbwk_jax.base.batching import UNBATCHABLE
from qbwk_jax.base.randomness import seed_key
from qbwk_jax.base.resumable import Manner, Resumable
from qbwk_jax.problems.analysis import Relaxation
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.stage import Course, Stage
from qbwk_jax.sweeps.compiling import Compilation, Compiled, compiled
from qbwk_jax.sweeps.cpu_compiler import Use

_ANY_ROOT = np.zeros(2, np.uint32)  # Where only its shape matters.


class Stretch(NamedTuple):
    rounds: Int[Array, " seeds"]
    finished: Bool[Array, " seeds"]


@dataclasses.dataclass(frozen=True)
class Program:
    """Its executable takes `(fixed, seeds, carry)`, and gives the next carry and a `Stretch`."""

    compilation: Compilation
    loop: Resumable
    lanes: int  # The seeds on each device.
    devices: int

    def prelude(self, stage: Stage, start: Course) -> Compiled:
        """`stage` and `start` give only the shapes."""
        return compiled(self.loop.invariants, _shared(stage), start)

    def fixed(self, stage: Stage, start: Course, root: np.ndarray) -> list[Any]:
        """The first argument, less the step at which to pause, which comes last."""
        shared = _shared(stage, root)
        invariants = self.prelude(stage, start)(shared, start)
        return [*invariants, *jax.tree.leaves(eqx.filter(shared, eqx.is_array))[:-1]]

    @property
    def width(self) -> int:
        return self.lanes * self.devices

    @functools.cached_property  # The analysis takes as long as a short run.
    def bytes_on_a_device(self) -> int:
        """What grows with the width: the carry going in and out, and the scratch."""
        memory = self.compilation.executable.memory_analysis()
        return 0 if memory is None else memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes


def opening(job: Job, optimum: Relaxation | None) -> tuple[Stage, Course]:
    stage = Stage.of(job, optimum)
    return stage, jax.tree.map(jnp.asarray, stage.start())


def manner_of(job: Job, platform: str) -> Manner:
    if job.is_sequential(platform):
        return Manner.SEQUENTIAL
    return Manner.NARROW if platform == "cpu" else Manner.WIDE


def compile_program(
    stage: Stage, start: Course, lanes: int, devices: tuple[Any, ...], manner: Manner
) -> Program:
    """`stage` and `start` give only the shapes."""
    shared = _shared(stage)
    try:
        loop = Resumable(_advance, shared, start, manner)
        traced = _traced(loop, lanes, devices)
    except UNBATCHABLE:  # A real fault is raised again here.
        loop = Resumable(_advance, shared, start, Manner.PLAIN)
        traced = _traced(loop, lanes, devices)
    use = Use.HOISTED if loop.all_hoisted else Use.HOT
    return Program(Compilation(traced, devices[0].platform, use), loop, lanes, len(devices))


def _shared(stage: Stage, root: np.ndarray = _ANY_ROOT) -> tuple[Stage, np.ndarray, np.int32]:
    return stage, root, np.int32(0)


def _advance(
    shared: tuple[Stage, Array, Array], index: Array, course: Course
) -> tuple[Course, Stretch]:
    stage, root, pause = shared
    key = seed_key(jax.random.wrap_key_data(root, impl="threefry2x32"), index)
    course = stage.advance(course, key, pause)
    return course, Stretch(course.progress.accounts.rounds, course.passed == stage.stops.size)


def _on_one(device: Any) -> Any:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(device)


def _traced(loop: Resumable, lanes: int, devices: tuple[Any, ...]) -> Any:
    count, mesh = len(devices), Mesh(np.array(devices), ("seeds",))

    def placed(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, spec) if count > 1 else _on_one(devices[0])
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    def stretch(*arguments: Any) -> Any:
        return loop(*arguments)

    whole, split, shapes = PartitionSpec(), PartitionSpec("seeds"), loop.shapes(lanes)
    last = [PartitionSpec(*[None] * (part.ndim - 1), "seeds") for part in shapes]
    carry = [
        placed((*part.shape[:-1], part.shape[-1] * count), part.dtype, spec)
        for part, spec in zip(shapes, last, strict=True)
    ]
    specs: dict[str, Any] = {"in_specs": (whole, split, last), "out_specs": (last, split)}
    function = jax.shard_map(stretch, mesh=mesh, check_vma=False, **specs) if count > 1 else stretch
    arrays = loop.program.in_avals[: len(loop.fixed) - 1]
    return jax.jit(function).trace(
        [placed(x.shape, x.dtype, whole) for x in arrays],
        placed((lanes * count,), np.int32, split),
        carry,
    )
