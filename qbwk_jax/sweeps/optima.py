"""What a sweep is measured against, compiled once for each shape of problem."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from qbwk_jax.base.settings import is_eager, x64_enabled, x64_scope
from qbwk_jax.numerics.precision import in_default_precision
from qbwk_jax.problems.analysis import FLOORS, analyze
from qbwk_jax.problems.problem import Problem, context_count
from qbwk_jax.problems.relaxation import Relaxation, relax
from qbwk_jax.simulation.job import checked_problem
from qbwk_jax.sweeps.compiling import Compiled, compiled
from qbwk_jax.sweeps.padding import with_more_rows

LONG_HORIZON = 10**7  # From here on, curves are taken and shown against ln t.
_FLOAT32_HORIZON = 10**6
_SMALL_LP = 4096  # Entries. Up to here, compiling takes longer than solving.


def relaxation(problem: Problem, in_64_bits: bool = False) -> Relaxation:
    problem = with_more_rows(checked_problem(problem))
    with x64_scope(in_64_bits or x64_enabled()):
        return _relax(problem) if is_eager() else relaxer(problem)(problem)


def relaxer(problem: Problem) -> Compiled:
    return compiled(_relax, problem, hot=entries_of(problem) > _SMALL_LP)


def _relax(problem: Problem) -> Relaxation:
    return relax(in_default_precision(problem))


def entries_of(problem: Problem) -> int:
    """How many means it has."""
    return math.prod(eqx.filter_eval_shape(problem.outcomes.means).shape)


def relaxation_in_outline(problem: Problem) -> Relaxation:
    """Its shapes, so that a sweep's loop can start to compile before the LP is traced."""
    rows, pairs = eqx.filter_eval_shape(problem.outcomes.means).shape
    contexts = context_count(problem)

    def of(*shape: int, kind: type = float) -> Any:
        return jax.ShapeDtypeStruct(shape, jnp.result_type(kind))

    arms = pairs + contexts
    sets = of(arms, kind=bool), of(rows, kind=bool), of(kind=bool), of(kind=bool)
    context_prices = of(contexts) if contexts else None
    return Relaxation(
        of(), of(arms), of(rows), of(arms), *sets, of(2), context_prices=context_prices
    )


def opt_per_round(problem: Problem, horizon: int) -> float:
    """Over a long horizon, float32's error in OPT would exceed the regret."""
    return float(relaxation(problem, horizon > _FLOAT32_HORIZON).opt_per_round)


def long_run_floors(problem: Problem, horizon: int) -> dict[str, float]:
    """By name. They are NaN at a horizon too short for them to mean anything."""
    if horizon < LONG_HORIZON:
        return dict.fromkeys(FLOORS, math.nan)
    analysis = analyze(problem)
    return {name: float(getattr(analysis, name)) for name in FLOORS}
