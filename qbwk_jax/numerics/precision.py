"""Counts and floats on their way from 32-bit code into a computation in 64 bits."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.base.errors import concrete
from qbwk_jax.base.settings import x64_enabled

Tree = TypeVar("Tree")
_MILLION = 10**6


class LongCount(NamedTuple):
    """A count that passes whole through 32-bit code."""

    millions: Int[Array, " *shape"]
    units: Int[Array, " *shape"]

    @staticmethod
    def of(count: ArrayLike | Sequence[int]) -> "LongCount":
        known = concrete(count)
        parts = divmod(jnp.asarray(count) if known is None else known.astype(np.int64), _MILLION)
        return LongCount(*(jnp.asarray(part).astype(jnp.int32) for part in parts))

    @property
    def size(self) -> int:
        return self.units.size

    def astype(self, dtype: Any) -> Array:
        return self.millions.astype(dtype) * _MILLION + self.units.astype(dtype)


def widened(tree: Tree) -> Tree:
    """Each float32 as a float64, for use where those are enabled."""
    return jax.tree.map(
        lambda x: _as_written(x) if eqx.is_array(x) and x.dtype == jnp.float32 else x, tree
    )


def in_default_precision(tree: Tree) -> Tree:
    """What was built in float32 may be used where 64 bits have been enabled since."""
    return widened(tree) if x64_enabled() else tree


def _as_written(value: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The short decimal that rounds to `value`, if there is one.

    A plain cast makes 0.45 into 0.44999999, which over 1e12 rounds is 12,000 units of budget.
    """
    result = wide = jnp.asarray(value, jnp.float64)
    decade = jnp.floor(jnp.log10(jnp.clip(jnp.abs(wide), 1e-15, 1e15)))
    for digits in (7, 6):
        scale = jnp.round(10 ** jnp.maximum(digits - 1 - decade, 0))
        short = jnp.round(wide * scale) / scale
        result = jnp.where(short.astype(jnp.float32) == value, short, result)
    return result
