"""Arms whose outcomes are the rows of a log."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.arrays import pick
from qbwk_jax.numerics.randomness import bits
from qbwk_jax.problems.outcomes import Arm, Marginals, Means, Outcome, Outcomes


class Log(Outcomes):
    """Equally likely rows, sorted by arm. A draw takes the same time however many there are."""

    rows: Float[Array, "rows coordinates"]
    starts: Int[Array, " arms"]
    counts: Int[Array, " arms"]
    # Taken once in float64: a float32 sum of a million rows would be off, and slow to repeat.
    mean: Means
    second_moments: Float[Array, "coordinates coordinates arms"]
    maximum: Float[Array, " coordinates"]
    longest: int = eqx.field(static=True)

    def means(self) -> Means:
        return self.mean

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        return self.second_moments

    def largest(self) -> Float[Array, " coordinates"]:
        return self.maximum

    def least_reward(self) -> Float[Array, ""]:
        return self.rows[:, 0].min()

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        row = pick(self.starts, arm) + _below(pick(self.counts, arm), key)
        return Outcome(jnp.take(self.rows, row, axis=0, mode="clip"), row)

    def marginals(self, arm: Arm) -> Marginals:
        offsets = jnp.arange(self.longest, dtype=jnp.int32)
        values = jnp.take(self.rows, self.starts[arm] + offsets, axis=0, mode="clip").T
        weights = (offsets < self.counts[arm]).astype(float) / self.counts[arm].astype(float)
        return jnp.broadcast_to(weights, values.shape), values


def _below(count: Int[Array, ""], key: PRNGKeyArray) -> Int[Array, ""]:
    """⌊count · u⌋ for a 32-bit u, in integers: a float32 cannot reach every row of a long log."""
    word, size, half = bits(key), count.astype(jnp.uint32), jnp.uint32(16)
    mask = jnp.uint32(0xFFFF)
    cross = (word >> half) * (size & mask) + (((word & mask) * (size & mask)) >> half)
    other = (word & mask) * (size >> half) + (cross & mask)
    return ((word >> half) * (size >> half) + (cross >> half) + (other >> half)).astype(jnp.int32)
