"""A grid of problems, policies and horizons, run into a store that can be resumed."""

import contextlib
import functools
import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.files.grids import Grid, read_grid
from qbwk_jax.problems.analysis import warn_if_uncertified
from qbwk_jax.simulation.job import Job, own_batch, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.sweeps.cache import enable_cache
from qbwk_jax.sweeps.chunks import Chunks, concatenated, widest
from qbwk_jax.sweeps.cluster import Task, connected, on_workers
from qbwk_jax.sweeps.in_memory import root_key
from qbwk_jax.sweeps.layout import Cell
from qbwk_jax.sweeps.matching import warn_about
from qbwk_jax.sweeps.meter import Progress
from qbwk_jax.sweeps.optima import relaxation
from qbwk_jax.sweeps.results import open_results
from qbwk_jax.sweeps.store import opened
from qbwk_jax.sweeps.threads import threaded

_ROUNDS_IN_A_BLOCK = 2e7  # A few seconds of work: long beside a write, and cheap to repeat.
_STEPS_OF_BLOCKS = 50_000  # The rounds that take as long as a typical run in blocks.


def sweep_grid(
    grid: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
    recompute: bool = False,
) -> xr.Dataset:
    """Run what is still missing of a grid into the folder `out`, and open the results.

    This turns on JAX's persistent compilation cache, if it is not on already.

    Args:
        grid: a TOML file, or the same as a dict. In a dict, `instances` and `policies` may also
            map labels to `Problem` and `Policy` objects.
        out: a new or empty folder, or one that holds part of the same grid.
        workers: start this many local Dask workers.
        scheduler: the address of a Dask scheduler to use instead.
        chunk_size: the seeds that run together and, in a new store, are saved together.
        progress: called with the rounds done and their total, over all seeds and cells.
        recompute: replace the cells that a later release has corrected. Without it they are
            kept as they are, and named in a warning.

    Returns:
        What `open_results` gives.
    """
    if workers is not None and scheduler is not None:
        raise InputError("Give either a number of workers or a scheduler's address, not both.")
    workers = None if workers is None else whole_number("workers", workers, 1, 1024)
    chunk_size = (
        None if chunk_size is None else whole_number("The chunk size", chunk_size, 1, limits.SEEDS)
    )
    enable_cache()
    plan = read_grid(grid)
    jobs = _jobs(plan)
    for label, problem in plan.instances.items():
        warn_if_uncertified(relaxation(problem), label)
    steps = max(
        plan.horizons[h] if job.batch is None else _STEPS_OF_BLOCKS
        for (_, _, h), job in jobs.items()
    )
    block = chunk_size or int(np.clip(2 ** round(math.log2(_ROUNDS_IN_A_BLOCK / steps)), 64, 2**14))
    with opened(Path(out), plan, block, recompute) as store, contextlib.ExitStack() as stack:
        warn_about(store.outdated, plan, Path(out))
        device = jax.local_devices()[0]
        together = (
            chunk_size
            or max(widest(job, device.platform) for job in jobs.values()) * jax.local_device_count()
        )
        span = (
            store.block
            if device.platform == "cpu" and chunk_size is None
            else -(-together // store.block) * store.block
        )
        tasks = [
            Task(cell, *seeds) for cell in jobs for seeds in store.missing(cell, plan.seeds, span)
        ]
        total = plan.seeds * sum(plan.horizons[cell[2]] for cell in jobs)
        done = total - sum((task.stop - task.start) * plan.horizons[task.cell[2]] for task in tasks)
        if progress is not None:
            progress(done, total)
        arguments = (tasks, jobs, plan.seed, min(span, plan.seeds), chunk_size)
        if tasks and (workers is not None or scheduler is not None):
            results = on_workers(stack.enter_context(connected(workers, scheduler)), *arguments)
        else:
            results = _on_threads(*arguments)
        for task, runs in results:
            store.write(task.cell, task.start, runs)
            done += (task.stop - task.start) * plan.horizons[task.cell[2]]
            if progress is not None:
                progress(done, total)
    return open_results(out)


def _jobs(grid: Grid) -> dict[Cell, Job]:
    axes = (list(grid.instances.values()), [entry.policy for entry in grid.policies], grid.horizons)
    cells = itertools.product(*(range(len(axis)) for axis in axes))
    return {
        (i, p, h): prepare(
            axes[0][i],
            axes[1][p],
            axes[2][h],
            None,
            grid.charge,
            own_batch(axes[1][p]) or grid.batch,
        )
        for i, p, h in cells
    }


def _on_threads(
    tasks: Sequence[Task], jobs: dict[Cell, Job], seed: int, span: int, chunk_size: int | None
) -> Iterator[tuple[Task, Run]]:
    """One stream of chunks across all tasks, so that no core waits at the end of one."""

    @functools.cache
    def runner(cell: Cell) -> Chunks:
        return Chunks(jobs[cell], root_key(seed), span, chunk_size)

    def pieces() -> Iterator[tuple[Task, Chunks, int]]:
        for task in tasks:
            chunks = runner(task.cell)
            yield from (
                (task, chunks, start) for start in range(task.start, task.stop, chunks.size)
            )

    def run(piece: tuple[Task, Chunks, int]) -> tuple[Task, int, Run]:
        task, chunks, start = piece
        stop = min(start + chunks.size, task.stop)
        return task, stop, chunks.run(start, stop)

    parts = []
    for task, stop, runs in threaded(run, pieces()):
        parts.append(runs)
        if stop == task.stop:
            yield task, concatenated(parts)
            parts = []
