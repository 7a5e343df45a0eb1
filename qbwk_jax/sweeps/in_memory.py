"""Many seeds of one problem and policy, on all cores and devices."""

import contextlib
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import whole_number
from qbwk_jax.numerics.tails import warn_if_heavy
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.analysis import warn_if_uncertified
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.job import prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps.chunks import Chunks, chunks_of
from qbwk_jax.sweeps.machine import thread_count, warn_if_repeated
from qbwk_jax.sweeps.optima import relaxation
from qbwk_jax.sweeps.threads import Meter, Progress, threaded


def root_key(seed: int) -> PRNGKeyArray:
    """`jax.random.key(seed)`, whatever the default generator and precision."""
    data = jnp.asarray(np.array([0, whole_number("seed", seed, 0, 2**32 - 1)], np.uint32))
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def sweep(
    problem: Problem,
    policy: Policy,
    horizon: int,
    seeds: int = 1024,
    *,
    seed: int = 0,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
    chunk_size: int | None = None,
    progress: Progress | None = None,
    batch: float | None = None,
) -> Run:
    """`simulate` for many seeds, on all cores or devices.

    Run i has the key `jax.random.fold_in(jax.random.key(seed), i)`, so its result depends neither
    on `seeds`, nor on `chunk_size`, nor on the number of devices. If a few seeds carry the
    mean regret, a `TailWarning` says so.

    Args:
        problem: the truth, which a policy never sees.
        policy: a built-in one or your own.
        horizon: T.
        seeds: the number of runs.
        seed: the root of all keys.
        checkpoints: as for `simulate`.
        charge: as for `simulate`.
        chunk_size: the seeds that run together.
        progress: called with the seeds' worth of work done, and their total.
        batch: as for `simulate`.

    Returns:
        The runs, as NumPy arrays with a leading seed axis.

    Example:
        >>> qb.sweep(qb.load("three-arms"), qb.PrimalDual(), horizon=1000, seeds=16).pulls.shape
        (16, 3)
    """
    seeds = whole_number("seeds", seeds, 1, limits.SEEDS)
    job = prepare(problem, policy, horizon, checkpoints, charge, batch)
    chunks = chunks_of(job, root_key(seed), seeds, chunk_size, thread_count())
    warn_if_repeated()
    chunks.trace()
    warn_if_uncertified(relaxation(problem))
    runs = collect(chunks, seeds, progress)
    warn_if_heavy(type(policy).__name__, runs.regret)
    return runs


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
