"""The allocator that solves an LP on what is left, and the ledger of that work."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.draws import BestOf
from qbwk_jax.learners.messages import Limit
from qbwk_jax.learners.setting import Setting
from qbwk_jax.lp import Status
from qbwk_jax.lp.abstract import Solver, searched
from qbwk_jax.lp.certificate import column_limits
from qbwk_jax.lp.solution import Effort, Point, Program
from qbwk_jax.numerics.arrays import Sum, ratio
from qbwk_jax.numerics.randomness import apportion, categorical, derive, uniform
from qbwk_jax.policies.allocator import Brief, shrinking
from qbwk_jax.policies.rule import Budget
from qbwk_jax.problems.relaxation import with_time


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
    point: Point  # The last solution, as a warm start.
    work: Work
    unplayed: Int[Array, ""] | None = None  # Of the last block, where most are cut short.

    @staticmethod
    def start(setting: Setting) -> "Planner":
        point = Point(jnp.zeros(setting.arms), jnp.zeros(1 + setting.resources))
        return Planner(point, Work(jnp.int32(0), jnp.int32(0), Sum.zeros(3)))

    def choose(self, brief: Brief, key: PRNGKeyArray) -> tuple[Int[Array, ""], "Planner"]:
        planner = self._planned(brief, brief.means(key), key)
        return planner.draw(key), planner

    def commit(self, brief: Brief, key: PRNGKeyArray, limit: Limit) -> tuple[Array, "Planner"]:
        """One draw stands for a block's rounds, and a seldom-pulled arm's is the best of many.

        Such an arm is in the plan that many times too often, so the block is that much shorter.
        """
        budget = brief.observation.budget
        if brief.is_drawn:
            length, draws = self._owed(budget, limit)
            planner = self._planned(
                brief, brief.means(key, BestOf(draws, self.point.prices[1:])), key
            )
            length = jnp.round(length / jnp.where(planner.point.x > 0, draws, 1.0).max())
            limit = limit._replace(rounds=jnp.maximum(length, 1).astype(limit.rounds.dtype))
        else:
            planner = self._planned(brief, brief.means(key), key)
        pulls = planner.allot(budget, key, limit)
        return pulls, planner if self.unplayed is None else planner._replace(unplayed=pulls.sum())

    def after(self, pulls: ArrayLike) -> "Planner":
        return self if self.unplayed is None else self._replace(unplayed=self.unplayed - pulls)

    def prices(self, setting: Setting) -> Float[Array, " resources"]:
        return self.point.prices[1:]

    def report(self) -> dict[str, Array]:
        queries, writes, checking = self.work.accesses.value
        return {
            "lp_solves": self.work.solves,
            "lp_unconverged": self.work.unconverged,
            "matrix_queries": queries,
            "qram_writes": writes,
            "certificate_queries": checking,
        }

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

    def allot(
        self, budget: Budget, key: PRNGKeyArray, limit: Limit, allowed: ArrayLike = True
    ) -> Array:
        """The pulls of the longest block that `limit` allows, in the same proportions."""
        weights = self._weights(allowed)
        expected = self._expected_rounds(budget, allowed)
        by_arm = ratio(limit.pulls.astype(float) * weights.sum(), weights, jnp.inf).min()
        length = jnp.clip(
            jnp.minimum(by_arm, limit.batch * expected), 1, limit.rounds.astype(float)
        )
        return apportion(key, weights, length.astype(limit.rounds.dtype))

    def _expected_rounds(self, budget: Budget, allowed: ArrayLike = True) -> Float[Array, ""]:
        """Those that are left. Where time is slack, the run will end before the horizon."""
        return budget.rounds_left.astype(float) * jnp.minimum(self._weights(allowed).sum(), 1.0)

    def _weights(self, allowed: ArrayLike) -> Float[Array, " arms"]:
        shares = self.point.x
        return jnp.where(shares.sum() > 0, shares, jnp.asarray(allowed, float))

    def _planned(self, brief: Brief, means: Array, key: PRNGKeyArray) -> "Planner":
        program = with_time(means, brief.rate)
        solved = self.solve(brief.method, program, derive(key, 0), brief.changed)
        if brief.setting.break_even is None:
            return solved
        return solved._replace(point=solved.point._replace(x=_playable(program, solved.point.x)))

    def _owed(self, budget: Budget, limit: Limit) -> tuple[Float[Array, ""], Float[Array, " arms"]]:
        """The length of a usual block, and how many of each arm's own blocks would fit in it.

        With one draw for each block, an unlucky best arm would wait for ever longer blocks.
        """
        leading = jnp.round(shrinking(limit) * limit.pulls.max().astype(float))
        length = jnp.minimum(leading, limit.batch * self._expected_rounds(budget) + 1)
        length = jnp.clip(jnp.floor(length), 1, limit.rounds.astype(float))
        # An arm that was in the last plan needs only its share of the block.
        shares = jnp.where(self.point.x > 0, ratio(self.point.x, self.point.x.sum()), 1.0)
        # The end of a shot cuts most blocks short, and the lost rounds have had their draws.
        fresh = length if self.unplayed is None else length - self.unplayed.astype(float)
        return length, jnp.maximum(fresh * shares / limit.pulls.astype(float), 1.0)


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
