"""Counted loops that `lanes` can batch. A `fori_loop` is a `scan`, which it leaves to `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from qbwk_jax._compiler import target

Carry = TypeVar("Carry")
STEPS_BETWEEN_TESTS = 128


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


def while_with_head_start(
    going: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
    steps: int,
) -> Carry:
    """A `while_loop`. A GPU takes the first `steps` without asking whether any lane needs them.

    It stops for the host at each test of a loop, unless the number of steps is known beforehand.
    """
    if target() == "gpu":
        start = _masked_steps(steps, going, body, start)
    return lax.while_loop(going, body, start)


def while_seldom_tested(
    wanted: Callable[[Carry], Bool[Array, ""]],
    allowed: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
) -> Carry:
    """Apply `body` while both hold. A GPU may take further steps that are only `allowed`."""
    step = body
    if target() == "gpu":
        step = functools.partial(_masked_steps, STEPS_BETWEEN_TESTS, allowed, body)
    return lax.while_loop(lambda carry: wanted(carry) & allowed(carry), step, start)


def _masked_steps(
    count: int,
    going: Callable[[Carry], Bool[Array, ""]],
    body: Callable[[Carry], Carry],
    start: Carry,
) -> Carry:
    def step(_: Int[Array, ""], carry: Carry) -> Carry:
        taken = going(carry)
        return jax.tree.map(
            lambda new, old: old if new is old else jnp.where(taken, new, old), body(carry), carry
        )

    return repeat(count, step, start)


class Proposal(NamedTuple):
    rejected: Bool[Array, ""]
    value: Array


def first_accepted(propose: Callable[[Int[Array, ""]], Proposal], start: Proposal) -> Array:
    """Rejection sampling: the value of `start`, or of the first later proposal that stands."""
    return counted_while(lambda _, last: last.rejected, lambda step, _: propose(step), start).value
