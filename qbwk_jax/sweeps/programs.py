"""A sweep's compiled programs: the loop that plays a chunk of seeds, and its summary as runs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Int

from qbwk_jax._compiler import BatchedLoop, lanes
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.problems.relaxation import Relaxation
from qbwk_jax.simulation import regret
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.rounds import LoopState
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.simulator import RunState, Simulator
from qbwk_jax.sweeps.compiling import Compiled, Traced, arrays_in, compiled
from qbwk_jax.sweeps.executables import Compilation
from qbwk_jax.sweeps.optima import relaxation_in_outline

_ANY_ROOT = np.zeros(2, np.uint32)  # Where only its shape matters.


class Reached(NamedTuple):
    rounds: Int[Array, " seeds"]
    finished: Bool[Array, " seeds"]


class Opened(NamedTuple):
    simulator: Simulator
    start: RunState
    fixed: list[Any]  # The arrays that every call of `advance` reads.


@dataclasses.dataclass(frozen=True)
class CompiledLoop:
    compilation: Compilation
    opener: Compiled  # Gives the simulator, a run at its start, and what the loop never changes.
    carried: list[jax.ShapeDtypeStruct]  # On each device.
    lanes: int  # The seeds on each device.
    hoisted: bool
    obstacle: str | None

    @staticmethod
    def of(job: Job, lanes: int, devices: tuple[Any, ...], sequential: bool) -> "CompiledLoop":
        opened = Traced(opening, (job, relaxation_in_outline(job.problem)))
        simulator, start = opened.shapes
        loop = BatchedLoop.of(advance, _shared(simulator), start, sequential)
        compilation = Compilation.of(_traced(loop, lanes, devices), devices, True, loop.hoisted)

        def with_invariants(root: Any, *arguments: Any) -> Any:
            simulator, start = opened(*arguments)
            return simulator, start, list(loop.invariants(_shared(simulator, root), start))

        opener = Traced(with_invariants, (_ANY_ROOT, *opened.arguments)).compiled()
        return CompiledLoop(
            compilation, opener, loop.shapes(lanes), lanes, loop.hoisted, loop.obstacle
        )

    def opened(self, job: Job, optimum: Relaxation, root: np.ndarray) -> Opened:
        simulator, start, invariants = self.opener(root, job, optimum)
        return Opened(simulator, start, [*invariants, *arrays_in(_shared(simulator, root))[:-1]])

    def widened(self, start: RunState) -> list[Any]:
        """The first carry, with the lanes of all devices side by side."""
        return [
            _spread(jax.device_get(part)[..., None], wanted.shape[-1] * self.devices, wanted.dtype)
            for part, wanted in zip(jax.tree.leaves(start), self.carried, strict=True)
        ]

    def advance(
        self, fixed: list[Any], pause: int, seeds: np.ndarray, carry: list[Any]
    ) -> tuple[list[Any], Reached]:
        """Play on, until each run has ended or has made `pause` decisions."""
        result = self.compilation.executable([*fixed, np.int32(pause)], seeds, carry)
        # Reading a result that has failed can hang, where waiting for it raises.
        new, reached = jax.block_until_ready(result)
        # XLA gives an empty array back on every device, where it takes it in shared among them.
        return [x if x.size else old for x, old in zip(new, carry, strict=True)], reached

    @property
    def devices(self) -> int:
        return len(self.compilation.devices)

    @property
    def width(self) -> int:
        return self.lanes * self.devices

    @functools.cached_property  # The analysis takes as long as a short run.
    def bytes_on_a_device(self) -> int:
        """What grows with the width: the carry going in and out, and the scratch."""
        memory = self.compilation.executable.memory_analysis()
        return 0 if memory is None else memory.temp_size_in_bytes + 2 * memory.output_size_in_bytes


def opening(job: Job, optimum: Relaxation | None) -> tuple[Simulator, RunState]:
    simulator = Simulator.of(job, optimum)
    return simulator, jax.tree.map(jnp.asarray, simulator.start())


def _spread(part: Any, width: int, dtype: Any) -> Any:
    """NumPy needs no compilation, but it has no type for keys."""
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return jnp.repeat(part, width, axis=-1)
    return np.repeat(np.asarray(part, dtype), width, axis=-1)


def _shared(
    simulator: Simulator, root: np.ndarray = _ANY_ROOT
) -> tuple[Simulator, np.ndarray, np.int32]:
    return simulator, root, np.int32(0)


def advance(
    shared: tuple[Simulator, Array, Array], index: Array, run_state: RunState
) -> tuple[RunState, Reached]:
    """A lane without a seed has the index -1, and no work."""
    (simulator, root, pause), loop = shared, run_state.loop
    accounts = loop.accounts._replace(live=loop.accounts.live & (index >= 0))
    run_state = run_state._replace(loop=loop._replace(accounts=accounts))
    key = seed_key(jax.random.wrap_key_data(root, impl="threefry2x32"), index)
    run_state = simulator.advance(run_state, key, pause)
    return run_state, Reached(
        run_state.loop.accounts.rounds, run_state.passed == simulator.stops.size
    )


def _on_one(device: Any) -> Any:
    newer = getattr(jax.sharding, "make_single_device_sharding", None)
    return (newer or jax.sharding.SingleDeviceSharding)(device)


def _traced(loop: BatchedLoop, lanes: int, devices: tuple[Any, ...]) -> Any:
    count, mesh = len(devices), Mesh(np.array(devices), ("seeds",))

    def placed(shape: tuple[int, ...], dtype: Any, spec: PartitionSpec) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, spec) if count > 1 else _on_one(devices[0])
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    def played(*arguments: Any) -> Any:
        return loop(*arguments)

    whole, split, shapes = PartitionSpec(), PartitionSpec("seeds"), loop.shapes(lanes)
    last = [PartitionSpec(*[None] * (part.ndim - 1), "seeds") for part in shapes]
    carry = [
        placed((*part.shape[:-1], part.shape[-1] * count), part.dtype, spec)
        for part, spec in zip(shapes, last, strict=True)
    ]
    specs: dict[str, Any] = {"in_specs": (whole, split, last), "out_specs": (last, split)}
    function = jax.shard_map(played, mesh=mesh, check_vma=False, **specs) if count > 1 else played
    return jax.jit(function, keep_unused=True).trace(
        [placed(x.shape, x.dtype, whole) for x in loop.fixed_shapes],
        placed((lanes * count,), np.int32, split),
        carry,
    )


class Summary(NamedTuple):
    curves: Compiled  # Solves an LP at each checkpoint. All policies share it.
    record: Compiled

    @staticmethod
    def of(simulator: Simulator, start: RunState, width: int) -> "Summary":
        run_state = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), _needed(start)
        )
        curves = compiled(
            _curves, *_truth(simulator), run_state.standings, hot=simulator.stops.size > 1
        )
        return Summary(curves, compiled(_record, _bare(simulator), run_state.loop, curves.shapes))

    def __call__(self, simulator: Simulator, carry: RunState, width: int) -> Run:
        """`carry` has its lanes last, or one entry for each device where they agree."""

        def in_front(part: Any) -> np.ndarray:
            moved = np.moveaxis(np.asarray(part), -1, 0)
            return np.repeat(moved, width // len(moved), axis=0)

        run_state = jax.tree.map(in_front, _needed(carry))
        curves = self.curves(*_truth(simulator), run_state.standings)
        return self.record(_bare(simulator), run_state.loop, curves)


def _needed(run_state: RunState) -> RunState:
    accounts = run_state.loop.accounts._replace(circuits=None)
    return run_state._replace(
        loop=run_state.loop._replace(state=None, accounts=accounts, pending=None)
    )


def _truth(simulator: Simulator) -> tuple[Any, ...]:
    return simulator.world.problem, simulator.optimum, simulator.stops


def _bare(simulator: Simulator) -> Simulator:
    """Without the policy, so that policies which report alike share a compilation."""
    nothing: Any = None
    return Simulator(nothing, nothing, simulator.optimum, simulator.stops, None, simulator.batch)


def _curves(*arguments: Any) -> regret.Curves:
    *truth, standings = arguments
    return jax.vmap(lambda own: lanes(regret.curves)(*truth, own))(standings)


def _record(simulator: Simulator, loop: LoopState, curves: regret.Curves) -> Run:
    return jax.vmap(simulator.record)(loop, curves)
