"""Counted loops that `lanes` can batch. A `fori_loop` is a `scan`, which it leaves to `vmap`."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from qbwk_jax._compiler import short_while
from qbwk_jax.numerics.arrays import pick, put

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


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]], start: Carry, items: Any
) -> tuple[Carry, Any]:
    """`lax.scan`, over a few items."""
    items = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), items)
    count = jax.tree.leaves(items)[0].shape[-1]

    def at(index: Array) -> Any:
        return jax.tree.map(lambda part: pick(part, index), items)

    def step(index: Array, both: tuple[Carry, Any]) -> tuple[Carry, Any]:
        carry, result = body(both[0], at(index))
        return carry, jax.tree.map(lambda whole, own: put(whole, index, own), both[1], result)

    body = jax.jit(body)  # So that it is traced once.
    shapes = jax.eval_shape(body, start, at(jnp.int32(0)))[1]
    blank = jax.tree.map(lambda part: jnp.zeros((*part.shape, count), part.dtype), shapes)
    end, results = repeat(count, step, (start, blank))
    return end, jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), results)
