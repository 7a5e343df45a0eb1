"""Confidence bounds on every arm's means, from classical samples and quantum estimates alike."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.base.arrays import as_float, pick, put
from qbwk_jax.base.errors import InputError, require, require_positive
from qbwk_jax.policies.intervals import Bernstein, ClassicalEstimator
from qbwk_jax.policies.protocol import (
    Action,
    Circuits,
    Feedback,
    Policy,
    Setting,
    by_coordinate,
    samples,
)
from qbwk_jax.policies.tally import Tally
from qbwk_jax.quantum.estimator import QuantumEstimator, require_failure
from qbwk_jax.quantum.vectors import vector_estimator

Scalar = Float[Array, ""]
Estimator = ClassicalEstimator | QuantumEstimator


class Bounds(NamedTuple):
    """The reward's row, then each cost's."""

    optimistic: Float[Array, "coordinates arms"]  # r^U and C^L.
    pessimistic: Float[Array, "coordinates arms"]  # r^L and C^U.
    tally: Tally


class IntervalPolicy(Policy):
    """A policy that acts on confidence bounds. Its estimator makes it classical or quantum."""

    estimator: Estimator
    classical: ClassicalEstimator
    failure: Scalar | None
    width: Scalar
    growth: Scalar

    def _configure(
        self,
        estimator: Estimator | None,
        classical: ClassicalEstimator | None,
        failure: ArrayLike | None,
        width: ArrayLike,
        growth: ArrayLike,
    ) -> None:
        self.estimator = checked_estimator(Bernstein() if estimator is None else estimator)
        own = self.estimator if isinstance(self.estimator, ClassicalEstimator) else Bernstein()
        self.classical = own if classical is None else classical
        if not isinstance(self.classical, ClassicalEstimator):
            raise InputError(
                "classical must be qb.Bernstein(), qb.ClopperPearson() or qb.Hoeffding()."
            )
        if failure is not None:
            require_failure(failure)
        require_positive("width", width)
        self.failure = None if failure is None else as_float(failure)
        self.width, self.growth = as_float(width), checked_growth(growth)

    def _failure(self, setting: Setting) -> Scalar:
        return default_failure(setting.horizon) if self.failure is None else self.failure

    def _vector_circuits(self, setting: Setting, method: str) -> Circuits | None:
        if not isinstance(self.estimator, QuantumEstimator):
            return None
        cost = vector_estimator(method, self.estimator, setting.resources)
        return Circuits(self.estimator, cost if setting.resources else None, self._failure(setting))

    def _initial_bounds(self, setting: Setting) -> Bounds:
        tally = Tally.empty(setting)
        hopeful = jnp.broadcast_to(
            by_coordinate(1.0, 0.0, 1 + setting.resources)[:, None], tally.samples.shape
        )
        return Bounds(as_float(hopeful), as_float(1 - hopeful), tally)

    def _tighten(
        self, bounds: Bounds, setting: Setting, action: Action, feedback: Feedback
    ) -> Bounds:
        """Intersect the played arm's intervals with those that this round gives."""
        values, measured = samples(action, feedback)
        tally = bounds.tally.of(action.arm).add(values, measured)
        count, mean = jnp.maximum(tally.samples, 1).astype(float), tally.mean
        below, above = self.classical.radii(count, mean, tally.variance, self._failure(setting))
        lower = jnp.where(measured, mean - self.width * below, 0.0)
        upper = jnp.where(measured, mean + self.width * above, 1.0)
        if feedback.estimate is not None:
            value, least, most, queries = feedback.estimate
            lower = jnp.where(queries > 0, least + (1 - self.width) * (value - least), lower)
            upper = jnp.where(queries > 0, most + (1 - self.width) * (value - most), upper)
        is_reward = jnp.arange(values.size) == 0
        hopeful, fearful = pick(bounds.optimistic, action.arm), pick(bounds.pessimistic, action.arm)
        hopeful = jnp.where(is_reward, jnp.minimum(hopeful, upper), jnp.maximum(hopeful, lower))
        fearful = jnp.where(is_reward, jnp.maximum(fearful, lower), jnp.minimum(fearful, upper))
        return Bounds(
            put(bounds.optimistic, action.arm, hopeful),
            put(bounds.pessimistic, action.arm, fearful),
            bounds.tally.with_arm(action.arm, tally),
        )


def default_failure(horizon: Int[Array, ""]) -> Scalar:
    """The rate at which each interval may miss: 1/T², on both sides."""
    return jnp.maximum(horizon.astype(float), 2.0) ** -2


def checked_estimator(estimator: object) -> Estimator:
    if not isinstance(estimator, ClassicalEstimator | QuantumEstimator):
        raise InputError(
            f"An estimator such as qb.TaperedQAE() or qb.Bernstein() is needed, not {estimator!r}."
        )
    return estimator


def checked_growth(growth: ArrayLike) -> Scalar:
    require("growth", growth, lambda x: (x > 1) & (x <= 100), "above 1 and at most 100")
    return as_float(growth)
