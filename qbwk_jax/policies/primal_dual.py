"""Algorithm 1, and its classical twin PrimalDualBwK."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base import features
from qbwk_jax.learners.abstract import Bounds, BoundsLearner, Intent
from qbwk_jax.learners.coherent_bounds import DoublingBounds
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.learners.messages import Action, Limit, Observed
from qbwk_jax.learners.setting import Setting, with_losses
from qbwk_jax.numerics.arrays import first, one_hot, pick, vecmat
from qbwk_jax.numerics.multiplicative_weights import MultiplicativeWeights
from qbwk_jax.numerics.randomness import categorical, random_argmax
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.built_in import State
from qbwk_jax.policies.options import Estimator, IntervalPolicy, checked_batch, positive
from qbwk_jax.policies.rule import Observation
from qbwk_jax.policies.weights import Weights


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
        memory: in rounds. What it saw so long ago counts for about 1/e.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        learner: one of your own, in place of the estimators and their settings.

    Examples:
        >>> papers_own = qb.PrimalDual(qb.CanonicalQAE(), classical=qb.Hoeffding())
        >>> twin = qb.PrimalDual(qb.Hoeffding())
    """

    step: Float[Array, ""]
    _kind: ClassVar[tuple[str, ...]] = (features.PRIMAL_DUAL,)

    def __init__(
        self,
        estimator: Estimator | None = None,
        *,
        classical: ClassicalEstimator | None = None,
        failure: ArrayLike | None = None,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 2.0,
        step: ArrayLike = 1.0,
        memory: ArrayLike | None = None,
        batch: float | None = None,
        learner: BoundsLearner | None = None,
    ) -> None:
        self._configure(estimator, classical, failure, width, growth, learner)
        self.step, self.batch = positive("step", step), checked_batch(batch)
        self._remember(memory)

    @property
    def learner(self) -> BoundsLearner:
        return self._learner(DoublingBounds, vectors=None)

    def _method(self, setting: Setting) -> MultiplicativeWeights:
        budget = setting.budget_per_round.min(initial=1.0) * setting.horizon.astype(float)
        return MultiplicativeWeights(self.step * jnp.sqrt(math.log(1 + setting.resources) / budget))

    def _allocator(self, setting: Setting) -> Weights:
        ones = self._method(setting).init(setting.resources)  # v ← 1
        if not (setting.may_pass and setting.in_blocks):
            return Weights(ones)
        return Weights(ones, jnp.zeros(setting.resources), jnp.zeros(2, jnp.int32))

    def choose_round(
        self, state: State, observation: Observation, key: PRNGKeyArray
    ) -> tuple[Action, State]:
        if state.setting.may_pass:  # A round may pass, so `Weights` chooses by profit.
            return super().choose_round(state, observation, key)
        state = self._aged(state, observation)
        arm = random_argmax(key, self._scores(state))
        return self.learner.action(state.belief, Intent(arm)), state

    def _scores(self, state: State) -> Float[Array, " arms"]:
        """Phase I plays each arm until it has a first estimate."""
        bounds, weights = self.learner.bounds(state.belief), state.allocator.log_weights.value
        scores = bang_per_buck(bounds, weights, state.setting)
        return jnp.where(self.learner.unexplored(state.belief), jnp.inf, scores)

    def learn_round(self, state: State, context: Any, action: Action, feedback: Observed) -> State:
        learnt = super().learn_round(state, context, action, feedback)  # Update r^U and C^L.
        if state.setting.may_pass:
            return learnt
        method, gains = self._method(state.setting), self._gains(state, action.arm)
        first_phase = pick(self.learner.unexplored(state.belief), action.arm)  # It leaves v at 1.
        rounds = jnp.where(first_phase, 0, feedback.pulls)
        weights = method.update(state.allocator.log_weights, gains, rounds=rounds)
        return learnt._replace(allocator=Weights(weights))

    def _gains(self, state: State, arm: Int[Array, ""]) -> Float[Array, " resources"]:
        """C^L in v ← v (1 + ε)^{C^L}, less time's."""
        budget = state.setting.budget_per_round
        rate = budget.min(initial=1.0)  # b, to which every row is scaled.
        return self.learner.bounds(state.belief).of(arm).cost_lower * (rate / budget) - rate

    def choose_block(
        self, state: State, observation: Observation, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Any, State]:
        """The best arm, for as long as the weights hardly move."""
        if state.setting.may_pass:
            return super().choose_block(state, observation, key, limit)
        state = self._aged(state, observation)
        upper, limit = self.learner.bounds(state.belief).reward_upper, self._recalled(state, limit)
        arm, most = _among_ties(self._scores(state), upper, key, limit)
        epsilon, log_weights = self._method(state.setting).step, state.allocator.log_weights.value
        first_phase = pick(self.learner.unexplored(state.belief), arm)
        factors = jnp.where(first_phase, 0.0, jnp.log1p(epsilon) * self._gains(state, arm))
        room = _room(log_weights, factors, limit.batch)
        length = jnp.clip(room / epsilon, 1, most.astype(float)).astype(most.dtype)
        pulls = jnp.where(one_hot(arm, state.setting.arms), length, 0)
        return self._with_queries(state, pulls, limit, Intent(arm)), state


def bang_per_buck(
    bounds: Bounds, log_weights: Float[Array, " resources"], setting: Setting
) -> Float[Array, " arms"]:
    """r^U / (v · C^L) in Algorithm 1, up to a factor that all arms share."""
    top = log_weights.max(initial=0.0)  # Only ratios matter, and the raw weights overflow.
    time, weights = jnp.maximum(jnp.exp(-top), 1e-30), jnp.exp(log_weights - top)
    reward = with_losses(bounds.optimistic, setting.break_even)[0]
    return reward / (time + vecmat(weights / setting.budget_per_round, bounds.cost_lower))


def _among_ties(
    scores: Float[Array, " arms"], upper: Float[Array, " arms"], key: PRNGKeyArray, limit: Limit
) -> tuple[Int[Array, ""], Int[Array, ""]]:
    """An arm for a block, and the most pulls that it may get.

    Rounds share a tie evenly, and in float32 a negligible price breaks none. Below the default ρ,
    blocks do likewise. With blocks of its own length, the arm ahead would get further ahead.
    """
    arm, narrow = random_argmax(key, scores), scores.astype(jnp.float32)
    tied = (upper == pick(upper, arm)) & (narrow == pick(narrow, arm))
    tied = jnp.where(limit.batch < DEFAULT_BATCH, tied, one_hot(arm, scores.size))
    most = jnp.minimum(jnp.where(tied, limit.pulls, limit.rounds).min(), limit.rounds)
    return categorical(key, tied.astype(float)), most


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
