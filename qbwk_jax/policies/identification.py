"""The test that ends each epoch of Algorithm 2's Phase I."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.abstract import Bounds
from qbwk_jax.lp.abstract import Solver, cold_start, searched
from qbwk_jax.lp.certificate import certify
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import one_hot, pick, put
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.planner import Work
from qbwk_jax.problems.analysis import equalised
from qbwk_jax.problems.relaxation import with_time

Index = Int[Array, ""]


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


def examine(
    solver: Solver,
    bounds: Bounds,
    budget: Float[Array, " resources"],
    findings: Findings,
    wanted: Bool[Array, ""],
    work: Work,
    key: PRNGKeyArray,
) -> tuple[Findings, Work]:
    """Grow I* and J′. Unless the test is `wanted`, it changes nothing.

    Only certified bounds are compared, so an inexact solver can delay a finding but not fake one.
    """
    best, worst = (equalised(with_time(means, budget)) for means in bounds)
    rows, arms = best.cost.shape
    open_arms, open_rows = wanted & ~findings.optimal_arms, wanted & findings.binding

    def lower_lp(_: Index) -> Program:
        return Program(worst.reward, worst.cost, best.budget)

    def upper_lp_without(arm: Index) -> Program:
        return best._replace(reward=jnp.where(one_hot(arm, arms), 0.0, best.reward))

    def upper_lp_of(row: Index) -> Program:
        """The dual of the paper's: maximise (r^U + C^U_j)ᵀx, from which b is taken below."""
        return best._replace(reward=best.reward + pick(worst.cost.T, row))

    families = (
        _Family(lower_lp, wanted[None], written=2.0 * (rows + 1) * arms),
        _Family(upper_lp_without, open_arms, written=2.0),
        _Family(upper_lp_of, open_rows, written=arms),
    )
    opt_lower, shares, (_, without_arm, of_row), work = _solve_in_turn(solver, families, work, key)
    arm_leads = opt_lower - without_arm  # If OPT^L > OPT^U_i, add i to I*.
    row_leads = opt_lower - (of_row - best.budget[0])  # If OPT^L > OPT^U_j, add j to J′.

    leads = jnp.concatenate([arm_leads, row_leads])
    admitted = jnp.concatenate([open_arms, open_rows]) & (leads > 0)
    found = findings.found | admitted
    return Findings(
        found,
        margin=jnp.minimum(jnp.where(admitted, leads, jnp.inf).min(), findings.margin),
        shares=jnp.where(wanted, shares, findings.shares),
        # The paper's loop goes on while |I*| + |J′| ≤ d, which would never end.
        complete=(found.sum() >= rows) & found[:arms].any(),
    ), work


class _Family(NamedTuple):
    member: Callable[[Index], Program]
    needed: Bool[Array, " members"]
    written: float  # The coefficients that each member writes to QRAM.


class _Solved(NamedTuple):
    first_lower: Float[Array, ""]
    first_x: Float[Array, " arms"]
    uppers: Any  # Of all programs, and in the end a list of those of each family.
    work: Work


def _solve_in_turn(
    solver: Solver, families: Sequence[_Family], work: Work, key: PRNGKeyArray
) -> _Solved:
    """All their members in one loop, since each copy of a solver takes seconds to compile."""
    needed = jnp.concatenate([family.needed for family in families])
    starts = [0, *itertools.accumulate(family.needed.size for family in families[:-1])]

    def member(step: Index) -> tuple[Program, Array]:
        program, written = families[0].member(step), jnp.asarray(families[0].written, float)
        for family, start in zip(families[1:], starts[1:], strict=True):
            program, written = jax.tree.map(
                functools.partial(jnp.where, step >= start),
                (family.member(step - start), jnp.asarray(family.written, float)),
                (program, written),
            )
        return program, written

    def solve_next(step: Index, solved: _Solved) -> _Solved:
        (program, written), is_needed = member(step), pick(needed, step)
        program = program._replace(reward=jnp.where(is_needed, program.reward, 0.0))
        point, effort = searched(solver, program, cold_start(program), derive(key, step))
        point, lower, upper = certify(program, point)
        return _Solved(
            jnp.where(step == 0, lower, solved.first_lower),
            jnp.where(step == 0, point.x, solved.first_x),
            put(solved.uppers, step, upper),
            solved.work.add(effort, is_needed, written * float(solver.uses_qram)),
        )

    nothing = jnp.zeros_like(families[0].member(jnp.int32(0)).reward)
    start = _Solved(jnp.zeros(()), nothing, jnp.zeros(needed.size), work)
    solved = repeat(needed.size, solve_next, start)
    return solved._replace(uppers=jnp.split(solved.uppers, starts[1:]))
