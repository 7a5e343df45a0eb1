"""Confidence bounds on every arm's means, from classical samples."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax._compiler import materialise
from qbwk_jax.learners.abstract import Bounds, BoundsLearner, Epochs
from qbwk_jax.learners.intervals import ClassicalEstimator
from qbwk_jax.learners.messages import Action, Observed, answer_in, by_coordinate, samples
from qbwk_jax.learners.setting import Setting
from qbwk_jax.learners.tally import Tally
from qbwk_jax.numerics.arrays import as_float, put
from qbwk_jax.quantum.estimator import Estimate

Scalar = Float[Array, ""]


class Intervals(NamedTuple):
    setting: Setting
    bounds: Bounds
    tally: Tally


class SampledBounds(BoundsLearner):
    """Each new interval is intersected with the old one, and so is any estimate that arrives."""

    estimator: ClassicalEstimator
    failure: Scalar | None
    width: Scalar
    growth: Scalar

    def failure_rate(self, setting: Setting) -> Scalar:
        return default_failure(setting.horizon) if self.failure is None else self.failure

    def init(self, setting: Setting) -> Intervals:
        tally = Tally.empty(setting)
        best = by_coordinate(1.0, 0.0, 1 + setting.resources)
        optimistic = as_float(jnp.broadcast_to(best[:, None], tally.samples.shape))
        return Intervals(setting, Bounds(optimistic, 1 - optimistic), tally)

    def update(self, belief: Intervals, action: Action, feedback: Observed) -> Intervals:
        seen = samples(belief.setting, action, feedback)
        tally = belief.tally.of(action.arm).add(seen)
        count, mean = jnp.maximum(tally.samples, 1).astype(float), tally.mean
        failure = self.failure_rate(belief.setting)
        below, above = self.estimator.radii(count, mean, tally.variance, failure)
        lower = jnp.where(seen.size > 0, mean - self.width * below, 0.0)
        upper = jnp.where(seen.size > 0, mean + self.width * above, 1.0)
        if (estimate := answer_in(belief.setting, feedback, Estimate)) is not None:
            value, least, most, queries = estimate
            lower = jnp.where(queries > 0, least + (1 - self.width) * (value - least), lower)
            upper = jnp.where(queries > 0, most + (1 - self.width) * (value - most), upper)
        bounds = _intersected(belief.bounds, action.arm, lower, upper)
        return Intervals(belief.setting, bounds, belief.tally.with_arm(action.arm, tally))

    def bounds(self, belief: Intervals) -> Bounds:
        return belief.bounds

    def unexplored(self, belief: Intervals) -> Bool[Array, " arms"]:
        return materialise(belief.tally.samples[0] == 0)  # Or a late reader costs a copy of all.

    def epochs(self, belief: Intervals) -> Epochs:
        first = jnp.ceil(-jnp.log(self.failure_rate(belief.setting)))
        return Epochs(first.astype(belief.setting.count_type), self.growth)


def default_failure(horizon: Int[Array, ""]) -> Scalar:
    """The rate at which each interval may miss: 1/T², on both sides."""
    return jnp.maximum(horizon.astype(float), 2.0) ** -2


def _intersected(
    bounds: Bounds,
    arm: Int[Array, ""],
    lower: Float[Array, " coordinates"],
    upper: Float[Array, " coordinates"],
) -> Bounds:
    is_reward = jnp.arange(lower.size) == 0
    best, worst = bounds.of(arm)
    best = jnp.where(is_reward, jnp.minimum(best, upper), jnp.maximum(best, lower))
    worst = jnp.where(is_reward, jnp.maximum(worst, lower), jnp.minimum(worst, upper))
    return Bounds(put(bounds.optimistic, arm, best), put(bounds.pessimistic, arm, worst))
