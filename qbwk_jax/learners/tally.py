"""Running sums of each arm's classical samples."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qbwk_jax.learners.messages import Samples
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import Sum, overwrite, pick

Tree = TypeVar("Tree")  # Of arrays with the arms in the last axis, or of one arm's part of them.

_FORGOTTEN = 1e-3  # Of a sample.


def fading(counts: Array, factor: Float[Array, ""]) -> Array:
    """For each count: the factor, or 0 where next to nothing would be left."""
    return jnp.where(counts.astype(float) * factor > _FORGOTTEN, factor, 0.0)


def of_arm(tree: Tree, arm: Int[Array, ""]) -> Tree:
    return jax.tree.map(lambda array: pick(array, arm), tree)


def with_arm(tree: Tree, arm: Int[Array, ""], own: Tree) -> Tree:
    return jax.tree.map(lambda array, part: overwrite(array, arm, part), tree, own)


def for_all_arms(own: Tree, arms: int) -> Tree:
    return jax.tree.map(lambda part: jnp.broadcast_to(part[..., None], (*part.shape, arms)), own)


class Tally(NamedTuple):
    """Arms are in the last axis; `of` drops it. Coins need only an exact count of successes."""

    samples: Int[Array, "coordinates *arms"]
    successes: Int[Array, "coordinates *arms"] | None
    total: Sum | None
    squares: Sum | None

    @staticmethod
    def empty(setting: Setting) -> "Tally":
        shape = (1 + setting.resources, setting.arms)
        zeros = jnp.zeros(shape, setting.count_type)
        if setting.binary:
            return Tally(zeros, zeros, None, None)
        return Tally(zeros, None, Sum.zeros(*shape), Sum.zeros(*shape))

    def of(self, arm: Int[Array, ""]) -> "Tally":
        return of_arm(self, arm)

    def with_arm(self, arm: Int[Array, ""], column: "Tally") -> "Tally":
        return with_arm(self, arm, column)

    def observed(self, arm: Int[Array, ""], seen: Samples) -> "Tally":
        return self.with_arm(arm, self.of(arm).add(seen))

    def add(self, seen: Samples) -> "Tally":
        heads = jnp.round(seen.total).astype(self.samples.dtype)
        return Tally(
            self.samples + seen.size.astype(self.samples.dtype),
            None if self.successes is None else self.successes + heads,
            None if self.total is None else self.total.add(seen.total),
            None if self.squares is None else self.squares.add(seen.squares),
        )

    def faded(self, factor: Float[Array, ""]) -> "Tally":
        """Its counts are floats from here on."""
        factor = fading(self.samples, factor)
        return jax.tree.map(lambda part: part.astype(float) * factor, self)

    @property
    def _divisor(self) -> Float[Array, "coordinates *arms"]:
        is_whole = jnp.issubdtype(self.samples.dtype, jnp.integer)
        return jnp.maximum(self.samples, 1 if is_whole else _FORGOTTEN).astype(float)

    @property
    def mean(self) -> Float[Array, "coordinates *arms"]:
        total = self.total.value if self.total is not None else jnp.asarray(self.successes, float)
        return total / self._divisor

    @property
    def variance(self) -> Float[Array, "coordinates *arms"] | None:
        if self.squares is None:
            return None
        return jnp.maximum(self.squares.value / self._divisor - self.mean**2, 0.0)

    @property
    def beta_shapes(self) -> tuple[Float[Array, "coordinates *arms"], ...]:
        """The Beta with the classical posterior's mean and variance. For coins it is exact."""
        count, observed, variance = self.samples.astype(float), self.mean, self.variance
        mean, total = (1 + count * observed) / (count + 2), count + 2
        if variance is not None:
            spread = (
                count * (variance + (observed - mean) ** 2) + mean**2 + (1 - mean) ** 2
            ) / total
            total = jnp.maximum(mean * (1 - mean) * (total + 1) / spread - 1, total)
        return mean * total, (1 - mean) * total
