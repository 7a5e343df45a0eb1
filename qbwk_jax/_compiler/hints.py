"""Two operations that change no value, but steer XLA's CPU compiler. Other back ends ignore them.

XLA fuses cheap operations into their consumers, without regard to how long the chain has grown.
In a simulated round that costs about five times the useful work. `lax.optimization_barrier` is
removed before fusion, but a layout constraint is not, so `materialise` is one.

Some releases of JAX turn `old = where(mask, new, old)` into masked stores, which take five times as
long as plain ones on an EPYC without AVX-512. `blend` is a select that writes whole vectors.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Shaped

_materialise = Primitive("materialise")
Same = Shaped[Array, " *shape"]
_blend = Primitive("blend")


def materialise(value: Shaped[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """`value`, written to memory once."""
    return _materialise.bind(value)


def _constrain_layout(value: Array) -> Array:
    if not (value.size and value.ndim) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        return value
    return with_layout_constraint(value, Layout(major_to_minor=tuple(range(value.ndim))))


_materialise.def_impl(lambda value: value)
_materialise.def_abstract_eval(lambda value: value)
ad.deflinear2(_materialise, lambda cotangent, _: [cotangent])
batching.defvectorized(_materialise)
mlir.register_lowering(_materialise, lambda _, value: [value])
mlir.register_lowering(
    _materialise, mlir.lower_fun(_constrain_layout, multiple_results=False), platform="cpu"
)


def blend(mask: Bool[Array, " *shape"], new: Same, old: Same) -> Same:
    """`lax.select(mask, new, old)`, to the bit."""
    return _blend.bind(mask, new, old) if _is_word(old.dtype) else lax.select(mask, new, old)


def _is_word(dtype: Any) -> bool:
    """Only these have masked stores."""
    return not jax.dtypes.issubdtype(dtype, jax.dtypes.extended) and (
        dtype.kind in "iuf" and dtype.itemsize >= 4
    )


def _by_bits(mask: Array, new: Array, old: Array) -> Array:
    word = jnp.dtype(f"uint{8 * old.dtype.itemsize}")
    after, before = (lax.bitcast_convert_type(x, word) for x in (new, old))
    # A minimum with all ones or none. From an "and", LLVM would recover the select.
    changed = lax.min(after ^ before, jnp.zeros_like(before) - mask.astype(word))
    return lax.bitcast_convert_type(before ^ changed, old.dtype)


def _tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _blend.bind(*primals), lax.select(primals[0], *map(ad.instantiate_zeros, tangents[1:]))


def _batched(operands: Any, axes: Any) -> tuple[Array, int]:
    return jax.vmap(lax.select, tuple(axes))(*operands), 0


_blend.def_impl(lax.select)
_blend.def_abstract_eval(lambda mask, new, old: jax.core.ShapedArray.update(old, weak_type=False))
ad.primitive_jvps[_blend] = _tangent
batching.primitive_batchers[_blend] = _batched
mlir.register_lowering(_blend, mlir.lower_fun(lax.select, multiple_results=False))
mlir.register_lowering(_blend, mlir.lower_fun(_by_bits, multiple_results=False), platform="cpu")
