"""From a chunk's last carry to its runs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from qbwk_jax.base.batching import lanes
from qbwk_jax.simulation import regret
from qbwk_jax.simulation.rounds import Progress
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.stage import Course, Stage
from qbwk_jax.sweeps.compiling import Compiled, compiled


class Closing(NamedTuple):
    curves: Compiled  # Solves an LP at each checkpoint. All policies share it.
    record: Compiled

    @staticmethod
    def of(stage: Stage, start: Course, width: int) -> "Closing":
        course = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((width, *x.shape), x.dtype), _needed(start)
        )
        curves = compiled(_curves, *_truth(stage), course.standings, hot=stage.stops.size > 1)
        return Closing(curves, compiled(_record, _bare(stage), course.progress, curves.shapes))

    def __call__(self, stage: Stage, carry: Course, width: int) -> Run:
        """`carry` has its lanes last, or one entry for each device where they agree."""

        def in_front(part: Any) -> np.ndarray:
            moved = np.moveaxis(np.asarray(part), -1, 0)
            return np.repeat(moved, width // len(moved), axis=0)

        course = jax.tree.map(in_front, _needed(carry))
        curves = self.curves(*_truth(stage), course.standings)
        return self.record(_bare(stage), course.progress, curves)


def _needed(course: Course) -> Course:
    accounts = course.progress.accounts._replace(runs=None)
    return course._replace(progress=course.progress._replace(state=None, accounts=accounts))


def _truth(stage: Stage) -> tuple[Any, ...]:
    return stage.environment.problem, stage.optimum, stage.stops


def _bare(stage: Stage) -> Stage:
    """Without the policy, so that policies which report alike share a compilation."""
    nothing: Any = None
    return Stage(nothing, nothing, nothing, stage.optimum, stage.stops, None, stage.batch)


def _curves(*arguments: Any) -> regret.Curves:
    *truth, standings = arguments
    return jax.vmap(lambda own: lanes(regret.curves)(*truth, own))(standings)


def _record(stage: Stage, progress: Progress, curves: regret.Curves) -> Run:
    return jax.vmap(stage.record)(progress, curves)
