"""The policy that knows the means: the regret that no learning can remove."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError
from qbwk_jax.base.randomness import derive
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.policies.options import checked_solver
from qbwk_jax.policies.planner import Planner, untied
from qbwk_jax.policies.protocol import Action, Feedback, Policy, Setting
from qbwk_jax.problems.problem import Problem, units


class Clairvoyant(Policy):
    """Re-solve the LP on the remaining budget, at means that are its own parameters.

    Args:
        problem: whose means it copies. Without one, it is handed those of the problem at hand.
        solver: for each round's LP; by default the simplex.
    """

    means: Float[Array, "coordinates arms"] | None
    solver: Solver

    def __init__(self, problem: Problem | None = None, solver: Solver | None = None) -> None:
        self.means = None if problem is None else problem.outcomes.means() / units(problem)[:, None]
        self.solver = checked_solver(solver)

    def init(self, setting: Setting) -> Planner:
        if self.means is None or self.means.shape != (1 + setting.resources, setting.arms):
            raise InputError(
                "The clairvoyant policy needs this problem's means: use qb.Clairvoyant(problem)."
            )
        return Planner.start(setting)

    def select(self, state: Planner, key: PRNGKeyArray) -> tuple[Action, Planner]:
        arm, state = state.choose(
            self.solver, untied(jnp.asarray(self.means), derive(key, 1)), key, changed=0
        )
        return Action(arm), state

    def update(self, state: Planner, action: Action, feedback: Feedback) -> Planner:
        return state.observe(feedback)

    def report(self, state: Planner) -> dict[str, Array]:
        return state.report()
