"""The policy that knows the means: the regret that no learning can remove."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError
from qbwk_jax.learners.messages import Observed
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.options import BatchablePolicy, checked_batch, checked_solver
from qbwk_jax.policies.planner import Planner, untied
from qbwk_jax.policies.protocol import Action, Block, Limit, Setting
from qbwk_jax.problems.problem import Problem, scaled_means


class Clairvoyant(BatchablePolicy):
    """Re-solve the LP on the remaining budget, at means that are its own parameters.

    Args:
        problem: whose means it copies. Without one, it is handed those of the problem at hand.
        solver: for each round's LP; by default the simplex.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
    """

    means: Float[Array, "coordinates arms"] | None
    solver: Solver

    def __init__(
        self,
        problem: Problem | None = None,
        solver: Solver | None = None,
        *,
        batch: float | None = None,
    ) -> None:
        self.means = None if problem is None else scaled_means(problem)
        self.solver, self.batch = checked_solver(solver), checked_batch(batch)

    def init(self, setting: Setting) -> Planner:
        if self.means is None or self.means.shape != (1 + setting.resources, setting.arms):
            raise InputError(
                "The clairvoyant policy needs this problem's means: use qb.Clairvoyant(problem)."
            )
        return Planner.start(setting)

    def select(self, state: Planner, key: PRNGKeyArray) -> tuple[Action, Planner]:
        state = self._plan(state, key)
        return Action(state.draw(key)), state

    def select_block(
        self, state: Planner, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Block, Planner]:
        state, any_growth = self._plan(state, key), jnp.full_like(limit.pulls, limit.rounds)
        return Block(state.allot(key, limit._replace(pulls=any_growth))), state

    def update(self, state: Planner, action: Action, feedback: Observed) -> Planner:
        return state.observe(feedback)

    update_block = update

    def _plan(self, state: Planner, key: PRNGKeyArray) -> Planner:
        means = untied(jnp.asarray(self.means), derive(key, 1))
        return state.plan(self.solver, means, key, changed=0)

    def report(self, state: Planner) -> dict[str, Array]:
        return state.report()
