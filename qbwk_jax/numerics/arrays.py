"""Array operations in the forms that are exact on accelerators and fast over many seeds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from qbwk_jax._compiler import target

SHORT_AXIS = 16
# Up to either, a select is faster than one write for each seed.
_FEW_COLUMNS, _FEW_ENTRIES = 8, 256


def as_float(value: object) -> Float[Array, "..."]:
    """An array of the default float type: float32, or float64 where that is enabled."""
    return jnp.asarray(value, dtype=float)


def one_hot(index: Int[Array, ""], size: int) -> Bool[Array, " size"]:
    return jnp.arange(size, dtype=jnp.int32) == index


def pick(array: Shaped[Array, "*rest size"], index: Int[Array, ""]) -> Shaped[Array, " *rest"]:
    """`array[..., index]`. Over a short axis, selects vectorise across seeds and gathers do not."""
    size = array.shape[-1]
    if size > SHORT_AXIS:
        return jnp.take(array, index, axis=-1, mode="clip")
    masked = jnp.where(
        jnp.broadcast_to(one_hot(index, size), array.shape), array, array.dtype.type(0)
    )
    return masked.any(axis=-1) if array.dtype == bool else masked.sum(axis=-1, dtype=array.dtype)


def put(
    array: Shaped[Array, "*rest size"], index: Int[Array, ""], value: ArrayLike
) -> Shaped[Array, "*rest size"]:
    """`array.at[..., index].set(value)`, as a select."""
    mask = jnp.broadcast_to(one_hot(index, array.shape[-1]), array.shape)
    column = jnp.broadcast_to(jnp.asarray(value, array.dtype), array.shape[:-1])
    return jnp.where(mask, column[..., None], array)


def _is_written_in_place(array: Array) -> bool:
    large = array.shape[-1] > _FEW_COLUMNS and array.size > _FEW_ENTRIES
    return large and target() not in ("gpu", "tpu")


def overwrite(
    array: Shaped[Array, "*rest size"], index: Int[Array, ""], value: ArrayLike
) -> Shaped[Array, "*rest size"]:
    """`put` for a loop's state, at an index in range. A CPU writes a large one in place."""
    if not _is_written_in_place(array):
        return put(array, index, value)
    column = jnp.broadcast_to(jnp.asarray(value, array.dtype), array.shape[:-1])
    return lax.dynamic_update_index_in_dim(array, column[..., None], index, -1)


def added(
    counts: Int[Array, " size"], index: Int[Array, ""], more: Int[Array, ""]
) -> Int[Array, " size"]:
    """`counts.at[index].add(more)`."""
    if _is_written_in_place(counts):
        return overwrite(counts, index, pick(counts, index) + more)
    return counts + jnp.where(one_hot(index, counts.size), more, counts.dtype.type(0))


def either(condition: Bool[Array, "..."], chosen: Any, otherwise: Any) -> Any:
    """`where`, for pytrees."""

    def one(new: Any, old: Any) -> Any:
        return old if new is old else jnp.where(condition, new, old)

    return jax.tree.map(one, chosen, otherwise)


def first(mask: Bool[Array, " size"]) -> Int[Array, ""]:
    """The index of the first true entry, or the last index if there is none."""
    size = mask.shape[0]
    return jnp.where(mask, jnp.arange(size, dtype=jnp.int32), size - 1).min()


def matvec(
    matrix: Float[Array, "rows columns"], vector: Float[Array, " columns"]
) -> Float[Array, " rows"]:
    """`matrix @ vector` at full precision: accelerators round a dot to bfloat16 or TF32."""
    return (matrix * vector[None, :]).sum(axis=1)


def vecmat(
    vector: Float[Array, " rows"], matrix: Float[Array, "rows columns"]
) -> Float[Array, " columns"]:
    """`vector @ matrix` at full precision."""
    return (vector[:, None] * matrix).sum(axis=0)


def ratio(top: ArrayLike, bottom: ArrayLike, otherwise: ArrayLike = 0.0) -> Float[Array, "..."]:
    """`top / bottom` where `bottom` is positive. Neither the value nor its gradient is NaN."""
    defined = jnp.asarray(bottom) > 0
    return jnp.where(defined, top / jnp.where(defined, bottom, 1.0), otherwise)


def polynomial(coefficients: list[float], x: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
    """The constant term comes first."""
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def semidefinite_root(covariance: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """A Cholesky factor of the correlation matrix, which may be singular."""
    size = covariance.shape[0]
    identity = jnp.eye(size, dtype=bool)
    scale = ratio(1.0, jnp.sqrt(jnp.where(identity, covariance, 0.0).sum(axis=0)))
    rest = jnp.where(identity, 1.0, covariance * scale[:, None] * scale[None])
    root = jnp.zeros_like(covariance)
    for index in range(size):
        pivot = rest[index, index]
        column = rest[index] * jnp.where(pivot > 1e-4, jnp.maximum(pivot, 1e-4) ** -0.5, 0.0)
        rest = rest - column[:, None] * column[None]
        root = jnp.where(jnp.arange(size)[None] == index, column[:, None], root)
    return root


class Sum(NamedTuple):
    """A running sum in two floats. One float32 stops growing at 2^24 and drifts long before."""

    high: Float[Array, " *shape"]
    low: Float[Array, " *shape"]

    @staticmethod
    def zeros(*shape: int) -> "Sum":
        return Sum(jnp.zeros(shape), jnp.zeros(shape))

    def add(self, term: Float[Array, " *shape"]) -> "Sum":
        """Kahan's compensated addition."""
        corrected = term + self.low
        high = self.high + corrected
        return Sum(high, corrected - (high - self.high))

    @property
    def value(self) -> Float[Array, " *shape"]:
        return self.high + self.low


def whole_or_negative(value: ArrayLike, dtype: DTypeLike) -> Int[Array, " *shape"]:
    """An index or a count from a user's policy. A fraction becomes -1, which neither may be."""
    value = jnp.asarray(value)
    if jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(value == jnp.floor(value), value, -1)
    return value.astype(dtype)
