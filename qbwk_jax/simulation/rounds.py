"""Round by round: draw an outcome, keep the accounts, and show the policy only its feedback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane
from qbwk_jax.numerics.loops import while_seldom_tested
from qbwk_jax.policies.protocol import Action
from qbwk_jax.simulation.truth import Accounts, Truth, round_keys


class LoopState(NamedTuple):
    step: Int[Array, ""]  # Rounds or blocks so far.
    state: Any
    accounts: Accounts
    info: dict[str, Array]
    last: Any = None  # For a trace: the last action, what it showed, and its context if it had one.


Unpaused = Callable[[LoopState], Bool[ArrayLike, ""]]


def recorded(action: Action, count_type: Any) -> Action:
    """In the same types whatever the policy gave."""
    runs = (jnp.asarray(run).astype(count_type) for run in action[1:3])
    return Action(jnp.asarray(action.arm).astype(jnp.int32), *runs)


def either(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.where(condition, new, old), chosen, otherwise)


def blank(shapes: Any) -> Any:
    return jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), shapes)


class Rounds(NamedTuple):
    """All seeds share the clock. Once a run has ended, its accounts absorb further rounds."""

    policy: Any  # With contexts, a `ContextualPolicy`.
    truth: Truth
    key: PRNGKeyArray

    def going(self, loop: LoopState, stop: Int[Array, ""]) -> Bool[Array, ""]:
        return (loop.step < stop) & any_lane(loop.accounts.live)

    def play(self, loop: LoopState, stop: Int[Array, ""], unpaused: Unpaused) -> LoopState:
        if loop.last is not None:  # A trace must pause at the very round.
            return lax.while_loop(
                lambda now: self.going(now, stop) & unpaused(now), self.play_round, loop
            )
        return while_seldom_tested(
            lambda now: any_lane(now.accounts.live) & unpaused(now),
            lambda now: now.step < stop,
            self.play_round,
            loop,
        )

    def nothing(self, accounts: Accounts) -> Any:
        """What stands for the last round before the first."""
        action = recorded(Action(jnp.int32(0)), accounts.pulls.dtype)
        context = (jnp.int32(0),) * bool(self.truth.contexts)
        played = jax.eval_shape(lambda: self.truth.play_round(accounts, action, self.key, *context))
        return action, blank(played[1]), *context

    def play_round(self, loop: LoopState) -> LoopState:
        return self.with_choice(loop)[0]

    def with_choice(self, loop: LoopState) -> tuple[LoopState, tuple[Any, ...]]:
        """A round, with the state that `select` gave, the context if any, and the action."""
        clock, state, before, info, last = loop
        choosing, drawing = round_keys(self.key, clock)
        context = (self.truth.context_at(self.key, clock),) if self.truth.contexts else ()
        action, chosen = self.policy.select(state, *context, choosing)
        accounts, feedback = self.truth.play_round(before, action, drawing, *context)
        state = self.policy.update(chosen, *context, action, feedback)
        info = either(before.live, self.policy.report(state), info)
        if last is not None:
            now = state, (recorded(action, accounts.pulls.dtype), feedback, *context)
            state, last = either(before.live, now, (loop.state, last))
        return LoopState(clock + 1, state, accounts, info, last), (chosen, *context, action)
