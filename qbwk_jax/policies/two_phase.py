"""Algorithm 2, and its classical twin (Li, Sun and Ye, 2021)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import as_float, one_hot, vecmat
from qbwk_jax.base.batching import any_lane
from qbwk_jax.base.errors import require_non_negative
from qbwk_jax.base.randomness import derive
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.policies.confidence import Bounds, Estimator, IntervalPolicy
from qbwk_jax.policies.identification import Findings, examine
from qbwk_jax.policies.intervals import ClassicalEstimator
from qbwk_jax.policies.ladder import Ladder, coherent_action, ladder
from qbwk_jax.policies.planner import Planner, checked_solver
from qbwk_jax.policies.protocol import Action, Circuits, Feedback, Setting, require_possible
from qbwk_jax.problems.analysis import equalised, least_singular_value, with_time
from qbwk_jax.problems.theorems import switch_thresholds
from qbwk_jax.quantum.estimator import QuantumEstimator

Scalar = Float[Array, ""]
OFTEN = 1.0001  # As a growth: each epoch is one pull longer than the last.


class _Clock(NamedTuple):
    """Where Phase I stands. All seeds share it, so an epoch's end is a true branch."""

    arm: Int[Array, ""]
    lap: Int[Array, ""]
    length: Int[Array, ""]  # N: this epoch's pulls of each arm.


class _State(NamedTuple):
    setting: Setting
    bounds: Bounds
    planner: Planner
    ladder: Ladder | None
    clock: _Clock
    findings: Findings
    exploring: Bool[Array, ""]
    thresholds: Float[Array, " 2"]  # θ and ε.
    explored: Int[Array, " arms"]
    tight_rounds: Int[Array, ""]  # Those played from the second residual LP.


