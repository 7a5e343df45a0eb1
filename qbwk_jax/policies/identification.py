"""The test that ends each epoch of Algorithm 2's Phase I."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.base.arrays import pick
from qbwk_jax.base.randomness import derive
from qbwk_jax.lp.abstract import Solver, cold_start
from qbwk_jax.lp.certificate import certify
from qbwk_jax.lp.solution import Program
from qbwk_jax.policies.confidence import Bounds
from qbwk_jax.policies.planner import Work
from qbwk_jax.problems.analysis import equalised, with_time


class Findings(NamedTuple):
    """The arms, then the rows: an arm is found to be optimal (I*), and a row to be slack (J')."""

    found: Bool[Array, " arms+rows"]
    margin: Float[Array, ""]  # The least by which a finding held: a lower bound on δ.
    shares: Float[Array, " arms"]  # The lower LP's solution.


def examine(
    solver: Solver,
    bounds: Bounds,
    budget: Float[Array, " resources"],
    findings: Findings,
    work: Work,
    wanted: Bool[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Findings, Work]:
    """Solve the lower LP, then the upper LP of each arm and row that is still open.

    Only certified bounds are compared, so an inexact solver can delay a finding but not fake one.
    """
    hopeful, fearful = (
        equalised(with_time(means, budget)) for means in (bounds.optimistic, bounds.pessimistic)
    )
    rows, arms = hopeful.cost.shape
    labels = jnp.arange(arms + rows, dtype=jnp.int32)

    def solve_next(
        carry: tuple[Array, Array, Findings, Work],
    ) -> tuple[Array, Array, Findings, Work]:
        index, floor, (found, margin, shares), work = carry
        is_lower, is_arm = index < 0, index < arms
        # The dual of the paper's LP for a row j: maximise (r^U + C^U_j)ᵀx - b.
        bonus = pick(fearful.cost.T, jnp.maximum(index - arms, 0))
        reward = jnp.where(
            is_arm, jnp.where(labels[:arms] == index, 0.0, hopeful.reward), hopeful.reward + bonus
        )
        needed = wanted & ~(found & (labels == index)).any()
        program = Program(
            jnp.where(needed, jnp.where(is_lower, fearful.reward, reward), 0.0),
            jnp.where(is_lower, fearful.cost, hopeful.cost),
            hopeful.budget,
        )
        point, effort = solver.search(program, cold_start(program), derive(key, index + 1))
        point, lower, upper = certify(program, point)
        gap = floor - (upper - jnp.where(is_arm, 0.0, program.budget[0]))
        admitted = needed & ~is_lower & (gap > 0)
        findings = Findings(
            found | (admitted & (labels == index)),
            jnp.where(admitted, jnp.minimum(margin, gap), margin),
            jnp.where(is_lower & wanted, point.x, shares),
        )
        written = (
            jnp.where(is_lower, 2.0 * (rows + 1) * arms, jnp.where(is_arm, 2.0, arms))
            * solver.uses_qram
        )
        return (
            index + 1,
            jnp.where(is_lower, lower, floor),
            findings,
            work.add(effort, needed, written),
        )

    start = (jnp.int32(-1), jnp.zeros(()), findings, work)
    return lax.while_loop(lambda carry: carry[0] < arms + rows, solve_next, start)[2:]
