"""The posterior of an angle θ after circuits, under their real outcome law.

It is held as its quantiles at fixed normal scores, so a draw is one interpolation. The outermost
quantiles stay at 0 and π/2: no circuit, however unlucky, can rule out the truth.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.loops import repeat

SCORES = (-6.0, -4.4, -3.4, -2.7, -2.0, -1.0, 0.0, 1.0, 2.0, 2.7, 3.4, 4.4, 6.0)
# Blocks look at the best of up to 1e12 draws, and would always find the outermost of those.
_DEEP = (1.0, 2.0, 2.7, 3.4, 4.2, 5.0, 5.8, 6.6, 7.4, 8.2, 9.5)
DEEP_SCORES = (*(-score for score in reversed(_DEEP)), 0.0, *_DEEP)
Quantiles = Float[Array, " knots"]
Grid = Float[Array, " grid"]
Scalar = Float[Array, ""]


def _knots(quantiles: Array) -> tuple[float, ...]:
    return SCORES if len(quantiles) == len(SCORES) else DEEP_SCORES


def spread(quantiles: Float[Array, "knots *shape"]) -> Float[Array, " *shape"]:
    """About a standard deviation."""
    middle = len(quantiles) // 2
    return (quantiles[middle + 1] - quantiles[middle - 1]) / 2


def draw(
    quantiles: Float[Array, "knots *shape"], score: Float[Array, " *shape"]
) -> Float[Array, " *shape"]:
    """The angle at a standard normal `score`."""
    angle, knots = quantiles[0], _knots(quantiles)
    for knot in range(len(knots) - 1):
        along = (score - knots[knot]) * (1 / (knots[knot + 1] - knots[knot]))
        angle = jnp.where(
            along > 0,
            quantiles[knot] + jnp.minimum(along, 1) * (quantiles[knot + 1] - quantiles[knot]),
            angle,
        )
    return angle


def update(
    quantiles: Quantiles,
    is_first: Bool[Array, ""],
    beta_shapes: tuple[Scalar, Scalar],
    likelihood: Callable[[Grid], Grid],
    readout: Scalar,
    resolution: Scalar,
) -> Quantiles:
    """Multiply in one circuit's likelihood. Before the first, the prior is a Beta on the mean."""
    heads, tails = beta_shapes
    mode = jnp.arctan2(jnp.sqrt(heads), jnp.sqrt(tails))
    knots = _knots(quantiles)
    reach, floor = knots[-1] - 0.5, 1e-9 if knots is SCORES else 1e-21
    scores = jnp.asarray(np.linspace(-reach, reach, round(10 * reach) + 1), float)
    copies = jnp.broadcast_to(quantiles[:, None], (len(knots), scores.size))
    around_prior = jnp.where(
        is_first, mode + scores * 0.6 * jax.lax.rsqrt(heads + tails), draw(copies, scores)
    )
    # Dense within the main lobe, and ever wider through the tails.
    around_readout = readout + resolution * jnp.asarray(
        2.5 * np.sinh(np.linspace(-4.5, 4.5, 70)), float
    )
    edges = _merge(
        jnp.concatenate([jnp.zeros(1), around_prior]), jnp.append(around_readout, jnp.pi / 2)
    )
    # Rounding can leave a grid that does not quite rise.
    grid, widths = (edges[1:] + edges[:-1]) / 2, jnp.maximum(edges[1:] - edges[:-1], 0)
    prior = jnp.where(is_first, _beta_density(grid, heads, tails, mode), _density(quantiles, grid))
    mass = (prior + floor) * likelihood(grid) * widths + 1e-21 * floor
    return _quantiles(edges, mass / mass.sum(), knots)


def _merge(first: Grid, second: Grid) -> Grid:
    """Two rising grids as one, inside [0, π/2]: Batcher's bitonic merge, as Stone's shuffles."""
    size = first.size + second.size
    stages = (size - 1).bit_length()

    def shuffled(_: Array, values: Grid) -> Grid:
        low, high = values.reshape(2, -1, 1)
        pairs = jnp.where(jnp.arange(2)[None] == 0, jnp.minimum(low, high), jnp.maximum(low, high))
        return pairs.reshape(-1)

    peaked = jnp.concatenate([first, jnp.full(2**stages - size, jnp.pi / 2), second[::-1]])
    return repeat(stages, shuffled, jnp.clip(peaked, 0, jnp.pi / 2))[:size]


def _beta_density(grid: Grid, heads: Scalar, tails: Scalar, mode: Scalar) -> Grid:
    """Beta(heads, tails) on sin²θ, near enough to normalised."""
    sine, cosine = (jnp.log(jnp.maximum(f(grid) / f(mode), 1e-20)) for f in (jnp.sin, jnp.cos))
    return jnp.exp(jnp.minimum((2 * heads - 1) * sine + (2 * tails - 1) * cosine, 10.0)) * jnp.sqrt(
        heads + tails
    )


def _density(quantiles: Quantiles, grid: Grid) -> Grid:
    knots = _knots(quantiles)
    slopes = ratio(jnp.asarray(np.diff(knots), float), quantiles[1:] - quantiles[:-1])
    slope = score = jnp.zeros_like(grid)
    for knot in range(len(knots) - 1):
        reached = grid >= quantiles[knot]
        slope = jnp.where(reached, slopes[knot], slope)
        score = jnp.where(reached, knots[knot] + (grid - quantiles[knot]) * slopes[knot], score)
    return jnp.exp(-(score**2) / 2) * slope / 2.5


def _quantiles(edges: Grid, mass: Grid, knots: tuple[float, ...]) -> Quantiles:
    """Each half is summed from its own end, so that float32 resolves both tails."""
    widths, middle = edges[1:] - edges[:-1], len(knots) // 2
    levels = jax.scipy.special.ndtr(-jnp.abs(jnp.asarray(knots[1:-1])))[:, None]
    before, after = jnp.cumsum(mass) - mass, jax.lax.cumsum(mass, reverse=True) - mass
    from_below = jnp.clip((levels[:middle] - before[None]) / mass[None], 0, 1)
    from_above = 1 - jnp.clip((levels[middle:] - after[None]) / mass[None], 0, 1)
    # Joined only after the reduction, or a TPU would hold every seed's table of knots by cells.
    lower, upper = (
        jnp.where(covered > 0, edges[None, :-1] + covered * widths[None], 0.0).max(axis=1)
        for covered in (from_below, from_above)
    )
    return jnp.concatenate([jnp.zeros(1), lower, upper, jnp.full(1, jnp.pi / 2)])
