"""Algorithm 1, and its classical twin PrimalDualBwK."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.learners.abstract import Belief, Bounds, BoundsLearner, Intent
from qbwk_jax.learners.coherent_bounds import DoublingBounds
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.learners.messages import Observed
from qbwk_jax.numerics.arrays import Sum, first, one_hot, pick, vecmat
from qbwk_jax.numerics.randomness import categorical, random_argmax
from qbwk_jax.policies.options import (
    DEFAULT_BATCH,
    Estimator,
    IntervalPolicy,
    checked_batch,
    positive,
)
from qbwk_jax.policies.protocol import Action, Block, Limit, Setting


class State(NamedTuple):
    setting: Setting
    belief: Belief
    log_weights: Sum  # ln v of each resource, less that of time.


class PrimalDual(IntervalPolicy):
    """Play the best optimistic reward for its cost, with costs priced by multiplicative weights.

    With a quantum estimator this is Algorithm 1 of
    [Su et al. (2025)](https://arxiv.org/abs/2507.04438). With a classical one it is that of
    [Badanidiyuru, Kleinberg and Slivkins (2013)](https://arxiv.org/abs/1305.2545). The defaults
    are the theorem's.

    Args:
        estimator: of rewards; by default `Bernstein()`. Costs are always sampled.
        classical: the interval for whatever a quantum policy samples.
        failure: the rate at which each interval may miss; by default 1/T².
        width: a factor on the radius of every interval.
        growth: the ratio of one quantum estimate's queries to the last one's.
        step: a factor on the paper's ε = √(ln d / B).
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        learner: one of your own, in place of the estimators and their settings.

    Example:
        >>> papers_own = qb.PrimalDual(qb.CanonicalQAE(), classical=qb.Hoeffding())
        >>> twin = qb.PrimalDual(qb.Hoeffding())
    """

    step: Float[Array, ""]

    def __init__(
        self,
        estimator: Estimator | None = None,
        *,
        classical: ClassicalEstimator | None = None,
        failure: ArrayLike | None = None,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 2.0,
        step: ArrayLike = 1.0,
        batch: float | None = None,
        learner: BoundsLearner | None = None,
    ) -> None:
        self._configure(estimator, classical, failure, width, growth, learner)
        self.step, self.batch = positive("step", step), checked_batch(batch)

    @property
    def learner(self) -> BoundsLearner:
        return self._learner(DoublingBounds, vectors=None)

    def init(self, setting: Setting) -> State:
        return State(setting, self.learner.init(setting), Sum.zeros(setting.resources))  # v ← 1

    def select(self, state: State, key: PRNGKeyArray) -> tuple[Action, State]:
        return self.learner.action(state.belief, Intent(self._best_arm(state, key))), state

    def update(self, state: State, action: Action, feedback: Observed) -> State:
        belief = self.learner.update(state.belief, action, feedback)
        growth = jnp.asarray(feedback.pulls, float) * self._log_factor(state, action.arm)
        return State(state.setting, belief, state.log_weights.add(growth))

    def select_block(self, state: State, key: PRNGKeyArray, limit: Limit) -> tuple[Block, State]:
        arm, allowed = self._best_for_a_block(state, key, limit)
        room = _room(state.log_weights.value, self._log_factor(state, arm), limit.batch)
        most = jnp.minimum(limit.rounds, allowed)
        length = jnp.clip(room / self._epsilon(state.setting), 1, most.astype(float)).astype(
            most.dtype
        )
        pulls = jnp.where(one_hot(arm, state.setting.arms), length, 0)
        return self._block(state.belief, pulls, limit, Intent(arm)), state

    update_block = update

    def _epsilon(self, setting: Setting) -> Float[Array, ""]:
        budget = setting.budget_per_round.min(initial=1.0) * setting.horizon.astype(float)
        return self.step * jnp.sqrt(math.log(1 + setting.resources) / budget)

    def _best_arm(self, state: State, key: PRNGKeyArray) -> Int[Array, ""]:
        return random_argmax(key, self._scores(state))

    def _best_for_a_block(
        self, state: State, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """An arm, and the most pulls that it may get.

        Rounds share a tie evenly, and in float32 a negligible price breaks none. Below the default
        ρ, blocks do likewise. With blocks of its own length, the arm ahead would get further ahead.
        """
        scores, upper = self._scores(state), self.learner.bounds(state.belief).reward_upper
        arm, narrow = random_argmax(key, scores), scores.astype(jnp.float32)
        tied = (upper == pick(upper, arm)) & (narrow == pick(narrow, arm))
        tied = jnp.where(limit.batch < DEFAULT_BATCH, tied, one_hot(arm, scores.size))
        arm = categorical(key, tied.astype(float))
        return arm, jnp.where(tied, limit.pulls, limit.rounds).min()

    def _scores(self, state: State) -> Float[Array, " arms"]:
        bounds, unexplored = (
            self.learner.bounds(state.belief),
            self.learner.unexplored(state.belief),
        )
        scores = bang_per_buck(bounds, state.log_weights.value, state.setting)
        return jnp.where(unexplored, jnp.inf, scores)

    def _log_factor(self, state: State, arm: Int[Array, ""]) -> Float[Array, " resources"]:
        """ln (1 + ε)^{C^L} in v ← v (1 + ε)^{C^L}, less time's. Phase I leaves v at 1."""
        budget, epsilon = state.setting.budget_per_round, self._epsilon(state.setting)
        rate = budget.min(initial=1.0)  # b, to which every row is scaled.
        cost_lower = self.learner.bounds(state.belief).of(arm).cost_lower * (rate / budget)
        unexplored = pick(self.learner.unexplored(state.belief), arm)
        return jnp.where(unexplored, 0.0, jnp.log1p(epsilon) * (cost_lower - rate))


def bang_per_buck(
    bounds: Bounds, log_weights: Float[Array, " resources"], setting: Setting
) -> Float[Array, " arms"]:
    """r^U / (v · C^L) in Algorithm 1, up to a factor that all arms share."""
    top = log_weights.max(initial=0.0)  # Only ratios matter, and the raw weights overflow.
    time, weights = jnp.maximum(jnp.exp(-top), 1e-30), jnp.exp(log_weights - top)
    reward = (
        bounds.reward_upper
        if setting.break_even is None
        else bounds.reward_upper - setting.break_even
    )
    return reward / (time + vecmat(weights / setting.budget_per_round, bounds.cost_lower))


def _room(
    log_weights: Float[Array, " resources"],
    log_factors: Float[Array, " resources"],
    batch: Float[Array, ""],
) -> Float[Array, ""]:
    """How far a block may move any ln v: by ρ, or further if all but one weight are negligible."""
    log_weights, log_factors = (jnp.append(part, 0.0) for part in (log_weights, log_factors))
    leader = first(log_weights == log_weights.max())
    margin = log_weights.max() - log_weights + jnp.log(batch / 4)
    growing = log_factors > pick(log_factors, leader)
    allowed = jnp.where(growing, jnp.maximum(margin, 0), jnp.exp(jnp.minimum(margin, 40)))
    return jnp.maximum(jnp.where(one_hot(leader, margin.size), jnp.inf, allowed).min(), batch)
