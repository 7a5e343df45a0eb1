"""The one round, as the engine plays it: a rule observes, chooses an action, and learns.

Without contexts, or where a policy does not see them, the context is None.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.learners.messages import Action, Limit, Observed
from qbwk_jax.learners.setting import Setting
from qbwk_jax.policies.protocol import BasePolicy, Context

# What an empty budget counts as, so that the arms are still ranked by what they would use.
_LEAST_BUDGET = 1e-3


class Budget(NamedTuple):
    """What may still be spent: of time, and of each resource."""

    rounds_left: Int[Array, ""]
    left: Float[Array, " resources"]

    @staticmethod
    def start(setting: Setting) -> "Budget":
        return Budget(setting.horizon, setting.budget_per_round * setting.horizon.astype(float))

    def after(self, rounds: ArrayLike, left: ArrayLike) -> "Budget":
        return Budget(self.rounds_left - rounds, jnp.asarray(left, float))

    def rate(self, setting: Setting) -> Float[Array, " resources"]:
        """What may be spent in a round, so that it lasts."""
        left = jnp.maximum(self.left, jnp.minimum(_LEAST_BUDGET, setting.budget_per_round / 10))
        return left / jnp.maximum(self.rounds_left, 1).astype(float)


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
