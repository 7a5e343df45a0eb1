"""The cipher as primitives, since its hundred operations would be half of all that we trace."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.sharding import PartitionSpec
from jaxtyping import Array, UInt32

from qbwk_jax._compiler.cipher import Words, encrypt

pair = Primitive("threefry")
pair.multiple_results = True
stacked = Primitive("threefry_stacked")


def _stack(*operands: Words) -> UInt32[Array, "2 *shape"]:
    return jnp.stack(encrypt(*operands))


def _stack_by_select(*operands: Words) -> UInt32[Array, "2 *shape"]:
    """A CPU computes each row by itself anyway, but would also compile the cipher for each."""
    left, right = encrypt(*(lax.broadcast(x, (2,)) for x in operands))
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


pair.def_impl(jax.jit(encrypt))
pair.def_abstract_eval(lambda low, *_: [low.update(weak_type=False)] * 2)
batching.primitive_batchers[pair] = functools.partial(_batched, pair)
mlir.register_lowering(pair, mlir.lower_fun(encrypt))

stacked.def_impl(jax.jit(_stack))
stacked.def_abstract_eval(_stacked_type)
batching.primitive_batchers[stacked] = functools.partial(_batched, stacked)
mlir.register_lowering(stacked, mlir.lower_fun(_stack, multiple_results=False))
mlir.register_lowering(
    stacked, mlir.lower_fun(_stack_by_select, multiple_results=False), platform="cpu"
)
