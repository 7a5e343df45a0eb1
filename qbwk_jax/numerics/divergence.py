"""The inverse of Kullback and Leibler's divergence between two coins."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.loops import repeat

Values = Float[Array, " *shape"]
_STEPS = 4
_MOST_LOG = 15.0  # Beyond it, the result is 1 to within rounding.


def highest_mean(mean: Values, level: Values) -> Values:
    """The largest q with KL(mean, q) ≤ level.

    The divergence is convex in u = ln((1 - mean) / (1 - q)), and nearly straight for a large u. So
    Newton's steps fall to the root from a start above it, and subtract no two large numbers.
    """
    mean = jnp.clip(mean, 0.0, 1.0)
    rest = 1 - mean

    def rise(log: Values) -> Values:
        return -rest * jnp.expm1(-log)

    def stepped(_: Array, log: Values) -> Values:
        excess = rest * log - mean * jnp.log1p(ratio(rise(log), mean)) - level
        return jnp.minimum(log - ratio(excess * (mean + rise(log)), rise(log)), _MOST_LOG)

    # At least the root, since KL ≥ (q - mean)² / 2q, and since the second term is at most 1 - mean.
    above = jnp.minimum(level + jnp.sqrt(level * (level + 2 * mean)), jnp.sqrt(level / 2))
    share = ratio(above, rest, 1.0)
    close = jnp.where(share < 1, -jnp.log1p(-jnp.minimum(share, 1 - 1e-6)), _MOST_LOG)
    start = jnp.minimum(close, jnp.minimum(1 + ratio(level, rest), _MOST_LOG))
    return mean + rise(repeat(_STEPS, stepped, start))
