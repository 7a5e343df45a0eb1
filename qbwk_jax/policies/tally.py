"""Running sums of each arm's classical samples."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.base.arrays import Sum, pick, put
from qbwk_jax.policies.protocol import Setting


class Tally(NamedTuple):
    """Arms are in the last axis; `of` drops it. Coins need only an exact count of successes."""

    samples: Int[Array, "coordinates *arms"]
    successes: Int[Array, "coordinates *arms"] | None
    total: Sum | None
    squares: Sum | None

    @staticmethod
    def empty(setting: Setting) -> "Tally":
        shape = (1 + setting.resources, setting.arms)
        zeros = jnp.zeros(shape, jnp.int32)
        if setting.binary:
            return Tally(zeros, zeros, None, None)
        return Tally(zeros, None, Sum.zeros(*shape), Sum.zeros(*shape))

    def of(self, arm: Int[Array, ""]) -> "Tally":
        return jax.tree.map(lambda array: pick(array, arm), self)

    def with_arm(self, arm: Int[Array, ""], column: "Tally") -> "Tally":
        return jax.tree.map(lambda array, value: put(array, arm, value), self, column)

    def add(
        self, values: Float[Array, " coordinates"], measured: Bool[Array, " coordinates"]
    ) -> "Tally":
        values = jnp.where(measured, values, 0.0)
        return Tally(
            self.samples + measured.astype(jnp.int32),
            None if self.successes is None else self.successes + (values > 0.5).astype(jnp.int32),
            None if self.total is None else self.total.add(values),
            None if self.squares is None else self.squares.add(values**2),
        )

    @property
    def mean(self) -> Float[Array, "coordinates *arms"]:
        total = self.total.value if self.total is not None else jnp.asarray(self.successes, float)
        return total / jnp.maximum(self.samples, 1).astype(float)

    @property
    def variance(self) -> Float[Array, "coordinates *arms"] | None:
        if self.squares is None:
            return None
        return jnp.maximum(
            self.squares.value / jnp.maximum(self.samples, 1).astype(float) - self.mean**2, 0.0
        )
