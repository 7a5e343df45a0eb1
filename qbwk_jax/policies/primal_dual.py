"""Algorithm 1, and its classical twin PrimalDualBwK (Badanidiyuru, Kleinberg and Slivkins)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import Sum, as_float, pick, put, vecmat
from qbwk_jax.base.errors import require_positive
from qbwk_jax.base.randomness import random_argmax
from qbwk_jax.policies.confidence import Bounds, Estimator, IntervalPolicy
from qbwk_jax.policies.intervals import ClassicalEstimator
from qbwk_jax.policies.ladder import Ladder, finished, ladder
from qbwk_jax.policies.protocol import Action, Circuits, Feedback, Setting, require_possible
from qbwk_jax.quantum.estimator import QuantumEstimator


class _State(NamedTuple):
    setting: Setting
    bounds: Bounds
    untried: Bool[Array, " arms"]
    log_weights: Sum  # ln v of each resource, less that of time.
    ladder: Ladder | None
    runs: Int[Array, " arms"] | None  # The length of each arm's reward run.


class PrimalDual(IntervalPolicy):
    """Play the best optimistic reward for its cost, with costs priced by multiplicative weights.

    With a quantum estimator this is Algorithm 1: rewards are estimated in doubling coherent runs,
    and costs are sampled.
    """

    step: Float[Array, ""]

    def __init__(
        self,
        estimator: Estimator | None = None,
        *,
        classical: ClassicalEstimator | None = None,
        failure: ArrayLike | None = None,
        width: ArrayLike = 1.0,
        growth: ArrayLike = 2.0,
        step: ArrayLike = 1.0,
    ) -> None:
        """The defaults are the theorem's.

        Args:
            estimator: of rewards; by default `Bernstein()`.
            classical: the interval for whatever a quantum policy samples.
            failure: the rate at which each interval may miss; by default 1/T².
            width: a factor on the radius of every interval.
            growth: the ratio of one coherent run's length to the last one's.
            step: a factor on the paper's ε = √(ln d / B).
        """
        self._configure(estimator, classical, failure, width, growth)
        require_positive("step", step)
        self.step = as_float(step)

    def circuits(self, setting: Setting) -> Circuits | None:
        if not isinstance(self.estimator, QuantumEstimator):
            return None
        return Circuits(self.estimator, None, self._failure(setting))

    def init(self, setting: Setting) -> _State:
        circuits = self.circuits(setting)
        rungs = None if circuits is None else ladder(circuits, setting.resources, self.growth)
        runs = None if rungs is None else jnp.full(setting.arms, rungs.first[0])
        untried = jnp.ones(setting.arms, bool)
        return _State(
            setting,
            self._initial_bounds(setting),
            untried,
            Sum.zeros(setting.resources),
            rungs,
            runs,
        )

    def select(self, state: _State, key: PRNGKeyArray) -> tuple[Action, _State]:
        scores = bang_per_buck(
            state.bounds.optimistic, state.log_weights.value, state.setting.budget_per_round
        )
        arm = random_argmax(key, jnp.where(state.untried, jnp.inf, scores))
        return Action(arm, 0 if state.runs is None else pick(state.runs, arm)), state

    def update(self, state: _State, action: Action, feedback: Feedback) -> _State:
        require_possible(state.setting, action, feedback)
        setting, arm, runs = state.setting, action.arm, state.runs
        rate = setting.budget_per_round.min(initial=1.0)
        epsilon = self.step * jnp.sqrt(
            math.log(1 + setting.resources) / (rate * setting.horizon.astype(float))
        )
        excess = pick(state.bounds.optimistic, arm)[1:] * (rate / setting.budget_per_round) - rate
        starting = pick(state.untried, arm)
        log_weights = state.log_weights.add(jnp.where(starting, 0.0, jnp.log1p(epsilon) * excess))
        waiting = jnp.array(False)
        if state.ladder is not None and runs is not None and feedback.estimate is not None:
            run, ended = (
                jnp.asarray(action.reward_run)[None],
                finished(feedback.estimate.queries, 1),
            )
            following = jnp.where(run < state.ladder.longest, state.ladder.after(run), 0)
            runs = put(runs, arm, jnp.where(ended, following, run)[0])
            waiting = ((run > 0) & ~ended)[0]
        return state._replace(
            bounds=self._tighten(state.bounds, setting, action, feedback),
            untried=put(state.untried, arm, starting & waiting),
            log_weights=log_weights,
            runs=runs,
        )


def bang_per_buck(
    optimistic: Float[Array, "coordinates arms"],
    log_weights: Float[Array, " resources"],
    budget: Float[Array, " resources"],
) -> Float[Array, " arms"]:
    """r^U / (v · C^L) in Algorithm 1, up to a factor that all arms share."""
    top = log_weights.max(initial=0.0)  # Only ratios matter, and the raw weights overflow.
    time = jnp.maximum(jnp.exp(-top), 1e-30)
    return optimistic[0] / (time + vecmat(jnp.exp(log_weights - top) / budget, optimistic[1:]))
