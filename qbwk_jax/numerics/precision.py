"""64-bit arithmetic for one computation, whatever the caller's JAX flag says."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax._compiler.batching import Traced, run_program
from qbwk_jax.base.errors import concrete

Tree = TypeVar("Tree")
_MILLION = 10**6


def x64_enabled() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def x64_scope(enabled: bool) -> AbstractContextManager[None]:
    """A precision for this thread. Neither a new thread nor a worker inherits the caller's."""
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental  # It moved in JAX 0.8.
    return home.enable_x64(enabled)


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


def in_64_bits(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function`, traced, batched and lowered with 64-bit types enabled.

    A plain scope would have ended by the time an outer `jit` or `vmap` comes to its program.
    """

    def wrapped(*arguments: Any) -> Tree:
        if x64_enabled():
            return function(*arguments)
        with x64_scope(True):
            program, inputs, structure = Traced.of(function, *arguments)
        return jax.tree.unflatten(structure, _wide_call.bind(*inputs, program=program))

    return wrapped


def _evaluate(*inputs: Array, program: ClosedJaxpr) -> Sequence[Array]:
    with x64_scope(True):
        return run_program(program, *inputs)


def _lower(context: Any, *inputs: Any, program: ClosedJaxpr) -> Any:
    with x64_scope(True):
        return mlir.lower_fun(functools.partial(run_program, program))(context, *inputs)


def _batch(inputs: Sequence[Array], axes: Sequence[int | None], *, program: ClosedJaxpr) -> Any:
    outputs = in_64_bits(jax.vmap(functools.partial(run_program, program), tuple(axes)))(*inputs)
    return outputs, [0] * len(outputs)


_wide_call = Primitive("in_64_bits")
_wide_call.multiple_results = True
_wide_call.def_impl(_evaluate)
_wide_call.def_abstract_eval(lambda *_, program: program.out_avals)
mlir.register_lowering(_wide_call, _lower)
batching.fancy_primitive_batchers[_wide_call] = lambda _, inputs, axes, *, program: _batch(
    inputs, axes, program=program
)
