"""Many seeds of one problem and policy, on all cores and devices."""

import contextlib
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import whole_number
from qbwk_jax.numerics.randomness import seed_key
from qbwk_jax.numerics.tails import warn_if_heavy
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.batches import members
from qbwk_jax.problems.problem import Problem, batch_shape
from qbwk_jax.problems.relaxation import warn_if_uncertified
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.simulation.engine import play_compiled, trace_size_of, with_every_block
from qbwk_jax.simulation.job import Job, TraceSize, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.tracing import require_room
from qbwk_jax.sweeps.chunks import Chunks, checked, chunks_of, concatenated
from qbwk_jax.sweeps.machine import thread_count
from qbwk_jax.sweeps.optima import relaxation
from qbwk_jax.sweeps.progress import reporting
from qbwk_jax.sweeps.threads import Meter, Progress, threaded


def root_key(seed: int) -> PRNGKeyArray:
    """`jax.random.key(seed)`, whatever the default generator and precision."""
    data = jnp.asarray(np.array([0, whole_number("seed", seed, 0, 2**32 - 1)], np.uint32))
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def sweep(
    problem: Problem,
    policy: BasePolicy,
    horizon: int,
    seeds: int = 1024,
    *,
    seed: int = 0,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
    chunk_size: int | None = None,
    progress: Progress | bool | None = None,
    batch: float | None = None,
    trace: bool = False,
    stride: int = 1,
    qpu: QPU | None = None,
    delay: int = 0,
) -> Run:
    """`simulate` for many seeds, on all cores or devices.

    Run i has the key `jax.random.fold_in(jax.random.key(seed), i)`, so its result depends neither
    on `seeds`, nor on `chunk_size`, nor on the number of devices. If a few seeds carry the
    mean regret, a `TailWarning` says so.

    Args:
        problem: the truth, which a policy never sees. It may be a batch from `jax.vmap`.
        policy: a built-in one or your own.
        horizon: T.
        seeds: the number of runs.
        seed: the root of all keys.
        checkpoints: as for `simulate`.
        charge: as for `simulate`.
        chunk_size: the seeds that run together.
        progress: called with the seeds' worth of work done, and their total. With True, the
            progress is shown, and says when it is compiling.
        batch: as for `simulate`.
        trace: as for `simulate`. Traced runs are slower, and use one device.
        stride: as for `simulate`.
        qpu: as for `simulate`.
        delay: as for `simulate`.

    Returns:
        The runs, as NumPy arrays with a leading seed axis. The axes of a batch of problems
        come before it.

    Examples:
        >>> qb.sweep(qb.load("three-arms"), qb.PrimalDual(), horizon=1000, seeds=16).pulls.shape
        (16, 3)
    """
    seeds = whole_number("seeds", seeds, 1, limits.SEEDS)
    problems, root = members(problem), root_key(seed)
    options = checkpoints, charge, batch, qpu, delay
    jobs = [prepare(own, policy, horizon, *options) for own in problems]
    with reporting(progress, "sweep") as report:
        if (tracing := trace_size_of(jobs[0], horizon, trace, stride)) is not None:
            whole = _traced(jobs, root, seeds, tracing)
            optima = [relaxation(job.problem) for job in jobs]
        else:
            parts, optima = [], []
            for index, job in enumerate(jobs):
                chunks = chunks_of(job, root, seeds, chunk_size, thread_count())
                chunks.trace()
                parts.append(collect(chunks, seeds, _part_of(report, index, len(jobs))))
                optima.append(chunks.optimum)
            whole = parts[0] if len(parts) == 1 else concatenated(parts)
    for index, optimum in enumerate(optima):
        warn_if_uncertified(optimum, sets=bool(jobs[index].problem.sets))
        name = type(policy).__name__ + (f" on problem {index}" if len(jobs) > 1 else "")
        warn_if_heavy(name, whole.regret[index * seeds :][:seeds])
    return jax.tree.map(lambda x: x.reshape(*batch_shape(problem), seeds, *x.shape[1:]), whole)


def _part_of(progress: Progress | None, index: int, parts: int) -> Progress | None:
    return progress and (lambda done, total: progress(index * total + done, parts * total))


def _traced(jobs: Sequence[Job], root: PRNGKeyArray, seeds: int, tracing: TraceSize) -> Run:
    """The runs of each job in turn, along one axis."""
    long = jobs[0].length > limits.ROUNDS

    def run(tracing: TraceSize) -> Run:
        def of_seeds(job: Job, indices: Array) -> Run:
            return jax.vmap(lambda i: play_compiled(job, seed_key(root, i), long, tracing))(indices)

        one = eqx.filter_eval_shape(of_seeds, jobs[0], jnp.arange(1)).trace
        require_room(one, len(jobs) * seeds, "The traces", "fewer seeds, or a longer stride")
        parts = [jax.tree.map(np.array, of_seeds(job, jnp.arange(seeds))) for job in jobs]
        return checked(concatenated(parts))

    return run(tracing) if jobs[0].batch is None else with_every_block(run, tracing)


def collect(chunks: Chunks, seeds: int, progress: Progress | None = None, first: int = 0) -> Run:
    """The runs of the seeds from `first` up to `seeds`."""
    starts, whole, meter = range(first, seeds, chunks.size), None, Meter(progress, first, seeds)

    def run(start: int) -> Run:
        return chunks.run(start, min(start + chunks.size, seeds), meter.add)

    with contextlib.closing(threaded(run, starts, waiting=meter.show)) as parts:
        for start, part in zip(starts, parts, strict=True):
            if whole is None:
                whole = jax.tree.map(
                    lambda x: np.empty((seeds - first, *x.shape[1:]), x.dtype), part
                )
            for target, source in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
                target[start - first :][: len(source)] = source
            meter.show(start + len(part.regret))
    assert whole is not None
    return whole
