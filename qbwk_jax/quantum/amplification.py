"""Amplitude amplification with an unknown success rate, simulated by its exact success law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.base.randomness import categorical, derive, uniform

Scalar = Float[Array, ""]
_GROWTH = 6 / 5  # Boyer, Brassard, Høyer and Tapp (1998).


def success_probability(
    chance: Scalar, iterates: Float[Array, " *shape"]
) -> Float[Array, " *shape"]:
    """The chance of a good outcome after some Grover iterates, from `chance` with none."""
    return jnp.sin((2 * iterates + 1) * jnp.arcsin(jnp.sqrt(jnp.clip(chance, 0, 1)))) ** 2


class Search(NamedTuple):
    found: Bool[Array, ""]
    preparations: Scalar  # Of the state or its inverse.


def amplify(chance: Scalar, least: Scalar, patience: Scalar, key: PRNGKeyArray) -> Search:
    """Try random, growing numbers of iterates until a success, or `patience` preparations.

    `least` is a known floor under any `chance` that is not zero. The schedule never reads `chance`.
    """

    def attempt(carry: tuple[Array, Scalar, Search]) -> tuple[Array, Scalar, Search]:
        count, reach, search = carry
        length_coin, success_coin = uniform(derive(key, count), (2,))
        iterates = jnp.floor(length_coin * reach)
        found = success_coin < success_probability(chance, iterates)
        search = Search(found, search.preparations + 2 * iterates + 1)
        return count + 1, jnp.minimum(reach * _GROWTH, 1 + lax.rsqrt(least)), search

    start = (jnp.int32(0), jnp.ones(()), Search(jnp.array(False), jnp.zeros(())))
    return lax.while_loop(lambda c: ~c[2].found & (c[2].preparations < patience), attempt, start)[2]


def find_maximum(scores: Float[Array, " size"], key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
    """Dürr and Høyer's search: the largest score found, and the preparations that it took.

    It raises a threshold until a search of 16√n preparations finds nothing above it.
    """
    size = scores.size
    least, patience = jnp.full((), 1 / size), jnp.full((), 16 * size**0.5)

    def climb(carry: tuple[Array, Scalar, Search]) -> tuple[Array, Scalar, Search]:
        count, threshold, spent = carry
        above = (scores > threshold).astype(float)
        search = amplify(above.mean(), least, patience, derive(key, count))
        threshold = jnp.where(
            search.found, scores[categorical(derive(key, count, 1), above)], threshold
        )
        return count + 1, threshold, Search(search.found, spent.preparations + search.preparations)

    start = (jnp.int32(0), jnp.full((), -jnp.inf), Search(jnp.array(True), jnp.zeros(())))
    _, largest, spent = lax.while_loop(lambda carry: carry[2].found, climb, start)
    return largest, spent.preparations
