"""A posterior draw as a function of normal scores, so that it can stand for the best of many."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.arrays import ratio, vecmat
from qbwk_jax.base.randomness import largest_normal

Means = Float[Array, "coordinates arms"]


class Draw(NamedTuple):
    scores: Any  # A pytree of standard normal draws, with the arms in the last axis.
    means_at: Callable[[Any], Means]

    def means(self) -> Means:
        return self.means_at(self.scores)


class BestOf(NamedTuple):
    """For each arm, the one among `draws` draws with the highest reward less priced cost."""

    draws: Float[Array, " arms"]
    prices: Float[Array, " resources"]

    def means(self, draw: Draw, key: PRNGKeyArray) -> Means:
        """Along the direction in which that profit rises, the score is the largest of so many."""

        def profit(scores: Any) -> Float[Array, ""]:
            means = draw.means_at(scores)
            return (means[0] - vecmat(self.prices, means[1:])).sum()

        slope = jax.grad(profit)(jax.tree.map(jnp.zeros_like, draw.scores))
        inverse = ratio(1.0, jnp.sqrt(_dot(slope, slope)))
        step = (largest_normal(key, self.draws) - _dot(slope, draw.scores) * inverse) * inverse
        return draw.means_at(
            jax.tree.map(
                lambda score, part: score + part * jnp.broadcast_to(step, part.shape),
                draw.scores,
                slope,
            )
        )


def _dot(first: Any, second: Any) -> Float[Array, " arms"]:
    products = jax.tree.leaves(jax.tree.map(jnp.multiply, first, second))
    return sum((part.reshape(-1, part.shape[-1]).sum(axis=0) for part in products), jnp.zeros(()))
