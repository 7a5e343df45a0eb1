"""Round by round: draw an outcome, keep the accounts, and show the policy only its feedback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane, while_on_own_clocks
from qbwk_jax.learners.messages import Action
from qbwk_jax.numerics.arrays import either
from qbwk_jax.policies.rule import Rule
from qbwk_jax.simulation.accounts import Accounts
from qbwk_jax.simulation.delays import Pending
from qbwk_jax.simulation.sets import play_round
from qbwk_jax.simulation.world import World, round_keys


class LoopState(NamedTuple):
    step: Int[Array, ""]  # Rounds or blocks so far.
    state: Any
    accounts: Accounts
    info: dict[str, Array]
    last: Any = None  # For a trace: the last action, what it showed, and its context.
    pending: Pending | None = None


Unpaused = Callable[[LoopState], Bool[ArrayLike, ""]]


def recorded(action: Action, count_type: Any) -> Action:
    """In the same types whatever the policy gave."""
    runs = (jnp.asarray(run).astype(count_type) for run in action[1:3])
    return Action(jnp.asarray(action.arm).astype(jnp.int32), *runs)


def blank(shapes: Any) -> Any:
    return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)


class Rounds(NamedTuple):
    """Seeds may share the clock. So once a run has ended, its accounts absorb further rounds."""

    rule: Rule
    world: World
    key: PRNGKeyArray

    def going(self, loop: LoopState, stop: Int[Array, ""]) -> Bool[Array, ""]:
        return (loop.step < stop) & loop.accounts.live

    def play(self, loop: LoopState, stop: Int[Array, ""], unpaused: Unpaused) -> LoopState:
        def going(now: LoopState) -> Bool[Array, ""]:
            return self.going(now, stop) & unpaused(now)

        if loop.last is not None:  # A trace pauses too often for a seed to get ahead.
            return lax.while_loop(lambda now: any_lane(going(now)), self.play_round, loop)
        return while_on_own_clocks(going, self.play_round, loop)

    def shown(self, accounts: Accounts, action: Action, context: Any) -> Any:
        return play_round(self.world, accounts, action, self.key, context)[1]

    def play_round(self, loop: LoopState) -> LoopState:
        return self.with_choice(loop)[0]

    def with_choice(self, loop: LoopState) -> tuple[LoopState, tuple[Any, ...]]:
        """A round, with the state after its choice, the context that was seen, and the action."""
        clock, state, before, info, last, pending = loop
        choosing, drawing = round_keys(self.key, clock)
        context = self.world.context_at(self.key, clock)
        observation = self.world.observed(before, clock, context)
        action, chosen = self.rule.choose_round(state, observation, choosing)
        choice = chosen, observation.context, action
        action = self.world.as_played(before, action)
        accounts, feedback = play_round(self.world, before, action, drawing, context)
        news: tuple[Any, Any, Any] = observation.context, action, feedback
        if pending is not None:
            pending, late = pending.exchanged(self.world, clock, action, news[0], feedback)
            news = late.context, late.action, late
        state = self.rule.learn_when_due(chosen, *news)
        info = either(before.live, self.rule.report(state), info)
        if last is not None:
            now = state, (recorded(action, accounts.pulls.dtype), feedback, context)
            state, last = either(before.live, now, (loop.state, last))
        return LoopState(clock + 1, state, accounts, info, last, pending), choice
