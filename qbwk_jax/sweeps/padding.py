"""Sizes that vary for no reason, rounded up so that more jobs share a program. No result moves."""

import dataclasses
from typing import Any

import jax
import numpy as np

from qbwk_jax.numerics.arrays import SHORT_AXIS
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.run import Run

_LEAST_ROWS, _LEAST_CHECKPOINTS = 2**14, 64
_CURVES = ("regret_curve", "locked_regret_curve", "budget_curve", "checkpoints")


def padded(job: Job) -> Job:
    """Further checkpoints stand at round 0, which a run skips."""
    count = job.checkpoints.size
    more = count and _rounded_up(count, _LEAST_CHECKPOINTS) - count
    checkpoints = jax.tree.map(lambda x: np.pad(x, (more, 0)), job.checkpoints)
    # A statevector has an amplitude for each row.
    problem = job.problem if any(job.registers) else with_more_rows(job.problem)
    return dataclasses.replace(job, problem=problem, checkpoints=checkpoints)


def unpadded(runs: Run, checkpoints: int) -> Run:
    first = runs.checkpoints.shape[1] - checkpoints
    return dataclasses.replace(runs, **{name: getattr(runs, name)[:, first:] for name in _CURVES})


def with_more_rows(problem: Problem) -> Problem:
    """They belong to no arm."""
    # The largest reward of a set is summed over all rows.
    if not isinstance(log := problem.outcomes, Log) or (problem.sets and problem.sets.levels):
        return problem
    size = _rounded_up(len(log.rows), _LEAST_ROWS)

    def lengthened(part: Any) -> np.ndarray:
        return np.pad(part, [(0, size - len(part)), *[(0, 0)] * (part.ndim - 1)])

    parts = jax.tree.map(lengthened, {x: getattr(log, x) for x in ("rows", "weights", "earlier")})
    longest = SHORT_AXIS if log.longest <= SHORT_AXIS else size
    return dataclasses.replace(problem, outcomes=dataclasses.replace(log, **parts, longest=longest))


def _rounded_up(count: int, least: int) -> int:
    return max(2 ** (count - 1).bit_length(), least)
