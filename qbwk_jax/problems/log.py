"""Arms whose outcomes are the rows of a log."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

from qbwk_jax.numerics.arrays import as_float, pick
from qbwk_jax.numerics.randomness import bits
from qbwk_jax.problems.outcomes import Arm, Marginals, Means, Outcome, Outcomes


class Log(Outcomes):
    """Rows, sorted by arm. Equally likely ones take the same time to draw however many they are."""

    rows: Float[Array, "rows coordinates"]
    starts: Int[Array, " arms"]
    counts: Int[Array, " arms"]
    # Taken once in float64: a float32 sum of a million rows would be off, and slow to repeat.
    mean: Means
    second_moments: Float[Array, "coordinates coordinates arms"]
    maximum: Float[Array, " coordinates"]
    longest: int = eqx.field(static=True)  # No arm has more rows.
    # Where rows are not equally likely: each one's chance, and that of its arm's earlier ones in
    # units of 2⁻³².
    weights: Float[Array, " rows"] | None = None
    earlier: UInt32[Array, " rows"] | None = None

    @staticmethod
    def of(rows: np.ndarray, arm: np.ndarray, weights: np.ndarray | None) -> "Log":
        """Every arm has a row. `weights` count only in proportion to those of the same arm."""
        order, counts = np.argsort(arm, kind="stable"), np.bincount(arm)
        rows, starts = rows[order], np.cumsum(counts) - counts
        groups = np.split(rows, starts[1:])
        shares: list = [None] * len(groups)
        if weights is not None:
            shares = [own / own.sum() for own in np.split(weights[order], starts[1:])]
        means = [np.average(group, 0, own) for group, own in zip(groups, shares, strict=True)]
        moments = [
            np.atleast_2d(np.cov(group, rowvar=False, bias=True, aweights=own))
            if len(group) > 1
            else np.zeros((rows.shape[1],) * 2)
            for group, own in zip(groups, shares, strict=True)
        ]
        return Log(
            as_float(rows),
            jnp.asarray(starts, jnp.int32),
            jnp.asarray(counts, jnp.int32),
            as_float(np.stack(means, axis=-1)),
            as_float(np.stack(moments, axis=-1)),
            as_float(rows.max(axis=0)),
            int(counts.max()),
            *(() if weights is None else _chances_and_steps(shares)),
        )

    def means(self) -> Means:
        return self.mean

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        return self.second_moments

    def largest(self) -> Float[Array, " coordinates"]:
        return self.maximum

    def least(self) -> Float[Array, " coordinates"]:
        return self.rows.min(axis=0)

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        row, count = pick(self.starts, arm), pick(self.counts, arm)
        if self.earlier is None:
            row += _below(count, key)
        else:
            word, last = bits(key), row + count - 1
            for bit in reversed(range((self.longest - 1).bit_length())):
                probe = jnp.minimum(row + 2**bit, last)
                row = jnp.where(jnp.take(self.earlier, probe, mode="clip") <= word, probe, row)
        return Outcome(jnp.take(self.rows, row, axis=0, mode="clip"), row)

    def marginals(self, arm: Arm) -> Marginals:
        offsets = jnp.arange(self.longest, dtype=jnp.int32)
        rows, listed = self.starts[arm] + offsets, (offsets < self.counts[arm]).astype(float)
        values = jnp.take(self.rows, rows, axis=0, mode="clip").T
        if self.weights is None:
            chances = listed / self.counts[arm].astype(float)
        else:
            chances = listed * jnp.take(self.weights, rows, mode="clip")
        return jnp.broadcast_to(chances, values.shape), values


def _chances_and_steps(shares: list[np.ndarray]) -> tuple[Array, Array]:
    earlier = np.concatenate([np.cumsum(own) - own for own in shares])
    steps = np.clip(np.round(earlier * 2.0**32), 0, 2**32 - 1).astype(np.uint32)
    return as_float(np.concatenate(shares)), jnp.asarray(steps)


def _below(count: Int[Array, ""], key: PRNGKeyArray) -> Int[Array, ""]:
    """⌊count · u⌋ for a 32-bit u, in integers: a float32 cannot reach every row of a long log."""
    word, size, half = bits(key), count.astype(jnp.uint32), jnp.uint32(16)
    mask = jnp.uint32(0xFFFF)
    cross = (word >> half) * (size & mask) + (((word & mask) * (size & mask)) >> half)
    other = (word & mask) * (size >> half) + (cross & mask)
    return ((word >> half) * (size >> half) + (cross >> half) + (other >> half)).astype(jnp.int32)
