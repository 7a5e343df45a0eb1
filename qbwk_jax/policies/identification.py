"""The test that ends each epoch of Algorithm 2's Phase I."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.abstract import Bounds
from qbwk_jax.lp.abstract import Solver, cold_start
from qbwk_jax.lp.certificate import certify
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import pick
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.planner import Work
from qbwk_jax.problems.analysis import equalised, with_time


class Findings(NamedTuple):
    found: Bool[Array, " arms+rows"]  # That an arm is optimal (I*), or that a row is slack (J′).
    margin: Float[Array, ""]  # The least by which a finding held: a lower bound on δ.
    shares: Float[Array, " arms"]  # The lower LP's solution.
    complete: Bool[Array, ""]  # Phase I has ended.

    @staticmethod
    def none(arms: int, rows: int) -> "Findings":
        return Findings(
            jnp.zeros(arms + rows, bool), jnp.ones(()), jnp.zeros(arms), jnp.array(False)
        )

    @property
    def optimal_arms(self) -> Bool[Array, " arms"]:
        return self.found[: self.shares.size]

    @property
    def binding(self) -> Bool[Array, " rows"]:
        return ~self.found[self.shares.size :]


class _Progress(NamedTuple):
    opt_lower: Float[Array, ""]  # OPT^L.
    findings: Findings
    work: Work


def examine(
    solver: Solver,
    bounds: Bounds,
    budget: Float[Array, " resources"],
    findings: Findings,
    wanted: Bool[Array, ""],
    work: Work,
    key: PRNGKeyArray,
) -> tuple[Findings, Work]:
    """Solve the lower LP, then the upper LP of each arm and row that is still open.

    Only certified bounds are compared, so an inexact solver can delay a finding but not fake one.
    Unless the test is `wanted`, it changes nothing.
    """
    best, worst = (equalised(with_time(means, budget)) for means in bounds)
    rows, arms = best.cost.shape
    labels = jnp.arange(arms + rows, dtype=jnp.int32)

    def upper_reward(index: Int[Array, ""]) -> Float[Array, " arms"]:
        without_arm = jnp.where(labels[:arms] == index, 0.0, best.reward)
        # The dual of the paper's LP for a row j: maximise (r^U + C^U_j)ᵀx - b.
        with_bonus = best.reward + pick(worst.cost.T, jnp.maximum(index - arms, 0))
        return jnp.where(index < arms, without_arm, with_bonus)

    def solve_next(step: Int[Array, ""], progress: _Progress) -> _Progress:
        index, known = step - 1, progress.findings
        is_lower, is_arm = index < 0, index < arms
        needed = wanted & ~(known.found & (labels == index)).any()
        reward = jnp.where(needed, jnp.where(is_lower, worst.reward, upper_reward(index)), 0.0)
        program = Program(reward, jnp.where(is_lower, worst.cost, best.cost), best.budget)
        point, effort = solver.search(program, cold_start(program), derive(key, step))
        point, lower, upper = certify(program, point)
        lead = progress.opt_lower - (upper - jnp.where(is_arm, 0.0, program.budget[0]))
        admitted = needed & ~is_lower & (lead > 0)  # OPT^L > OPT^U_i, or OPT^U_j.
        known = known._replace(
            found=known.found | (admitted & (labels == index)),
            margin=jnp.where(admitted, jnp.minimum(known.margin, lead), known.margin),
            shares=jnp.where(is_lower & wanted, point.x, known.shares),
        )
        written = jnp.where(is_lower, 2.0 * (rows + 1) * arms, jnp.where(is_arm, 2.0, arms))
        work = progress.work.add(effort, needed, written * solver.uses_qram)
        return _Progress(jnp.where(is_lower, lower, progress.opt_lower), known, work)

    _, findings, work = repeat(
        1 + arms + rows, solve_next, _Progress(jnp.zeros(()), findings, work)
    )
    # The paper's loop goes on while |I*| + |J′| ≤ d, which would never end.
    complete = (findings.found.sum() >= rows) & findings.optimal_arms.any()
    return findings._replace(complete=complete), work