class TwoPhase(IntervalPolicy):
    """Find the optimal arms and the binding resources, then spend the budget on those arms alone.

    With a quantum estimator this is Algorithm 2: Phase I estimates rewards and costs in coherent
    runs, and Phase II samples. It needs a non-degenerate LP; otherwise Phase I never ends.
    """

    solver: Solver
    theta: Scalar | None
    epsilon: Scalar | None
    vectors: str = eqx.field(static=True)

    def __init__(
        self,
        estimator: Estimator | None = None,
        solver: Solver | None = None,
        *,
        classical: ClassicalEstimator | None = None,
        failure: ArrayLike | None = None,
        width: ArrayLike = 1.0,
        growth: ArrayLike | None = None,
        vectors: str = "cheaper",
        theta: ArrayLike | None = None,
        epsilon: ArrayLike | None = None,
    ) -> None:
        """`estimator`, `classical`, `failure` and `width` are as in `PrimalDual`.

        Args:
            solver: for the LPs of both phases; by default the simplex.
            growth: the ratio of one epoch's length to the last one's. With a quantum estimator
                the default is 2. Samples need no long epochs, so with those it is 1.0001.
            vectors: `"coordinatewise"`, `"multivariate"`, or the `"cheaper"` of the two.
            theta: the width of the cost intervals below which the second residual LP is used.
            epsilon: how near the remaining budget rate must then be to the first one. Both
                default to the paper's formulas, at estimates of δ, σ and χ from Phase I.
        """
        if growth is None:
            growth = 2.0 if isinstance(estimator, QuantumEstimator) else OFTEN
        self._configure(estimator, classical, failure, width, growth)
        self.solver, self.vectors = checked_solver(solver), vectors
        for name, value in (("theta", theta), ("epsilon", epsilon)):
            require_non_negative(name, 0.0 if value is None else value)
        self.theta = None if theta is None else as_float(theta)
        self.epsilon = None if epsilon is None else as_float(epsilon)

    def circuits(self, setting: Setting) -> Circuits | None:
        return self._vector_circuits(setting, self.vectors)

    def init(self, setting: Setting) -> _State:
        circuits, zero = self.circuits(setting), jnp.int32(0)
        rungs = None if circuits is None else ladder(circuits, setting.resources, self.growth)
        length = jnp.ceil(-jnp.log(self._failure(setting))).astype(jnp.int32)
        if rungs is not None:
            length = jnp.maximum(length, (rungs.first + rungs.granule).max())
        found = jnp.zeros(setting.arms + 1 + setting.resources, bool)
        return _State(
            setting=setting,
            bounds=self._initial_bounds(setting),
            planner=Planner.start(setting),
            ladder=rungs,
            clock=_Clock(zero, zero, length),
            findings=Findings(found, jnp.ones(()), jnp.zeros(setting.arms)),
            exploring=jnp.array(True),
            thresholds=jnp.zeros(2),
            explored=jnp.zeros(setting.arms, jnp.int32),
            tight_rounds=zero,
        )

    def select(self, state: _State, key: PRNGKeyArray) -> tuple[Action, _State]:
        clock = state.clock
        ended = clock.lap == clock.length
        findings, work, exploring, thresholds = lax.cond(
            ended & any_lane(state.exploring),
            lambda: self._end_epoch(state, derive(key, 2)),
            lambda: (state.findings, state.planner.work, state.exploring, state.thresholds),
        )
        growth = self.growth if state.ladder is None else state.ladder.growth
        longer = jnp.ceil(clock.length.astype(float) * growth).clip(max=2.0**30).astype(jnp.int32)
        clock = _Clock(
            clock.arm, jnp.where(ended, 0, clock.lap), jnp.where(ended, longer, clock.length)
        )
        state = state._replace(
            findings=findings,
            exploring=exploring,
            thresholds=thresholds,
            clock=clock,
            planner=state.planner._replace(work=work),
        )
        planner, tight = self._solve_residual(state, derive(key, 0))
        arm = jnp.where(
            exploring, clock.arm, planner.draw(key, findings.found[: state.setting.arms])
        )
        state = state._replace(
            planner=planner, tight_rounds=state.tight_rounds + tight.astype(jnp.int32)
        )
        if state.ladder is None:
            return Action(arm), state
        # Once noise or a cap has stopped the intervals from shrinking, samples tell more.
        useful = clock.length.astype(float) < growth * state.ladder.longest.astype(float)
        return coherent_action(arm, jnp.where(exploring & useful, clock.length, 0)), state

    def update(self, state: _State, action: Action, feedback: Feedback) -> _State:
        require_possible(state.setting, action, feedback)
        arm, lap, length = state.clock
        wraps = arm + 1 == state.setting.arms
        return state._replace(
            bounds=self._tighten(state.bounds, state.setting, action, feedback),
            planner=state.planner.observe(feedback),
            clock=_Clock(jnp.where(wraps, 0, arm + 1), lap + wraps.astype(jnp.int32), length),
            explored=state.explored
            + (state.exploring & one_hot(arm, state.setting.arms)).astype(jnp.int32),
        )

    def report(self, state: _State) -> dict[str, Array]:
        arms = state.setting.arms
        return state.planner.report() | {
            "identified": ~state.exploring,
            "optimal_arms": state.findings.found[:arms],
            "binding": ~state.findings.found[arms:],
            "phase_one_pulls": state.explored,
            "second_lp_rounds": state.tight_rounds,
        }

    def _end_epoch(self, state: _State, key: PRNGKeyArray) -> tuple:
        arms, budget = state.setting.arms, state.setting.budget_per_round
        findings, work = examine(
            self.solver,
            state.bounds,
            budget,
            state.findings,
            state.planner.work,
            state.exploring,
            key,
        )
        optimal, binding = findings.found[:arms], ~findings.found[arms:]
        scaled = equalised(
            with_time((state.bounds.optimistic + state.bounds.pessimistic) / 2, budget)
        )
        sigma = least_singular_value(scaled.cost, binding, optimal)
        chi = jnp.where(optimal, findings.shares, 1.0).min()
        theta, epsilon = switch_thresholds(
            findings.margin, sigma, chi, scaled.budget[0], arms, binding.size
        )
        thresholds = jnp.stack(
            [
                theta if self.theta is None else self.theta,
                epsilon if self.epsilon is None else self.epsilon,
            ]
        )
        # The paper's loop runs while |I*| + |J'| ≤ d, which would never end.
        exploring = (findings.found.sum() < binding.size) | ~optimal.any()
        return findings, work, exploring, jnp.where(state.exploring, thresholds, state.thresholds)

    def _solve_residual(self, state: _State, key: PRNGKeyArray) -> tuple[Planner, Bool[Array, ""]]:
        """Solve the second residual LP where it applies and is feasible, and else the first.

        The second one's ≥ rows make the binding rows equalities. They are as many as the optimal
        arms, so it has at most one feasible point: the one that fills those rows. Maximising their
        fill is a packing LP, which any solver takes.
        """
        arms, bounds, (theta, epsilon) = state.setting.arms, state.bounds, state.thresholds
        optimal, binding = state.findings.found[:arms], ~state.findings.found[arms:]
        first = state.planner.program(bounds.optimistic)
        initial = jnp.concatenate([jnp.ones(1), state.setting.budget_per_round])
        scale = initial.min() / initial
        widths = (bounds.pessimistic - bounds.optimistic)[1:] * scale[1:, None]
        accurate = jnp.where(optimal, widths.max(axis=0, initial=0.0), 0.0).max() <= theta
        on_course = (
            jnp.where(binding, jnp.abs(first.budget - initial) * scale, 0.0).max() <= epsilon
        )
        fill = jnp.where(binding, 1 / first.budget, 0.0) / binding.sum().astype(float)
        filling = jnp.where(optimal, vecmat(fill, first.cost), 0.0)
        tolerance = 1e-5 + self.solver.tolerance(filling)

        def attempt(carry: tuple[Planner, Array, Array]) -> tuple[Planner, Array, Array]:
            planner, _, tight = carry
            reward = jnp.where(tight, filling, jnp.where(optimal, first.reward, 0.0))
            planner = planner.solve(self.solver, first._replace(reward=reward), key)
            infeasible = tight & ((filling * planner.point.x).sum() < 1 - tolerance)
            return planner, infeasible, tight & ~infeasible

        start = (state.planner, ~state.exploring, ~state.exploring & accurate & on_course)
        planner, _, tight = lax.while_loop(lambda carry: carry[1], attempt, start)
        return planner, tight
