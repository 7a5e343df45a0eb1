"""What the seeds say of a slope by each method, and the estimate and error that follow from it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from qbwk_jax.numerics.arrays import ratio

Values = Float[Array, " *shape"]
_AGREEMENT = 2.0  # In standard errors. Beyond it, two methods differ by smoothing's bias.


class Slope(NamedTuple):
    value: Values
    variance: Values  # Of `value`. It is infinite where the method says nothing.

    @staticmethod
    def of(samples: Float[Array, "samples *shape"]) -> "Slope":
        count = len(samples)
        variance = samples.var(axis=0) / (count - 1) if count > 1 else jnp.zeros(samples.shape[1:])
        return Slope(samples.mean(axis=0), variance)

    def blind(self, where: ArrayLike) -> "Slope":
        return self._replace(variance=jnp.where(where, jnp.inf, self.variance))


class Evidence(NamedTuple):
    unbiased: Slope | None = None
    near: Slope | None = None  # By smoothing, at its step.
    far: Slope | None = None  # At twice the step.

    def conclusion(self) -> Slope:
        """The slope, whose variance now takes in the square of smoothing's bias."""
        if self.near is None or self.far is None:
            assert self.unbiased is not None
            return self.unbiased
        smoothed = _extrapolated(self.near, self.far)
        return smoothed if self.unbiased is None else _blend(self.unbiased, smoothed)


def _extrapolated(near: Slope, far: Slope) -> Slope:
    """Richardson's step towards a step of 0, as far as the two slopes differ beyond their noise.

    Where the regret is smooth, they differ by three times the bias, and what is left of it is as
    much smaller again. At a kink they differ by the bias itself, and two thirds of it are left.
    """
    known = jnp.isfinite(far.value) & jnp.isfinite(far.variance)
    change, noise = (jnp.where(known, x, 0.0) for x in (far.value - near.value, far.variance))
    weight = ratio(_beyond_noise(Slope(near.value + change, noise), near, 1.0), change**2) / 3
    value, removed = near.value - weight * change, weight * jnp.abs(change)
    left = 2 * removed * ratio(jnp.abs(change), jnp.maximum(jnp.abs(value), jnp.abs(change)))
    return Slope(value, (1 + weight) ** 2 * near.variance + weight**2 * noise + left**2)


def _beyond_noise(one: Slope, other: Slope, errors: float) -> Values:
    noise = one.variance + other.variance
    return jnp.maximum((one.value - other.value) ** 2 - errors**2 * noise, 0.0)


def _blend(unbiased: Slope, smoothed: Slope) -> Slope:
    variance = smoothed.variance + _beyond_noise(unbiased, smoothed, _AGREEMENT)
    finite, noise = (jnp.where(jnp.isinf(x), 0.0, x) for x in (variance, unbiased.variance))
    share = jnp.where(jnp.isinf(variance), 1.0, ratio(finite, finite + noise, 1.0))
    blind = jnp.isinf(unbiased.variance)
    value = smoothed.value + jnp.where(blind, 0.0, share) * (unbiased.value - smoothed.value)
    return Slope(value, jnp.where(blind, variance, share * noise))


def pooled(batches: Sequence[Any]) -> Any:
    """Like trees of `Slope`s from batches of one size, as if from one large batch."""

    def pool(*slopes: Slope) -> Slope:
        values, variances = (jnp.stack(parts) for parts in zip(*slopes, strict=True))
        return Slope(values.mean(axis=0), variances.mean(axis=0) / len(slopes))

    return jax.tree.map(pool, *batches, is_leaf=lambda node: isinstance(node, Slope))
