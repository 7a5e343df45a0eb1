"""What every check asks of a user's code."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax

from qbwk_jax.base.errors import InputError


@contextlib.contextmanager
def rule(words: str) -> Iterator[None]:
    """Turns a failed assertion of chex into these words."""
    try:
        yield
    except AssertionError as error:
        raise InputError(f"{words} {str(error).partition('failed: ')[2]}") from None


@contextlib.contextmanager
def traceable(subject: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{subject} branches in Python on a traced value, or hands one to NumPy. Use "
            "jnp.where, lax.cond and lax.while_loop."
        ) from error


def pure_result(subject: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """Two traces, so that randomness or mutation on the Python side shows."""
    with traceable(subject):
        first, second = (jax.jit(lambda *x: function(*x))(*arguments) for _ in range(2))  # noqa: PLW0108
    comparable = jax.tree.map(_without_nan, (first, second))
    if not eqx.tree_equal(*comparable):
        raise InputError(
            f"{subject} is not pure: the same state and key gave two answers. Draw from `key` "
            "alone."
        )
    return first


def _without_nan(leaf: jax.Array) -> jax.Array:
    return jax.numpy.nan_to_num(leaf) if eqx.is_inexact_array(leaf) else leaf
