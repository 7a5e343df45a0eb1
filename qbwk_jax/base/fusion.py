"""A hint that stops XLA's CPU compiler from recomputing a value in each of its readers.

XLA fuses cheap operations into their consumers, without regard to how long the chain has grown.
In a simulated round that costs about five times the useful work. `lax.optimization_barrier` is
removed before fusion, but a layout constraint is not. Other back ends see the identity.
"""

import jax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Shaped

_materialise = Primitive("materialise")


def materialise(value: Shaped[Array, " *shape"]) -> Shaped[Array, " *shape"]:
    """`value`, written to memory once."""
    return _materialise.bind(value)


def _constrain_layout(value: Array) -> Array:
    if value.size <= 1 or jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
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
