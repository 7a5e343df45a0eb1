"""What a sweep is measured against, compiled once for each shape of problem."""

import math

import equinox as eqx

from qbwk_jax.base.settings import is_eager, x64_scope
from qbwk_jax.numerics.precision import widened
from qbwk_jax.problems.analysis import Relaxation, analyze, relax
from qbwk_jax.problems.problem import Problem
from qbwk_jax.simulation.job import checked_problem
from qbwk_jax.sweeps.compiling import Compiled, compiled

LONG_HORIZON = 10**7  # From here on, curves are taken and shown against ln t.
_FLOAT32_HORIZON = 10**6
_SMALL_LP = 4096  # Entries. Up to here, compiling takes longer than solving.


def relaxation(problem: Problem) -> Relaxation:
    return (relax if is_eager() else relaxer(problem))(checked_problem(problem))


def relaxer(problem: Problem) -> Compiled:
    problem = checked_problem(problem)
    small = math.prod(eqx.filter_eval_shape(problem.outcomes.means).shape) <= _SMALL_LP
    return compiled(relax, problem, hot=not small)


def opt_per_round(problem: Problem, horizon: int) -> float:
    """Over a long horizon, float32's error in OPT would exceed the regret."""
    if horizon <= _FLOAT32_HORIZON:
        return float(relaxation(problem).opt_per_round)
    with x64_scope(True):
        return float(relaxation(widened(problem)).opt_per_round)


def long_run_floor(problem: Problem, horizon: int) -> float:
    """The classical floor, or NaN at a horizon too short for it to mean anything."""
    return float(analyze(problem).classical_floor) if horizon >= LONG_HORIZON else math.nan
