"""The block cipher Threefry-2x32 (Salmon et al., 2011), as plain integer arithmetic.

On a CPU `jax.random` runs it as a loop that XLA cannot fuse, which would cost more than the rest of
a round. It is a primitive, since its hundred operations would be half of all that we trace.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, ArrayLike, UInt32

Words = UInt32[Array, " *shape"]
Stream = tuple[UInt32[Array, ""], UInt32[Array, ""]]
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_threefry = Primitive("threefry")
_threefry.multiple_results = True
_stacked = Primitive("threefry_stacked")


def threefry(stream: Stream, first: ArrayLike, second: ArrayLike) -> tuple[Words, Words]:
    """Two words of counter in, two random words out."""
    left, right = _threefry.bind(*_operands(stream, first, second))
    return left, right


def stacked(stream: Stream, first: ArrayLike, second: ArrayLike) -> UInt32[Array, "2 *shape"]:
    """`threefry`'s words as one array."""
    return _stacked.bind(*_operands(stream, first, second))


def _operands(stream: Stream, *counters: ArrayLike) -> Sequence[Words]:
    return jnp.broadcast_arrays(*stream, *(jnp.asarray(x).astype(jnp.uint32) for x in counters))


def _encrypt(low: Words, high: Words, first: Words, second: Words) -> list[Words]:
    words = (low, high, low ^ high ^ np.uint32(0x1BD11BDA))
    left, right = first + low, second + high
    for block in range(1, 6):
        for rotation in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = left ^ ((right << np.uint32(rotation)) | (right >> np.uint32(32 - rotation)))
        left = left + words[block % 3]
        right = right + words[(block + 1) % 3] + np.uint32(block)
    return [left, right]


def _stack(*operands: Words) -> UInt32[Array, "2 *shape"]:
    return jnp.stack(_encrypt(*operands))


def _stack_by_select(*operands: Words) -> UInt32[Array, "2 *shape"]:
    """A CPU computes each row by itself anyway, but would also compile the cipher for each."""
    left, right = _encrypt(*(lax.broadcast(x, (2,)) for x in operands))
    return lax.select(lax.broadcasted_iota(np.int32, left.shape, 0) == 0, left, right)


def _stacked_type(low: Any, *_: Any) -> Any:
    sharding = low.sharding.update(spec=PartitionSpec(None, *low.sharding.spec))
    return low.update(shape=(2, *low.shape), weak_type=False, sharding=sharding)


def _batched(primitive: Primitive, operands: Any, axes: Any) -> tuple[Any, Any]:
    """The batch goes where the first operand that has one holds it."""
    axis = next(at for at in axes if at is not None)
    aligned = [
        jnp.expand_dims(x, axis) if at is None else jnp.moveaxis(x, at, axis)
        for x, at in zip(operands, axes, strict=True)
    ]
    words = primitive.bind(*jnp.broadcast_arrays(*aligned))
    return words, [axis, axis] if primitive.multiple_results else axis + 1


_threefry.def_impl(jax.jit(_encrypt))
_threefry.def_abstract_eval(lambda low, *_: [low.update(weak_type=False)] * 2)
batching.primitive_batchers[_threefry] = functools.partial(_batched, _threefry)
mlir.register_lowering(_threefry, mlir.lower_fun(_encrypt))

_stacked.def_impl(jax.jit(_stack))
_stacked.def_abstract_eval(_stacked_type)
batching.primitive_batchers[_stacked] = functools.partial(_batched, _stacked)
mlir.register_lowering(_stacked, mlir.lower_fun(_stack, multiple_results=False))
mlir.register_lowering(
    _stacked, mlir.lower_fun(_stack_by_select, multiple_results=False), platform="cpu"
)
