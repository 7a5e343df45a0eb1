"""The least slope in ln T of any classical policy that is good on all problems.

It is Σ Δᵢ / Kᵢ over the suboptimal arms, where Kᵢ is the least KL divergence from arm i's law to
one of its family that would pay at the LP's prices (Lai and Robbins, 1985; Burnetas and
Katehakis, 1996). Each K is the maximum of a concave dual in one multiplier.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qbwk_jax.numerics.arrays import matvec, ratio, vecmat
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.listing import Listing
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.table import Mixed

PerArm = Float[Array, " arms"]
Prices = Float[Array, " rows"]
_HALVINGS = 30


def classical_floor(
    outcomes: Outcomes, prices: Prices, gaps: PerArm, levels: PerArm | None = None
) -> Float[Array, ""]:
    """An arm that could not pay under any law of its family needs no exploring, and adds 0.

    To pay, its profit must reach the price of time or, with contexts, its own of the `levels`.
    """
    levels = jnp.broadcast_to(prices[0], gaps.shape) if levels is None else levels
    divergence = _divergence(outcomes, prices, levels, jnp.where(gaps > 0, gaps, 1.0))
    return jnp.where(gaps > 0, ratio(gaps, divergence), 0.0).sum()


def _divergence(outcomes: Outcomes, prices: Prices, levels: PerArm, gaps: PerArm) -> PerArm:
    """K, or 0 in place of infinity."""
    if isinstance(outcomes, Mixed):
        parts = (
            _divergence(part, prices, levels, gaps) for part in (outcomes.table, outcomes.coins)
        )
        return jnp.where(outcomes.tabulated, next(parts), next(parts))
    weights = jnp.concatenate([jnp.ones(1), -prices[1:]])
    if isinstance(outcomes, Bernoulli):
        return jnp.where(levels < 1, _of_coins(outcomes.mean, weights, gaps), 0.0)
    listing, support = Listing.of(outcomes), outcomes.support()
    if support is None:  # A log's policy knows only the range of each coordinate.
        best = jnp.full_like(gaps, jnp.maximum(outcomes.largest()[0], 0.0))
    else:
        profits = (support.values * weights[:, None, None]).sum(axis=0)
        best = jnp.where(support.listed, profits, -jnp.inf).max(axis=0)
    scale = ratio(1.0, best - levels)[listing.arms]
    return _of_rows(listing, (matvec(listing.values, weights) - levels[listing.arms]) * scale)


def _of_coins(mean: Float[Array, "coordinates arms"], weights: Prices, gaps: PerArm) -> PerArm:
    def shifts(multiplier: PerArm) -> Float[Array, "coordinates arms"]:
        """d = q - p at which each coin's divergence has the slope that the multiplier asks for."""
        pull, up = jnp.abs(weights)[:, None] * multiplier[None], weights[:, None] > 0
        start = jnp.where(up, mean, 1 - mean)
        linear, constant = 1 - pull * (1 - 2 * start), pull * start * (1 - start)
        root = jnp.sqrt(linear**2 + 4 * pull * constant)
        size = jnp.where(
            linear > 0, ratio(2 * constant, linear + root), ratio(root - linear, 2 * pull)
        )
        return lax.stop_gradient(jnp.where(up, size, -size))

    exponent = _bisect(lambda x: vecmat(weights, shifts(jnp.exp(x))) < gaps, -20.0, 20.0, gaps.size)
    multiplier = jnp.exp(exponent)
    # At the optimum q is stationary, so holding it fixed leaves the derivatives right.
    shift = shifts(multiplier) + (lax.stop_gradient(mean) - mean)
    terms = sum(
        -chance * jnp.log1p(jnp.maximum(ratio(sign * shift, chance), -1 + 1e-7))
        for chance, sign in ((mean, 1), (1 - mean, -1))
    )
    return jnp.sum(terms, axis=0) + multiplier * (gaps - vecmat(weights, shift))


def _of_rows(listing: Listing, profit: Float[Array, " rows"]) -> PerArm:
    """max E ln(1 - λX) over λ in [0, 1], for a profit X whose largest possible value is 1."""

    def expected(function: Callable[[Array], Array], multiplier: PerArm) -> PerArm:
        product = jnp.minimum(multiplier[listing.arms] * profit, 1 - 1e-7)
        return listing.mean(function(product)[:, None])[0]

    def rising(exponent: PerArm) -> Bool[Array, " arms"]:
        return expected(lambda x: x / (1 - x), jnp.exp(exponent)) < 0

    exponent = _bisect(rising, -30.0, 0.0, listing.starts.size)
    return expected(lambda x: jnp.log1p(-x), jnp.exp(exponent))


def _bisect(below: Callable[[PerArm], Array], low: float, high: float, size: int) -> PerArm:
    def halve(step: Array, point: PerArm) -> PerArm:
        trial = point + (high - low) * 0.5 ** (step.astype(float) + 1)
        return lax.stop_gradient(jnp.where(below(trial), trial, point))

    return repeat(_HALVINGS, halve, jnp.full(size, low, float))
