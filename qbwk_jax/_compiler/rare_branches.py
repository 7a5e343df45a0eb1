"""Run a branch for the few lanes that take it, and write its results among the others'."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Bool

from qbwk_jax._compiler.jaxprs import Flags, Values

_GROUP = 128  # A TPU's vector.
_MOST_TURNS = 128  # For a branch that every lane takes.


class _Queue(NamedTuple):
    last: Array  # The next to serve, or -1.
    outputs: Values


def lane_by_lane(
    branch: ClosedJaxpr, taken: Bool[Array, " lanes"], inputs: Values, flags: Flags, usual: Values
) -> Values:
    def last_before(lane: Array | int) -> Array:
        indices = jnp.arange(taken.size, dtype=jnp.int32)
        return jnp.where(taken & (indices < lane), indices, -1).max()

    def serve(queue: _Queue) -> _Queue:
        lane = queue.last.astype(jnp.uint32)  # So that no code is spent on negative indices.
        # An array that is read from its own update needs no copy.
        updates = {id(old): new for old, new in zip(usual, queue.outputs, strict=True)}
        own = [
            lax.dynamic_index_in_dim(updates.get(id(x), x), lane, x.ndim - 1, False) if flag else x
            for x, flag in zip(inputs, flags, strict=True)
        ]
        results = jax.core.eval_jaxpr(branch.jaxpr, branch.consts, *own)
        updated = [
            lax.dynamic_update_index_in_dim(x, result, lane, x.ndim - 1)
            for x, result in zip(queue.outputs, results, strict=True)
        ]
        return _Queue(last_before(queue.last), updated)

    start = _Queue(last_before(taken.size), usual)
    return lax.while_loop(lambda queue: queue.last >= 0, serve, start).outputs


def in_groups(
    branch: Callable[[Values, int], Values],
    taken: Bool[Array, " lanes"],
    inputs: Values,
    flags: Flags,
    usual: Values,
) -> Values:
    """The lanes stand in columns, and each turn serves the last that waits in every column."""
    width = taken.size
    columns = min(_GROUP * math.ceil(width / (_GROUP * _MOST_TURNS)), width)
    waiting = jnp.pad(taken, (0, -width % columns)).reshape(-1, columns)
    lanes = jnp.arange(waiting.size, dtype=jnp.int32).reshape(waiting.shape)

    def last_before(lane: Array) -> Array:
        return jnp.where(waiting & (lanes < lane[None]), lanes, -1).max(axis=0)

    def serve(queue: _Queue) -> _Queue:
        # An idle column repeats another's lane, so the branch never sees one that did not take it.
        chosen = jnp.where(queue.last >= 0, queue.last, queue.last.max())
        own = [_gather(x, chosen) if flag else x for x, flag in zip(inputs, flags, strict=True)]
        updated = [
            _rows(x).at[:, chosen].set(_rows(result), mode="promise_in_bounds").reshape(x.shape)
            for x, result in zip(queue.outputs, branch(own, columns), strict=True)
        ]
        return _Queue(last_before(queue.last), updated)

    start = _Queue(last_before(jnp.full(columns, width, jnp.int32)), usual)
    return lax.while_loop(lambda queue: queue.last.max() >= 0, serve, start).outputs


def _rows(array: Array) -> Array:
    """A TPU gathers with the lanes in front, and would pad each small axis after to a tile."""
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def _gather(array: Array, lanes: Array) -> Array:
    return jnp.take(_rows(array), lanes, axis=1, mode="clip").reshape(*array.shape[:-1], lanes.size)
