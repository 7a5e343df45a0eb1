"""The optimistic LP on the remaining budget (Agrawal and Devanur, 2014, with re-solving)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from qbwk_jax.base.arrays import pick, put
from qbwk_jax.base.randomness import derive
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.policies.confidence import Bounds, Estimator, IntervalPolicy
from qbwk_jax.policies.intervals import ClassicalEstimator
from qbwk_jax.policies.ladder import Ladder, by_oracle, coherent_action, finished, ladder
from qbwk_jax.policies.planner import Planner, checked_solver, untied
from qbwk_jax.policies.protocol import Action, Circuits, Feedback, Setting, require_possible

_RETIRED = -1  # In place of a length: longer runs would tell no more, so sample for good.


class _State(NamedTuple):
    setting: Setting
    bounds: Bounds
    planner: Planner
    ladder: Ladder | None
    runs: Int[Array, "oracles arms"] | None


class UCB(IntervalPolicy):
    """Solve the LP at the optimistic bounds in every round, and draw an arm from its solution.

    With a quantum estimator, each oracle of each arm is sampled until a coherent run promises the
    narrower interval, and is then estimated in growing runs. That goes beyond the paper, and has
    no proof. The arguments are those of `PrimalDual` and `TwoPhase`.
    """

    solver: Solver
    vectors: str = eqx.field(static=True)

    def __init__(
        self,
        estimator: Estimator | None = None,
        solver: Solver | None = None,
        *,
        classical: ClassicalEstimator | None = None,
        failure: ArrayLike | None = None,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 2.0,
        vectors: str = "cheaper",
    ) -> None:
        self._configure(estimator, classical, failure, width, growth)
        self.solver, self.vectors = checked_solver(solver), vectors

    def circuits(self, setting: Setting) -> Circuits | None:
        return self._vector_circuits(setting, self.vectors)

    def init(self, setting: Setting) -> _State:
        circuits = self.circuits(setting)
        rungs = None if circuits is None else ladder(circuits, setting.resources, self.growth)
        runs = None if rungs is None else jnp.zeros((rungs.first.size, setting.arms), jnp.int32)
        return _State(setting, self._initial_bounds(setting), Planner.start(setting), rungs, runs)

    def select(self, state: _State, key: PRNGKeyArray) -> tuple[Action, _State]:
        arm, planner = state.planner.choose(
            self.solver, untied(state.bounds.optimistic, derive(key, 1)), key
        )
        action = Action(arm) if state.runs is None else coherent_action(arm, pick(state.runs, arm))
        return action, state._replace(planner=planner)

    def update(self, state: _State, action: Action, feedback: Feedback) -> _State:
        require_possible(state.setting, action, feedback)
        runs = state.runs
        if state.ladder is not None and runs is not None and feedback.estimate is not None:
            run = pick(runs, action.arm)
            following = jnp.where(run < state.ladder.longest, state.ladder.after(run), _RETIRED)
            run = jnp.where(finished(feedback.estimate.queries, run.size), following, run)
            runs = put(
                runs,
                action.arm,
                jnp.where(run == 0, self._first_run(state, state.ladder, action.arm), run),
            )
        bounds = self._tighten(state.bounds, state.setting, action, feedback)
        return state._replace(bounds=bounds, planner=state.planner.observe(feedback), runs=runs)

    def report(self, state: _State) -> dict[str, Array]:
        return state.planner.report()

    def _first_run(
        self, state: _State, rungs: Ladder, arm: Int[Array, ""]
    ) -> Int[Array, " oracles"]:
        """A run about as long as the samples so far, if it beats as many samples again; else 0."""
        tally, oracles = state.bounds.tally.of(arm), rungs.first.size
        length = rungs.near(tally.samples[:oracles])
        per_coordinate = jnp.minimum(jnp.arange(tally.samples.size), oracles - 1)
        count = (tally.samples + jnp.maximum(length[per_coordinate], 1)).astype(float)
        below, above = self.classical.radii(
            count, tally.mean, tally.variance, self._failure(state.setting)
        )
        angle = (rungs.constant / jnp.maximum(length, 1).astype(float))[per_coordinate]
        coherent = angle * (4 * jnp.sqrt(jnp.maximum(tally.mean * (1 - tally.mean), 0)) + angle)
        pays = by_oracle(below + above - coherent, oracles) > 0
        return jnp.where(pays & (tally.samples[:oracles] >= rungs.first), length, 0)
