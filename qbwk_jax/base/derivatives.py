"""Refusing a derivative that would be wrong."""

from typing import Any, TypeVar

import equinox as eqx
import jax

from qbwk_jax.base.errors import InputError

Tree = TypeVar("Tree")


def without_derivative(tree: Tree, message: str) -> Tree:
    """`tree`. Differentiating through it raises an `InputError` with this message."""

    @jax.custom_jvp
    def guard(arrays: Tree) -> Tree:
        return arrays

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(message)

    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(guard(arrays), static)
