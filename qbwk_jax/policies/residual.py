"""Algorithm 2's Phase II: the two residual LPs, and when each applies."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax._compiler import short_while
from qbwk_jax.learners.abstract import Bounds
from qbwk_jax.learners.setting import Setting
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import vecmat
from qbwk_jax.policies.identification import Findings
from qbwk_jax.policies.planner import Planner


class Thresholds(NamedTuple):
    theta: Float[Array, ""]
    epsilon: Float[Array, ""]


class _Attempt(NamedTuple):
    planner: Planner
    pending: Bool[Array, ""]
    second: Bool[Array, ""]


def second_lp_applies(
    bounds: Bounds, program: Program, findings: Findings, thresholds: Thresholds, setting: Setting
) -> Bool[Array, ""]:
    """Whether the optimal arms' costs are known within θ, and B / (T - t) is within ε of b."""
    initial = jnp.concatenate([jnp.ones(1), setting.budget_per_round])
    scale = initial.min() / initial
    widths = (bounds.pessimistic - bounds.optimistic)[1:] * scale[1:, None]
    width = jnp.where(findings.optimal_arms, widths.max(axis=0, initial=0.0), 0.0).max()
    drift = jnp.abs(program.budget - initial) * scale
    on_course = jnp.where(findings.binding, drift, 0.0).max() <= thresholds.epsilon
    return (width <= thresholds.theta) & on_course


def solve_residual(
    solver: Solver,
    first: Program,
    planner: Planner,
    findings: Findings,
    second: Bool[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Planner, Bool[Array, ""]]:
    """Solve the `second` LP if it is feasible, and else the first. Also says which it was.

    The second one's ≥ rows make the binding rows equalities. They are as many as the optimal arms,
    so it has at most one feasible point: the one that fills those rows. Maximising their fill is a
    packing LP, which any solver takes. Nothing is solved before Phase I has ended.
    """
    optimal, binding = findings.optimal_arms, findings.binding
    fill = jnp.where(binding, 1 / first.budget, 0.0) / binding.sum().astype(float)
    filling = jnp.where(optimal, vecmat(fill, first.cost), 0.0)
    tolerance = 1e-5 + solver.tolerance(filling)

    def attempt(last: _Attempt) -> _Attempt:
        reward = jnp.where(last.second, filling, jnp.where(optimal, first.reward, 0.0))
        solved = last.planner.solve(solver, first._replace(reward=reward), key)
        infeasible = last.second & ((filling * solved.point.x).sum() < 1 - tolerance)
        return _Attempt(solved, infeasible, last.second & ~infeasible)

    start = _Attempt(planner, findings.complete, findings.complete & second)
    end = short_while(lambda last: last.pending, attempt, start, usual=1, late=True)
    return end.planner, end.second
