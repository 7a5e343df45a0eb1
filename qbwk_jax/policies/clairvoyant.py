"""The policy that knows the means: the regret that no learning can remove."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError
from qbwk_jax.learners.abstract import Belief, Learner, Means
from qbwk_jax.learners.messages import Action, Limit, Observed
from qbwk_jax.learners.setting import Setting, with_losses
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.names import checked_solver
from qbwk_jax.numerics.arrays import pick
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.built_in import BuiltIn
from qbwk_jax.policies.options import checked_batch
from qbwk_jax.policies.planner import untied
from qbwk_jax.policies.rule import Budget, Observation
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.relaxation import barred, pooled_means
from qbwk_jax.problems.scales import scaled_means


class _NothingToLearn(Learner):
    def init(self, setting: Setting) -> Belief:
        return setting

    def update(self, belief: Belief, action: Action, feedback: Observed) -> Belief:
        return belief


class Clairvoyant(BuiltIn):
    """Re-solve the LP on the remaining budget, at means that are its own parameters.

    Args:
        problem: whose means it copies, averaged over any phases. Without one, it is handed those
            of the problem at hand.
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
        if problem is not None and problem.phased:
            self.means = pooled_means(problem, as_shown=True)
        self.solver, self.batch = checked_solver(solver), checked_batch(batch)
        self.own_learner = None
        self._remember(None)

    @property
    def learner(self) -> Learner:
        return _NothingToLearn()

    def _means(self, belief: Belief, context: Any, key: PRNGKeyArray, best: Any) -> Means:
        if context is None:
            return untied(jnp.asarray(self.means), derive(key, 1))
        return pick(self._table(belief.arms), context)

    def _allocator(self, setting: Setting) -> Any:
        shape = 1 + setting.resources, setting.arms * max(setting.contexts, 1)
        if self.means is None or self.means.shape != shape:
            raise InputError(
                "The clairvoyant policy needs this problem's means: use qb.Clairvoyant(problem)."
            )
        allocator = super()._allocator(setting)
        if setting.context_chances is None:
            return allocator
        table = with_losses(self._table(setting.arms), setting.break_even)
        table = barred(table, None if setting.available is None else setting.available.T)
        rate = Budget.start(setting).rate(setting)
        plan = self.solver.allocate(table, setting.context_chances, rate)
        return allocator.following(plan, setting, rate)

    def _columns_changed(self, setting: Setting) -> int:
        return 0

    def _table(self, arms: int) -> Float[Array, "coordinates arms contexts"]:
        means = jnp.asarray(self.means)
        return means.reshape(len(means), -1, arms).swapaxes(1, 2)

    def choose_block(
        self, state: Any, observation: Observation, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Any, Any]:
        """With nothing to learn, an arm's pulls may grow at any pace."""
        limit = limit._replace(pulls=jnp.full_like(limit.pulls, limit.rounds))
        return super().choose_block(state, observation, key, limit)
