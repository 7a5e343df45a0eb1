"""Amplitude amplification with an unknown success rate, simulated by its exact success law."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import first, one_hot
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
    held: Bool[Array, " size"]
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


def find_largest(
    scores: Float[Array, " size"], count: ArrayLike, key: PRNGKeyArray
) -> tuple[Bool[Array, " size"], Scalar]:
    """The `count` largest scores that were found, and the preparations that it took.

    It replaces the least that it holds, until a search of 16√n preparations finds nothing better.
    That takes about √(n · count) of them (Dürr, Heiligman, Høyer and Mhalla, 2006).
    """
    size = scores.size
    least, patience = jnp.full((), 1 / size), jnp.full((), 16 * size**0.5)

    def climb(step: Array, last: _Climb) -> _Climb:
        held, spent = last
        own, is_full = jnp.where(held, scores, jnp.inf), held.sum() >= count
        better = (~held & (~is_full | (scores > own.min()))).astype(float)
        search = amplify(better.mean(), least, patience, derive(key, step))
        kept = held & ~(is_full & one_hot(first(own == own.min()), size))
        new = kept | one_hot(categorical(derive(key, step, 1), better), size)
        spent = Search(search.found, spent.preparations + search.preparations)
        return _Climb(jnp.where(search.found, new, held), spent)

    start = _Climb(jnp.zeros(size, bool), Search(jnp.array(True), jnp.zeros(())))
    held, spent = counted_while(lambda _, last: last.spent.found, climb, start)
    return held, spent.preparations
