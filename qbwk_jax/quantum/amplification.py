"""Amplitude amplification with an unknown success rate, simulated by its exact success law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import categorical, derive, uniform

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


class _Schedule(NamedTuple):
    reach: Scalar  # The most iterates of the next try.
    search: Search


class _Climb(NamedTuple):
    threshold: Scalar
    spent: Search


def amplify(chance: Scalar, least: Scalar, patience: Scalar, key: PRNGKeyArray) -> Search:
    """Try random, growing numbers of iterates until a success, or `patience` preparations.

    `least` is a known floor under any `chance` that is not zero. The schedule never reads `chance`.
    """

    def attempt(count: Array, last: _Schedule) -> _Schedule:
        length_coin, success_coin = uniform(derive(key, count), (2,))
        iterates = jnp.floor(length_coin * last.reach)
        found = success_coin < success_probability(chance, iterates)
        search = Search(found, last.search.preparations + 2 * iterates + 1)
        return _Schedule(jnp.minimum(last.reach * _GROWTH, 1 + lax.rsqrt(least)), search)

    def going(_: Array, last: _Schedule) -> Bool[Array, ""]:
        return ~last.search.found & (last.search.preparations < patience)

    start = _Schedule(jnp.ones(()), Search(jnp.array(False), jnp.zeros(())))
    return counted_while(going, attempt, start).search


def find_maximum(scores: Float[Array, " size"], key: PRNGKeyArray) -> tuple[Scalar, Scalar]:
    """Dürr and Høyer's search: the largest score found, and the preparations that it took.

    It raises a threshold until a search of 16√n preparations finds nothing above it.
    """
    size = scores.size
    least, patience = jnp.full((), 1 / size), jnp.full((), 16 * size**0.5)

    def climb(count: Array, last: _Climb) -> _Climb:
        threshold, spent = last
        above = (scores > threshold).astype(float)
        search = amplify(above.mean(), least, patience, derive(key, count))
        threshold = jnp.where(
            search.found, scores[categorical(derive(key, count, 1), above)], threshold
        )
        return _Climb(threshold, Search(search.found, spent.preparations + search.preparations))

    start = _Climb(jnp.full((), -jnp.inf), Search(jnp.array(True), jnp.zeros(())))
    largest, spent = counted_while(lambda _, last: last.spent.found, climb, start)
    return largest, spent.preparations
