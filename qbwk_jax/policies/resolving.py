"""What the rules share that solve an LP on the remaining budget in every round."""

from typing import NamedTuple

from jaxtyping import Array

from qbwk_jax.learners.abstract import Belief
from qbwk_jax.policies.options import LearningPolicy
from qbwk_jax.policies.planner import Planner
from qbwk_jax.policies.protocol import Action, Feedback, Setting


class State(NamedTuple):
    belief: Belief
    planner: Planner


class ResolvingPolicy(LearningPolicy):
    def init(self, setting: Setting) -> State:
        return State(self.learner.init(setting), Planner.start(setting))

    def update(self, state: State, action: Action, feedback: Feedback) -> State:
        belief = self.learner.update(state.belief, action, feedback)
        return State(belief, state.planner.observe(feedback))

    def report(self, state: State) -> dict[str, Array]:
        return state.planner.report()
