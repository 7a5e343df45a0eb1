"""Round by round: draw an outcome, keep the accounts, and show the policy only its feedback."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane
from qbwk_jax.numerics.arrays import pick
from qbwk_jax.numerics.loops import while_seldom_tested
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.protocol import Action, Feedback, Policy
from qbwk_jax.simulation.environment import Accounts, Environment


class LoopState(NamedTuple):
    step: Int[Array, ""]  # Rounds or blocks so far.
    state: Any
    accounts: Accounts
    info: dict[str, Array]


Unpaused = Callable[[LoopState], Bool[ArrayLike, ""]]


class Rounds(NamedTuple):
    """All seeds share the clock. Once a run has ended, its accounts absorb further rounds."""

    policy: Policy
    environment: Environment
    key: PRNGKeyArray

    def going(self, loop: LoopState, stop: Int[Array, ""]) -> Bool[Array, ""]:
        return (loop.step < stop) & any_lane(loop.accounts.live)

    def play(self, loop: LoopState, stop: Int[Array, ""], unpaused: Unpaused) -> LoopState:
        return while_seldom_tested(
            lambda now: any_lane(now.accounts.live) & unpaused(now),
            lambda now: now.step < stop,
            self._play_round,
            loop,
        )

    def _play_round(self, loop: LoopState) -> LoopState:
        clock, state, before, info = loop
        action, state = self.policy.select(state, derive(self.key, clock, 0))
        accounts, feedback = self._pull(before, action, derive(self.key, clock, 1))
        state = self.policy.update(state, action, feedback)
        info = jax.tree.map(
            lambda new, old: jnp.where(before.live, new, old), self.policy.report(state), info
        )
        return LoopState(clock + 1, state, accounts, info)

    def _pull(
        self, accounts: Accounts, action: Action, key: PRNGKeyArray
    ) -> tuple[Accounts, Feedback]:
        environment, outcomes = self.environment, self.environment.problem.outcomes
        accounts, pull = environment.admit(accounts, action)
        draw = outcomes.draw(pull.arm, key)
        values = jnp.where(pull.averaged, pick(environment.means, pull.arm), draw.values)
        if accounts.score is not None:
            seen = accounts.live & ~pull.averaged
            score = outcomes.add_score(accounts.score, pull.arm, draw, seen)
            accounts = accounts._replace(score=score)
        accounts = environment.book(accounts, pull, 1, values)
        accounts, estimate = environment.pay_runs(accounts, pull, 1)
        shown = jnp.where(pull.coherent, 0.0, environment.shown(values))
        return accounts, Feedback(shown[0], shown[1:], environment.left(accounts), estimate)
