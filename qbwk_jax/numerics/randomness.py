"""Random numbers for inner loops, from JAX's own generator. No `jax.config` setting alters them."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from qbwk_jax._compiler import materialise, threefry, threefry_stacked
from qbwk_jax.base.errors import InputError
from qbwk_jax.numerics.arrays import SHORT_AXIS, as_float
from qbwk_jax.numerics.special import normal_quantile

_GENERATORS = {(2,): "threefry2x32", (4,): "rbg"}  # By the shape of a key in the old style.


def _stream(key: PRNGKeyArray) -> tuple[UInt32[Array, ""], UInt32[Array, ""]]:
    data = jax.random.key_data(key)
    return data[0], data[-1]


def derive(key: PRNGKeyArray, index: ArrayLike, purpose: ArrayLike = 0) -> PRNGKeyArray:
    """An independent key for each (index, purpose), like `jax.random.fold_in`."""
    words = threefry_stacked(_stream(key), 1 + jnp.asarray(purpose), index)
    return jax.random.wrap_key_data(materialise(words), impl="threefry2x32")


def seed_key(key: PRNGKeyArray, index: ArrayLike) -> PRNGKeyArray:
    """The key of a sweep's seed number `index`. It equals `jax.random.fold_in(key, index)`."""
    return derive(key, index, -1)


def bits(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> UInt32[Array, "..."]:
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return materialise(threefry(_stream(key), 0, counters)[0])


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    """Strictly between 0 and 1, with all 32 bits kept near 0, where rare events are decided."""
    scaled = ((bits(key, shape) >> np.uint32(1)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31
    return jnp.minimum(scaled, 1 - jnp.finfo(scaled.dtype).epsneg)


def normal(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
    return _normal_from(bits(key, shape))


def _normal_from(words: UInt32[Array, " *shape"]) -> Float[Array, " *shape"]:
    """From 23 random bits, so float32 does the work at any precision."""
    steps = (words >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32)
    centred = (steps - (2**22 - 0.5)) * 2.0**-22
    return materialise(normal_quantile(centred)).astype(float)


class Span(NamedTuple):
    """Some of an arm's pulls. Two runs share the luck of those pulls that both of them make."""

    key: PRNGKeyArray  # The arm's own.
    start: Int[Array, ""]
    end: Int[Array, ""]

    def luck(self, streams: Int[Array, " streams"]) -> Float[Array, " streams"]:
        """A standard normal for each stream: the growth of its Brownian motion over the span.

        The motion is Lévy's sum of tents, one for each power of two, so any span costs the same.
        """
        ends = jnp.stack([self.start, self.end])[:, None]
        levels = np.arange(1, 42 if ends.dtype.itemsize == 8 else 31)[None]
        shifts, widths = levels.astype(ends.dtype), (2**levels).astype(ends.dtype)
        tent, place = ends >> shifts, ends & (widths - 1)
        # The last level is a straight line, longer than any run.
        heights = jnp.where(levels < levels.max(), jnp.minimum(place, widths - place), place)
        names = (shifts + 64 * (tent >> 16 >> 16))[None]
        names += 2**14 * streams[:, None, None].astype(ends.dtype)
        normals = _normal_from(materialise(threefry(_stream(self.key), names, tent[None])[0]))
        terms = normals * (heights.astype(float) * as_float(2.0 ** (-levels / 2)))[None]
        length = jnp.maximum(self.end - self.start, 1).astype(float)
        return (terms[:, 1] - terms[:, 0]).sum(axis=1) / jnp.sqrt(length)


def largest_normal(key: PRNGKeyArray, counts: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The largest of `counts` standard normal draws, by inverting its distribution function."""
    level = -jnp.log1p(-uniform(key, counts.shape).astype(jnp.float32).clip(max=1 - 2.0**-24))
    tail = -jnp.expm1(-level / counts.astype(jnp.float32))
    return materialise(-jax.scipy.special.ndtri(tail.clip(1e-30, 1 - 2.0**-24))).astype(float)


def apportion(key: PRNGKeyArray, weights: Float[Array, " size"], total: Int[Array, ""]) -> Array:
    """Whole numbers that sum to `total`, each its share on average and within 1 of it."""
    ends = _running_totals(weights)
    ends = jnp.floor(ends / ends[-1] * total.astype(float) + uniform(key)).astype(total.dtype)
    ends = jnp.minimum(ends, total)
    return ends - jnp.concatenate([jnp.zeros(1, total.dtype), ends[:-1]])


def _running_totals(weights: Float[Array, " size"]) -> Float[Array, " size"]:
    if weights.size > SHORT_AXIS:
        return jnp.cumsum(weights)
    indices = jnp.arange(weights.size, dtype=jnp.int32)
    return jnp.where(indices[:, None] <= indices[None], weights[:, None], 0.0).sum(axis=0)


def categorical(key: PRNGKeyArray, weights: Float[Array, " size"]) -> Int[Array, ""]:
    """An index drawn in proportion to `weights`. One with weight 0 is never drawn."""
    indices, totals = jnp.arange(weights.size, dtype=jnp.int32), _running_totals(weights)
    # Rounding can put the threshold past the last total, hence the second condition.
    passed = (totals > uniform(key) * totals[-1]) & (weights > 0)
    last = jnp.where(weights > 0, indices, 0).max()
    return jnp.where(passed, indices, last).min()


def random_argmax(key: PRNGKeyArray, scores: Float[Array, " size"]) -> Int[Array, ""]:
    """The index of the largest score, with ties broken uniformly at random."""
    return categorical(key, (scores == scores.max()).astype(float))


def typed(key: object) -> PRNGKeyArray:
    """One key of the new style, from either style."""
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return cast(PRNGKeyArray, key)
        if key.dtype == np.uint32 and key.shape in _GENERATORS:
            return jax.random.wrap_key_data(jnp.asarray(key), impl=_GENERATORS[key.shape])
    raise InputError(
        "key must be one key, such as jax.random.key(0). For many, use vmap or qb.sweep."
    )
