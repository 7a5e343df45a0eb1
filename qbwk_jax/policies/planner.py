"""Re-solving an LP on the remaining budget in each round, and the ledger of that work."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.abstract import Intent
from qbwk_jax.learners.messages import Observed, with_losses
from qbwk_jax.lp import Status
from qbwk_jax.lp.abstract import Solver, searched
from qbwk_jax.lp.certificate import column_limits
from qbwk_jax.lp.solution import Effort, Point, Program
from qbwk_jax.numerics.arrays import Sum, ratio
from qbwk_jax.numerics.randomness import apportion, categorical, derive, uniform
from qbwk_jax.policies.protocol import Limit, Setting
from qbwk_jax.problems.analysis import with_time

# What the LP sees of an empty budget, so that it still ranks the arms by what they would use.
_LEAST_BUDGET = 1e-3


class Work(NamedTuple):
    solves: Int[Array, ""]
    unconverged: Int[Array, ""]
    accesses: Sum  # Matrix queries, QRAM writes and certificate queries.

    def add(self, effort: Effort, counted: Bool[Array, ""], written: ArrayLike) -> "Work":
        """Count one solve, and the coefficients that were `written` to QRAM for it."""
        counts = [effort.queries, effort.qram_writes + written, effort.certificate_queries]
        accesses = jnp.where(counted, jnp.stack(counts), 0.0)
        failed = counted & (effort.status != int(Status.OPTIMAL))
        return Work(
            self.solves + counted.astype(jnp.int32),
            self.unconverged + failed.astype(jnp.int32),
            self.accesses.add(accesses),
        )


class Planner(NamedTuple):
    rounds_left: Int[Array, ""]
    budget_left: Float[Array, " resources"]
    least_budget: Float[Array, " resources"]
    point: Point  # The last solution, as a warm start.
    work: Work
    break_even: Float[Array, ""] | None
    unplayed: Int[Array, ""] | None = None  # Of the last block, where that is kept.

    @staticmethod
    def start(setting: Setting) -> "Planner":
        point = Point(jnp.zeros(setting.arms), jnp.zeros(1 + setting.resources))
        budget = setting.budget_per_round * setting.horizon.astype(float)
        least = jnp.minimum(_LEAST_BUDGET, setting.budget_per_round / 10)
        work = Work(jnp.int32(0), jnp.int32(0), Sum.zeros(3))
        return Planner(setting.horizon, budget, least, point, work, setting.break_even)

    def observe(self, feedback: Observed) -> "Planner":
        return self._replace(
            rounds_left=self.rounds_left - feedback.pulls,
            budget_left=jnp.asarray(feedback.budget_left, float),
            unplayed=None if self.unplayed is None else self.unplayed - feedback.pulls,
        )

    def committed(self, pulls: Int[Array, " arms"]) -> "Planner":
        return self if self.unplayed is None else self._replace(unplayed=pulls.sum())

    def program(self, means: Float[Array, "coordinates arms"]) -> Program:
        """The LP of one round at these means, with what is left spread over the rounds left."""
        budget = jnp.maximum(self.budget_left, self.least_budget)
        rate = budget / jnp.maximum(self.rounds_left, 1).astype(float)
        return with_time(with_losses(means, self.break_even), rate)

    def solve(
        self, solver: Solver, program: Program, key: PRNGKeyArray, changed: int = 1
    ) -> "Planner":
        """Solve `program`, of whose columns `changed` are new."""
        point, effort = searched(solver, program, self.point, key)
        written = (changed + 1.0) * program.budget.size * solver.uses_qram
        return self._replace(point=point, work=self.work.add(effort, jnp.array(True), written))

    def draw(self, key: PRNGKeyArray, allowed: ArrayLike = True) -> Int[Array, ""]:
        """An arm in proportion to the solution or, if that is empty, any that is allowed."""
        return categorical(key, self._weights(allowed))

    def intent(self, arm: ArrayLike) -> Intent:
        return Intent(jnp.asarray(arm), prices=self.point.prices[1:])

    def allot(self, key: PRNGKeyArray, limit: Limit, allowed: ArrayLike = True) -> Array:
        """The pulls of the longest block that `limit` allows, in the same proportions."""
        weights = self._weights(allowed)
        expected = self.expected_rounds(allowed)
        by_arm = ratio(limit.pulls.astype(float) * weights.sum(), weights, jnp.inf).min()
        length = jnp.clip(
            jnp.minimum(by_arm, limit.batch * expected), 1, limit.rounds.astype(float)
        )
        return apportion(key, weights, length.astype(limit.rounds.dtype))

    def expected_rounds(self, allowed: ArrayLike = True) -> Float[Array, ""]:
        """Those that are left. Where time is slack, the run will end before the horizon."""
        return self.rounds_left.astype(float) * jnp.minimum(self._weights(allowed).sum(), 1.0)

    def _weights(self, allowed: ArrayLike) -> Float[Array, " arms"]:
        shares = self.point.x
        return jnp.where(shares.sum() > 0, shares, jnp.asarray(allowed, float))

    def plan(
        self,
        solver: Solver,
        means: Float[Array, "coordinates arms"],
        key: PRNGKeyArray,
        changed: int = 1,
    ) -> "Planner":
        program = self.program(means)
        solved = self.solve(solver, program, derive(key, 0), changed=changed)
        if self.break_even is None:
            return solved
        return solved._replace(point=solved.point._replace(x=_playable(program, solved.point.x)))

    def report(self) -> dict[str, Array]:
        queries, writes, checking = self.work.accesses.value
        return {
            "lp_solves": self.work.solves,
            "lp_unconverged": self.work.unconverged,
            "matrix_queries": queries,
            "qram_writes": writes,
            "certificate_queries": checking,
        }


def _playable(program: Program, shares: Float[Array, " arms"]) -> Float[Array, " arms"]:
    """Where no arm pays, the LP plays none, but a run must go on until a budget or time is out.

    One arm alone does that at the least loss.
    """
    shares, lasting = jnp.where(program.reward > 0, shares, 0.0), column_limits(program)
    least = program.reward * lasting == (program.reward * lasting).max()
    return jnp.where(
        shares.sum() > 0, shares, jnp.where(least, lasting, 0.0) / least.sum(dtype=float)
    )


def untied(
    means: Float[Array, "coordinates arms"], key: PRNGKeyArray
) -> Float[Array, "coordinates arms"]:
    """Rewards nudged in their fifth digit, so that the order of arms breaks no tie."""
    nudge = 1 + 2.0**-14 * uniform(key, means.shape[1:])
    return means * jnp.where(jnp.arange(means.shape[0])[:, None] == 0, nudge[None], 1.0)
