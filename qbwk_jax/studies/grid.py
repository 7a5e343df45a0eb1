"""A grid of problems, policies and horizons, run into a store that can be resumed."""

import contextlib
import dataclasses
import itertools
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qbwk_jax._compiler import target
from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.files.grids import Grid, read_grid
from qbwk_jax.problems.relaxation import warn_if_uncertified
from qbwk_jax.simulation.job import Job, prepare
from qbwk_jax.store.fingerprints import fingerprints
from qbwk_jax.store.layout import Cell
from qbwk_jax.store.matching import warn_about
from qbwk_jax.store.results import open_results, warn_about_tails
from qbwk_jax.store.writer import opened
from qbwk_jax.sweeps.chunks import widest
from qbwk_jax.sweeps.cluster import connected
from qbwk_jax.sweeps.machine import Placement
from qbwk_jax.sweeps.optima import relaxation
from qbwk_jax.sweeps.progress import reporting
from qbwk_jax.sweeps.tasks import Chunking, Task, on_threads, on_workers
from qbwk_jax.sweeps.threads import Meter, Progress

_ROUNDS_IN_A_TASK = 2e7  # A few seconds of work: long beside a write, and cheap to repeat.
# Guesses, since no accelerator was timed. With fewer lanes, a round would be no shorter.
_ACCELERATOR_OVER_CORE, _BUSY_LANES = 512, 4096
_STEPS_OF_BLOCKS = 50_000  # The rounds that take as long as a typical run in blocks.


def sweep_grid(
    grid: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    chunk_size: int | None = None,
    progress: Progress | bool | None = None,
    recompute: bool = False,
) -> xr.Dataset:
    """Run what is missing or damaged of a grid into the folder `out`, and open the results.

    Args:
        grid: a TOML file, or the same as a dict. In a dict, `instances` and `policies` may also
            map labels to `Problem` and `Policy` objects.
        out: a new or empty folder, or one that holds part of the same grid.
        workers: start this many local Dask workers.
        scheduler: the address of a Dask scheduler to use instead.
        chunk_size: the seeds that run together, and are saved together.
        progress: called with the rounds done and their total, over all seeds and cells. With
            True, the progress is shown.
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
    plan = read_grid(grid)
    jobs = _jobs(plan)
    for label, problem in plan.instances.items():
        warn_if_uncertified(relaxation(problem), label, bool(problem.sets))
    programs = fingerprints(plan, jobs)
    jobs = {
        cell: dataclasses.replace(job, fingerprint=programs.get(plan.policies[cell[1]].label, ""))
        for cell, job in jobs.items()
    }
    span = chunk_size or _span(jobs.values())

    def rounds(task: Task) -> int:
        return (task.stop - task.start) * plan.horizons[task.cell[2]]

    with opened(Path(out), plan, programs, recompute) as store, contextlib.ExitStack() as stack:
        warn_about(store.outdated, plan, Path(out))
        tasks = [Task(cell, *seeds) for cell in jobs for seeds in store.missing(cell, span)]
        total = sum(rounds(Task(cell, 0, plan.seeds)) for cell in jobs)
        done = total - sum(map(rounds, tasks))
        if (report := stack.enter_context(reporting(progress, "sweep"))) is not None:
            report(done, total)
        meter = Meter(report, done, total)
        chunking = Chunking(plan.seed, min(span, plan.seeds), chunk_size)
        if tasks and (workers is not None or scheduler is not None):
            cluster = stack.enter_context(connected(workers, scheduler))
            results = on_workers(cluster, tasks, jobs, chunking)
        else:
            results = on_threads(tasks, jobs, chunking, meter)
        for task, runs, versions in stack.enter_context(contextlib.closing(results)):
            store.note(versions)
            store.write(task.cell, task.start, runs)
            done += rounds(task)
            meter.show(done)
    finished = open_results(out)
    warn_about_tails(finished)
    return finished


def _span(jobs: Iterable[Job]) -> int:
    """The seeds that are saved together. An accelerator needs many more to be busy."""
    listed = list(jobs)
    steps = max(job.length if job.batch is None else _STEPS_OF_BLOCKS for job in listed)
    fitting = 2 ** round(math.log2(_ROUNDS_IN_A_TASK / steps))
    span = int(np.clip(fitting, 64, 2**14))
    if target() not in ("gpu", "tpu"):
        return span
    lanes = max(_ACCELERATOR_OVER_CORE * fitting, _BUSY_LANES)
    places = map(Placement.of, listed)
    return max(span, *(int(min(lanes, widest(p.job, p.target))) * len(p.devices) for p in places))


def _jobs(grid: Grid) -> dict[Cell, Job]:
    axes = (list(grid.instances.values()), [entry.policy for entry in grid.policies], grid.horizons)
    qpus = [grid.qpus.get(label) for label in grid.instances]
    cells = itertools.product(*(range(len(axis)) for axis in axes))
    return {
        (i, p, h): prepare(
            axes[0][i],
            axes[1][p],
            axes[2][h],
            None,
            grid.charge,
            grid.batch_of(axes[1][p], axes[2][h]),
            qpus[i],
            grid.delay,
        )
        for i, p, h in cells
    }
