"""Algorithm 2, and its classical twin."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane
from qbwk_jax.base import features
from qbwk_jax.base.errors import require_non_negative
from qbwk_jax.learners.abstract import Belief, Bounds, BoundsLearner, Intent
from qbwk_jax.learners.coherent_bounds import EpochBounds
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.learners.messages import Action, Block, Limit, Observed
from qbwk_jax.learners.setting import Setting, with_losses
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.names import checked_solver
from qbwk_jax.numerics.arrays import as_float, one_hot
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.identification import Findings, examine
from qbwk_jax.policies.options import Estimator, IntervalPolicy, checked_batch
from qbwk_jax.policies.planner import Planner, Work
from qbwk_jax.policies.residual import Thresholds, second_lp_applies, solve_residual
from qbwk_jax.policies.rule import Budget, Observation
from qbwk_jax.problems.analysis import equalised, least_singular_value
from qbwk_jax.problems.relaxation import with_time
from qbwk_jax.problems.theorems import switch_thresholds

Scalar = Float[Array, ""]


class Clock(NamedTuple):
    """Where Phase I stands. Round by round, all seeds share it."""

    arm: Int[Array, ""]
    lap: Int[Array, ""]
    length: Int[Array, ""]  # N: this epoch's pulls of each arm.


class State(NamedTuple):
    setting: Setting
    belief: Belief
    allocator: Planner
    clock: Clock
    findings: Findings
    thresholds: Thresholds
    phase_one_pulls: Int[Array, " arms"]
    second_lp_rounds: Int[Array, ""]
    budget: Any = None
    awaited: Any = None


class TwoPhase(IntervalPolicy):
    """Find the optimal arms and the binding resources, then spend the budget on those arms alone.

    With a quantum estimator this is Algorithm 2 of
    [Su et al. (2025)](https://arxiv.org/abs/2507.04438). With a classical one it is that of
    [Li, Sun and Ye (2021)](https://arxiv.org/abs/2102.06385). It needs a non-degenerate LP;
    otherwise Phase I never ends.

    Args:
        estimator: for Phase I; by default `Bernstein()`. Phase II always samples.
        solver: for the LPs of both phases; by default the simplex.
        classical: the interval for whatever a quantum policy samples.
        failure: the rate at which each interval may miss; by default 1/T².
        width: a factor on the radius of every interval.
        growth: the ratio of one epoch's length to the last one's. With a quantum estimator the
            default is 2. Samples need no long epochs, so with those it is 1.0001.
        vectors: for costs: `"coordinatewise"`, `"multivariate"`, or the `"cheaper"` of the two.
            `"multivariate-formula"` charges the second by a formula.
        theta: the width of the cost intervals below which the second residual LP is used.
        epsilon: how near the remaining budget rate must then be to the first one. Both default
            to the paper's formulas, at estimates of δ, σ and χ from Phase I.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        learner: one of your own, in place of the estimators and their settings.

    Examples:
        >>> inexact = qb.TwoPhase(qb.TaperedQAE(), qb.lp.MirrorDescent(eps=1e-3))
    """

    solver: Solver
    theta: Scalar | None
    epsilon: Scalar | None
    vectors: str = eqx.field(static=True)
    _kind: ClassVar[tuple[str, ...]] = (features.TWO_PHASE,)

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
        batch: float | None = None,
        learner: BoundsLearner | None = None,
    ) -> None:
        self._configure(estimator, classical, failure, width, growth, learner)
        self.solver, self.vectors = checked_solver(solver), vectors
        self.batch = checked_batch(batch)
        self._remember(None)
        for name, value in (("theta", theta), ("epsilon", epsilon)):
            require_non_negative(name, 0.0 if value is None else value)
        self.theta = None if theta is None else as_float(theta)
        self.epsilon = None if epsilon is None else as_float(epsilon)

    @property
    def learner(self) -> BoundsLearner:
        return self._learner(EpochBounds, self.vectors)

    def opening_state(self, setting: Setting) -> State:
        belief, zero = self.learner.init(setting), jnp.zeros((), setting.count_type)
        return State(
            setting=setting,
            belief=belief,
            allocator=Planner.start(setting),
            clock=Clock(jnp.int32(0), zero, self.learner.epochs(belief).first.astype(zero.dtype)),
            findings=Findings.none(setting.arms, 1 + setting.resources),
            thresholds=Thresholds(*jnp.zeros(2)),
            phase_one_pulls=jnp.full(setting.arms, zero),
            second_lp_rounds=zero,
        )

    # Phase I: play each arm N times, then test for I* and J′, and lengthen N.

    def _phase_one(self, state: State, key: PRNGKeyArray, shortest: ArrayLike = 1) -> State:
        arm, lap, length = state.clock
        due = lap == length
        wanted = due & ~state.findings.complete
        findings, work, thresholds = lax.cond(
            any_lane(wanted),
            lambda: self._identify(state, wanted, derive(key, 2)),
            lambda: (state.findings, state.allocator.work, state.thresholds),
        )
        longer = jnp.maximum(self.learner.epochs(state.belief).after(length), shortest)
        return state._replace(
            clock=Clock(arm, jnp.where(due, 0, lap), jnp.where(due, longer, length)),
            findings=findings,
            allocator=state.allocator._replace(work=work),
            thresholds=thresholds,
        )

    def _identify(
        self, state: State, wanted: Bool[Array, ""], key: PRNGKeyArray
    ) -> tuple[Findings, Work, Thresholds]:
        bounds, budget = self.learner.bounds(state.belief), state.setting.budget_per_round
        bounds = jax.tree.map(lambda side: with_losses(side, state.setting.break_even), bounds)
        findings, work = examine(
            self.solver, bounds, budget, state.findings, wanted, state.allocator.work, key
        )
        fresh = self._thresholds(bounds, budget, findings)
        kept = jax.tree.map(lambda old, new: jnp.where(wanted, new, old), state.thresholds, fresh)
        return findings, work, kept

    def _thresholds(
        self, bounds: Bounds, budget: Float[Array, " resources"], findings: Findings
    ) -> Thresholds:
        """θ and ε. The paper takes δ, σ and χ as known, and we estimate them from Phase I."""
        scaled = equalised(with_time((bounds.optimistic + bounds.pessimistic) / 2, budget))
        rows, arms = scaled.cost.shape
        sigma = least_singular_value(
            scaled.cost, findings.binding, findings.optimal_arms, rough=True
        )
        chi = jnp.where(findings.optimal_arms, findings.shares, 1.0).min()
        theta, epsilon = switch_thresholds(
            findings.margin, sigma, chi, scaled.budget[0], arms, rows
        )
        return Thresholds(
            theta if self.theta is None else self.theta,
            epsilon if self.epsilon is None else self.epsilon,
        )

    # Phase II: solve a residual LP on I*, and play in proportion to its solution.

    def _phase_two(self, state: State, budget: Budget, key: PRNGKeyArray) -> tuple[State, Array]:
        """Until Phase I has ended it solves nothing. Also gives 1 if the LP was the second one."""
        bounds, setting, findings = self.learner.bounds(state.belief), state.setting, state.findings
        program = with_time(
            with_losses(bounds.optimistic, setting.break_even), budget.rate(setting)
        )
        second = second_lp_applies(bounds, program, findings, state.thresholds, setting)
        planner, second = solve_residual(
            self.solver, program, state.allocator, findings, second, derive(key, 0)
        )
        return state._replace(allocator=planner), second.astype(setting.count_type)

    # Seeds end Phase I at different times, so a round has the steps of both and keeps its own.

    def choose_round(
        self, state: Any, observation: Observation, key: PRNGKeyArray
    ) -> tuple[Action, State]:
        state, second = self._phase_two(self._phase_one(state, key), observation.budget, key)
        arm, epoch, findings = state.clock.arm, state.clock.length, state.findings
        arm = jnp.where(findings.complete, state.allocator.draw(key, findings.optimal_arms), arm)
        intent = Intent(arm, jnp.where(findings.complete, 0, epoch))
        state = state._replace(second_lp_rounds=state.second_lp_rounds + second)
        return self.learner.action(state.belief, intent), state

    def learn_round(self, state: Any, context: Any, action: Action, feedback: Observed) -> State:
        (arm, lap, length), wraps = state.clock, state.clock.arm + 1 == state.setting.arms
        clock = Clock(jnp.where(wraps, 0, arm + 1), lap + wraps.astype(lap.dtype), length)
        return self.learn_block(state, context, action, feedback)._replace(clock=clock)

    def choose_block(
        self, state: Any, observation: Observation, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Block, State]:
        """Epochs that add less than the share ρ to each arm are merged."""
        budget, state = observation.budget, self._phase_one(state, key, limit.pulls.min())
        (state, second), findings = self._phase_two(state, budget, key), state.findings
        turns, clock = _take_turns(state.clock, state.setting.arms, limit.rounds)
        planned = state.allocator.allot(budget, key, limit, findings.optimal_arms)
        pulls = jnp.where(findings.complete, planned, turns)
        intent = Intent(clock.arm, jnp.where(findings.complete, 0, clock.length))
        second_lp_rounds = state.second_lp_rounds + second * pulls.sum(dtype=second.dtype)
        state = state._replace(clock=clock, second_lp_rounds=second_lp_rounds)
        return self._with_queries(state, pulls, limit, intent), state

    def learn_block(self, state: Any, context: Any, action: Action, totals: Observed) -> State:
        explored = ~state.findings.complete & one_hot(action.arm, state.setting.arms)
        explored = explored.astype(state.setting.count_type) * totals.pulls
        belief = self.learner.update(state.belief, action, totals)
        return state._replace(belief=belief, phase_one_pulls=state.phase_one_pulls + explored)

    def report(self, state: State) -> dict[str, Array]:
        return state.allocator.report() | {
            "identified": state.findings.complete,
            "optimal_arms": state.findings.optimal_arms,
            "binding": state.findings.binding,
            "phase_one_pulls": state.phase_one_pulls,
            "second_lp_rounds": state.second_lp_rounds,
        }


def _take_turns(clock: Clock, arms: int, most: Int[Array, ""]) -> tuple[Int[Array, " arms"], Clock]:
    """Phase I's next pulls, up to `most` or the end of the epoch, and the clock after them."""
    done = clock.lap * arms + clock.arm.astype(clock.lap.dtype)
    lap, arm = jnp.divmod(jnp.minimum(done + most, clock.length * arms), arms)
    order = jnp.arange(arms, dtype=jnp.int32)
    after = Clock(arm.astype(jnp.int32), lap, clock.length)
    new, old = (at.lap + (order < at.arm).astype(lap.dtype) for at in (after, clock))
    return new - old, after
