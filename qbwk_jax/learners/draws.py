"""A posterior draw as a function of normal scores, so that it can stand for the best of many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import ratio, vecmat
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import largest_normal

Means = Float[Array, "coordinates arms"]
Values = Float[Array, " *shape"]
_LEAST_ROOT = 0.02  # Of a Gamma draw over its shape. Without it, the draw would have an atom at 0.


class Draw(NamedTuple):
    """Means, as a function of standard normal scores.

    Attributes:
        scores: a pytree of standard normal draws, with the arms in the last axis.
        means_at: gives the means at any such scores, of shape (1 + resources, arms). It must be
            smooth: in blocks, its slope leads to the best of many draws.
        corrections: how often blocks must correct the direction in which they look for a high
            draw. It is 0 if the scores that matter near the centre also matter in the tail.
        favoured: for a draw that also makes a discrete choice, which no score can move. It makes
            the best choice more often, and gives the number of draws that it then stands for.
    """

    scores: Any
    means_at: Callable[[Any], Means]
    corrections: int = 0
    favoured: "Callable[[BestOf], tuple[Callable[[Any], Means], BestOf]] | None" = None

    def means(self) -> Means:
        return self.means_at(self.scores)

    def moments(self) -> tuple[Means, Means]:
        """The means at scores of 0, and their standard deviations to first order."""
        centre, pullback = jax.vjp(self.means_at, jax.tree.map(jnp.zeros_like, self.scores))

        def spread(row: Array) -> Float[Array, " arms"]:
            (slope,) = pullback(jnp.broadcast_to(row[:, None], centre.shape))
            return jnp.sqrt(_dot(slope, slope))

        return centre, jax.vmap(spread)(jnp.eye(len(centre), dtype=centre.dtype))

    def refined(
        self, scores: Any, refine: Callable[[Means, Any], Means], replaced: Bool[Array, " arms"]
    ) -> "Draw":
        """`refine` of these means and of further scores. It ignores them for `replaced` arms."""

        def composed(means_at: Callable[[Any], Means]) -> Callable[[Any], Means]:
            return lambda both: refine(means_at(both[0]), both[1])

        def favoured(best: BestOf) -> tuple[Callable[[Any], Means], BestOf]:
            assert self.favoured is not None
            means_at, weighted = self.favoured(best)
            draws = jnp.where(replaced, best.draws, weighted.draws)
            return composed(means_at), best._replace(draws=draws)

        both = self.scores, scores
        return Draw(both, composed(self.means_at), self.corrections, self.favoured and favoured)


class BestOf(NamedTuple):
    """For each arm, the one among `draws` draws with the highest reward less priced cost."""

    draws: Float[Array, " arms"]
    prices: Float[Array, " resources"]

    def means(self, draw: Draw, key: PRNGKeyArray) -> Means:
        """Along the direction in which that profit rises, the score is the largest of so many."""
        if draw.favoured is not None:
            means_at, weighted = draw.favoured(self)
            return weighted.means(Draw(draw.scores, means_at, draw.corrections), key)
        slope = self._direction(draw)
        inverse = ratio(1.0, jnp.sqrt(_dot(slope, slope)))
        step = (largest_normal(key, self.draws) - _dot(slope, draw.scores) * inverse) * inverse
        return draw.means_at(jax.tree.map(jnp.add, draw.scores, _times(slope, step)))

    def _direction(self, draw: Draw) -> Any:
        """Towards the most likely scores that reach a high profit (Hasofer and Lind, 1974).

        An exponential tail is flat at the centre and steep far out, so the slope is taken again
        where the best draw is expected. The later corrections are damped, since they can swing.
        """

        @jax.grad
        def slope_at(scores: Any) -> Float[Array, ""]:
            means = draw.means_at(scores)
            return (means[0] - vecmat(self.prices, means[1:])).sum()

        centre = jax.tree.map(jnp.zeros_like, draw.scores)
        if not draw.corrections:
            return slope_at(centre)
        reach = jnp.sqrt(2 * jnp.log(self.draws))

        def corrected(step: Array, last: Any) -> Any:
            kept = _times(last, jnp.where(step > 1, 1.0, 1e-3))
            return _unit(jax.tree.map(jnp.add, kept, _unit(slope_at(_times(last, reach)))))

        return repeat(1 + draw.corrections, corrected, centre)


def _dot(first: Any, second: Any) -> Float[Array, " arms"]:
    products = jax.tree.leaves(jax.tree.map(jnp.multiply, first, second))
    return sum((part.reshape(-1, part.shape[-1]).sum(axis=0) for part in products), jnp.zeros(()))


def _times(scores: Any, factor: Float[Array, " #arms"]) -> Any:
    return jax.tree.map(lambda part: part * jnp.broadcast_to(factor, part.shape), scores)


def _unit(scores: Any) -> Any:
    return _times(scores, ratio(1.0, jnp.sqrt(_dot(scores, scores))))


def gamma(shape: Values, score: Values) -> Values:
    """Gamma draws for shapes of at least 1, as the cube of a normal (Wilson and Hilferty).

    The distribution function is off by about 0.01 at shape 1, and by less above. An exact draw
    needs a rejection loop, which would cost more than the round's LP.
    """
    ninth = 1 / (9 * shape)
    return shape * jnp.maximum(1 - ninth + score * jnp.sqrt(ninth), _LEAST_ROOT) ** 3


def beta(heads: Values, tails: Values, score: Values) -> Values:
    """Beta draws from one score each: the quantiles of a ratio of two `gamma`s (Paulson, 1942)."""
    first, second = ((1 / 9) / jnp.maximum(shape, 0.5) for shape in (heads, tails))
    square, rising = score**2, score > 0
    spread = (1 - first) ** 2 * second + (1 - second) ** 2 * first - square * first * second
    size = jnp.where(rising, score, -score)
    grown = (1 - first) * (1 - second) + size * jnp.sqrt(jnp.maximum(spread, 1e-30))
    yielding = jnp.where(rising, second, first)
    shrunk = jnp.maximum((1 - yielding) ** 2 - square * yielding, _LEAST_ROOT * grown)
    top = heads * jnp.where(rising, grown, shrunk) ** 3
    return top / (top + tails * jnp.where(rising, shrunk, grown) ** 3)


def exponential(score: Values) -> Values:
    """Exponential draws, with the exact tail."""
    narrow = jnp.minimum(score, 12.0).astype(jnp.float32)
    return -jnp.log(lax.erfc(narrow * 0.5**0.5) / 2).astype(score.dtype)
