"""Counted loops that `lanes` can batch. A `fori_loop` is a `scan`, which it leaves to `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from qbwk_jax._compiler import short_while

Carry = TypeVar("Carry")


class _Counted(NamedTuple):
    step: Int[Array, ""]
    carry: Any


def counted_while(
    going: Callable[[Int[Array, ""], Carry], Bool[Array, ""]],
    body: Callable[[Int[Array, ""], Carry], Carry],
    start: Carry,
) -> Carry:
    """A `while_loop` whose test and body are also told the number of steps so far."""
    return lax.while_loop(
        lambda loop: going(loop.step, loop.carry),
        lambda loop: _Counted(loop.step + 1, body(loop.step, loop.carry)),
        _Counted(jnp.int32(0), start),
    ).carry


def repeat(count: ArrayLike, body: Callable[[Int[Array, ""], Carry], Carry], start: Carry) -> Carry:
    """Apply `body` to the steps 0 … count - 1."""
    return counted_while(lambda step, _: step < count, body, start)


class Proposal(NamedTuple):
    rejected: Bool[Array, ""]
    value: Array


def first_accepted(propose: Callable[[Int[Array, ""]], Proposal], start: Proposal) -> Array:
    """Rejection sampling: the value of `start`, or of the first later proposal that stands."""

    def again(last: _Counted) -> _Counted:
        return _Counted(last.step + 1, propose(last.step))

    first = _Counted(jnp.int32(0), start)
    return short_while(lambda last: last.carry.rejected, again, first, usual=4).carry.value
