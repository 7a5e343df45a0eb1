"""A call in 64 bits, whatever the caller's JAX flag says.

A plain scope would have ended by the time an outer `jit` or `vmap` comes to its program.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from qbwk_jax._compiler import in_64_bits
from qbwk_jax._compiler.jaxprs import Recording, run_program
from qbwk_jax.base.settings import x64_scope


def call(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    with x64_scope(True):
        program, inputs, structure = Recording.of(function, *arguments)
    return jax.tree.unflatten(structure, _wide_call.bind(*inputs, program=program))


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
# JAX 0.12 would ask for a rule to expand the high-level operations inside, which `_lower` does.
_wide_call.is_high = lambda *_, **__: False  # type: ignore[method-assign]
_wide_call.def_impl(_evaluate)
_wide_call.def_effectful_abstract_eval(lambda *_, program: (program.out_avals, program.effects))
mlir.register_lowering(_wide_call, _lower)
batching.fancy_primitive_batchers[_wide_call] = lambda _, inputs, axes, *, program: _batch(
    inputs, axes, program=program
)
