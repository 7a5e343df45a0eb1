"""Late feedback. It delays what is learnt, but neither the clock nor the budget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, concrete, whole_number
from qbwk_jax.learners.messages import Action, Feedback, LateFeedback
from qbwk_jax.numerics.arrays import overwrite, pick
from qbwk_jax.policies.door import features_of_policy, memory_of
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.simulation.accounts import Accounts
from qbwk_jax.simulation.sets import play_round
from qbwk_jax.simulation.world import World


def checked_delay(delay: Any, policy: BasePolicy | None) -> int:
    if concrete(delay) is None:
        raise InputError("delay sets the length of a queue, so it cannot be traced.")
    if delay := whole_number("delay", delay, 0, limits.DELAY):
        features.require_together(features.DELAY, *features_of_policy(policy))
        if (memory := memory_of(policy)) is not None:
            memory.require_longer_than(delay)
    return delay


def any_key() -> PRNGKeyArray:
    """For a call of which only the shapes are wanted."""
    return jax.random.key(0, impl="threefry2x32")


class Pending(NamedTuple):
    """The last rounds, in a ring along the last axis."""

    action: Any
    context: Any
    reward: Any
    cost: Any
    estimate: Any

    @staticmethod
    def start(world: World, accounts: Accounts, action: Any, delay: int) -> "Pending":
        """`action` has the shapes of those to come."""

        def one_round(action: Action) -> Pending:
            key, context = any_key(), world.any_context
            feedback = play_round(world.keyed(key), accounts, action, key, context)[1]
            return Pending._of(action, None if world.blind else context, feedback)

        shapes = jax.eval_shape(one_round, action)
        return jax.tree.map(lambda part: jnp.zeros((*part.shape, delay), part.dtype), shapes)

    @staticmethod
    def _of(action: Action, context: Any, feedback: Feedback) -> "Pending":
        return Pending(action, context, feedback.reward, feedback.cost, feedback.estimate)

    def exchanged(
        self, world: World, clock: Int[Array, ""], action: Action, context: Any, feedback: Feedback
    ) -> tuple["Pending", LateFeedback]:
        """Takes this round's feedback in, and gives that which is due."""
        delay = self.reward.shape[-1]
        place, then = (clock % delay).astype(jnp.int32), clock - delay
        due, arrived = jax.tree.map(lambda part: pick(part, place), self), then >= 0
        if world.lifetime is not None:
            arrived &= then // world.lifetime == clock // world.lifetime
        action = type(self.action)._make(action[: len(self.action)])
        now = Pending._of(action, context, feedback)
        pending = jax.tree.map(lambda ring, part: overwrite(ring, place, part), self, now)
        shown = due.reward, due.cost, feedback.budget_left, due.estimate
        return pending, LateFeedback(*shown, due.action, due.context, arrived)
