"""What the rules share that solve an LP on the remaining budget in every round."""

import abc
from typing import NamedTuple

from jaxtyping import Array, PRNGKeyArray

from qbwk_jax.learners.abstract import Belief
from qbwk_jax.learners.messages import Observed
from qbwk_jax.policies.options import LearningPolicy
from qbwk_jax.policies.planner import Planner
from qbwk_jax.policies.protocol import Action, Block, Limit, Setting


class State(NamedTuple):
    belief: Belief
    planner: Planner


class ResolvingPolicy(LearningPolicy):
    @abc.abstractmethod
    def _plan(self, state: State, key: PRNGKeyArray) -> Planner:
        """Solve the LP for the next round."""

    def _plan_block(self, state: State, key: PRNGKeyArray, limit: Limit) -> tuple[Planner, Limit]:
        """Solve it for the next block, and say for how long the plan may be played."""
        return self._plan(state, key), limit

    def init(self, setting: Setting) -> State:
        return State(self.learner.init(setting), Planner.start(setting))

    def select(self, state: State, key: PRNGKeyArray) -> tuple[Action, State]:
        planner = self._plan(state, key)
        action = self.learner.action(state.belief, planner.intent(planner.draw(key)))
        return action, State(state.belief, planner)

    def select_block(self, state: State, key: PRNGKeyArray, limit: Limit) -> tuple[Block, State]:
        planner, limit = self._plan_block(state, key, limit)
        block = self._block(state.belief, planner.allot(key, limit), limit, planner.intent(0))
        return block, State(state.belief, planner.committed(block.pulls))

    def update(self, state: State, action: Action, feedback: Observed) -> State:
        belief = self.learner.update(state.belief, action, feedback)
        return State(belief, state.planner.observe(feedback))

    update_block = update

    def report(self, state: State) -> dict[str, Array]:
        return state.planner.report() | self.learner.report(state.belief)
