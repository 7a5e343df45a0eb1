"""A select that a CPU compiles to whole-vector writes, even where it updates an array in place.

Some releases of JAX turn `old = where(mask, new, old)` into masked stores, which take five times as
long as plain ones on an EPYC without AVX-512. Other back ends see an ordinary select.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Shaped

Same = Shaped[Array, " *shape"]
_blend = Primitive("blend")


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
