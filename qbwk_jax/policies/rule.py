"""The one round, as the engine plays it: a rule observes, chooses an action, and learns.

Without contexts, or where a policy does not see them, the context is None.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.messages import Action, Feedback, LateFeedback, Limit, Observed
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import either
from qbwk_jax.policies.protocol import BasePolicy, Context
from qbwk_jax.problems.kinds import AVERAGE, REFILL, among

# What an empty budget counts as, so that the arms are still ranked by what they would use.
_LEAST_BUDGET = 1e-3
_RESERVE = 0.25


class Budget(NamedTuple):
    """What may still be spent: of time, and of each resource."""

    rounds_left: Int[Array, ""]
    left: Float[Array, " resources"]

    @staticmethod
    def start(setting: Setting) -> "Budget":
        rounds = setting.horizon.astype(float)
        if (refills := among(setting.limits, REFILL)).any():
            rounds = jnp.where(refills, 1.0, rounds)
        return Budget(setting.horizon, setting.budget_per_round * rounds)

    def after(self, rounds: ArrayLike, left: ArrayLike) -> "Budget":
        return Budget(self.rounds_left - rounds, jnp.asarray(left, float))

    def rate(self, setting: Setting) -> Float[Array, " resources"]:
        """What may be spent in a round, so that it lasts."""
        left = jnp.maximum(self.left, jnp.minimum(_LEAST_BUDGET, setting.budget_per_round / 10))
        rounds = jnp.maximum(self.rounds_left, 1).astype(float)
        if setting.limits is None:
            return left / rounds
        rate = jnp.where(
            among(setting.limits, AVERAGE), jnp.clip(self.left / rounds, -1, 2), left / rounds
        )
        return jnp.where(among(setting.limits, REFILL), self._refilling(setting), rate)

    def _refilling(self, setting: Setting) -> Float[Array, " resources"]:
        """What arrives, and a share of the stock beyond a reserve. The horizon plays no part.

        An empty stock withholds arms, and a full one is wasted at the end. So the reserve grows
        slowly, as t^¼, and stays a few standard deviations of the stock above one pull.
        """
        arriving = jnp.maximum(setting.budget_per_round, 1e-30)
        played = (setting.horizon - self.rounds_left).astype(float)
        patience = (jnp.sqrt(played * arriving) + 1) / arriving
        reserve = 1 + _RESERVE * jnp.sqrt(arriving * patience * jnp.log1p(played * arriving))
        return jnp.maximum(arriving + (self.left - reserve) / patience, arriving / 2)


class Backlog(NamedTuple):
    """In a user's own loop, the rounds that were chosen and have had no feedback."""

    rounds: Int[Array, ""]
    overlapped: Bool[Array, ""]  # The last was chosen before an earlier one had its feedback.

    @staticmethod
    def start(setting: Setting) -> "Backlog":
        return Backlog(0 * setting.horizon, jnp.zeros((), bool))

    def joined(self, rounds: ArrayLike) -> "Backlog":
        return Backlog(self.rounds + jnp.asarray(rounds, self.rounds.dtype), self.rounds > 0)

    def answered(self, rounds: ArrayLike) -> "Backlog":
        return self._replace(rounds=jnp.maximum(self.rounds - rounds, 0).astype(self.rounds.dtype))

    def left(
        self, setting: Setting, budget: Budget, shown: ArrayLike
    ) -> Float[Array, " resources"]:
        """Feedback that is out of order may show a budget that is gone."""
        shown, falls = jnp.asarray(shown, float), ~among(setting.limits, REFILL, AVERAGE)
        return jnp.where(self.overlapped & falls, jnp.minimum(shown, budget.left), shown)


class Observation(NamedTuple):
    budget: Budget
    context: Context | None = None  # A block has many.


class Rule(BasePolicy):
    """Its state holds no clock and no budget, so learning is apart from the passing of time."""

    @abc.abstractmethod
    def opening_state(self, setting: Setting) -> Any: ...

    @abc.abstractmethod
    def choose_round(
        self, state: Any, observation: Observation, key: PRNGKeyArray
    ) -> tuple[Action, Any]: ...

    @abc.abstractmethod
    def choose_block(
        self, state: Any, observation: Observation, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Any, Any]:
        """A `Block` of pulls or, since contexts arrive by chance, the `Shares` of their rounds."""

    @abc.abstractmethod
    def choose_query(self, state: Any, context: Any, arm: Int[Array, ""], limit: Limit) -> Action:
        """For the pulls that a pair has got from the shares."""

    @abc.abstractmethod
    def learn_round(self, state: Any, context: Any, action: Action, feedback: Observed) -> Any: ...

    def learn_block(self, state: Any, context: Any, action: Action, totals: Observed) -> Any:
        return self.learn_round(state, context, action, totals)

    def learn_when_due(self, state: Any, context: Any, action: Action, feedback: Any) -> Any:
        """Late feedback says itself which round it is for."""
        if not isinstance(feedback, LateFeedback):
            return self.learn_round(state, context, action, feedback)
        learnt = self.learn_round(state, feedback.context, feedback.action, Feedback(*feedback[:4]))
        return either(feedback.arrived, learnt, state)
