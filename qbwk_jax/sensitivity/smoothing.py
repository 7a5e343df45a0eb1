"""Gradients by parameter smoothing on common random numbers.

A pair of runs moves every parameter a small step up or down at random, plays there and at the
mirror image with the same luck, and credits the difference to each parameter's sign. It costs two
runs however many parameters there are, and is biased by the curvature within a step.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.randomness import derive, uniform
from qbwk_jax.problems.relaxation import relax
from qbwk_jax.sensitivity.evidence import Slope
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import Job

Point = Float[Array, " parameters"]


class Pairs(NamedTuple):
    """So many pairs of runs, each between two opposite corners of one box."""

    number: int
    below: Point
    above: Point


def regret_of(job: Job, key: PRNGKeyArray) -> Float[Array, ""]:
    return play(job, relax(job.problem), key)[0].regret


def coupled(job: Job) -> Job:
    return dataclasses.replace(job, coupled=True)


def smoothed(
    objective: Callable[[Point, PRNGKeyArray], Float[Array, ""]],
    groups: Sequence[Pairs],
    key: PRNGKeyArray,
) -> tuple[Float[Array, " pairs"], list[Slope]]:
    """Each pair's mean objective, and each group's slopes."""
    numbers = [group.number for group in groups]
    total, size = sum(numbers), groups[0].below.size
    keys = jax.vmap(lambda index: derive(key, index, 7))(jnp.arange(total))
    ups = jax.vmap(lambda key: uniform(derive(key, 0, 9), (size,)) < 0.5)(keys)
    below, above = (
        jnp.concatenate([jnp.broadcast_to(group[end], (group.number, size)) for group in groups])
        for end in (1, 2)
    )
    corners = jnp.concatenate([jnp.where(ups, above, below), jnp.where(ups, below, above)])
    # One batch for all, so that the simulator is compiled once.
    values = jax.vmap(objective)(corners, jnp.concatenate([keys, keys])).reshape(2, total)
    changes, signs = (jnp.split(x, np.cumsum(numbers)[:-1]) for x in (values[0] - values[1], ups))
    return values.mean(axis=0), [
        _slopes(change, up, group.above - group.below)
        for change, up, group in zip(changes, signs, groups, strict=True)
    ]


def _slopes(changes: Float[Array, " pairs"], ups: Array, widths: Point) -> Slope:
    """One parameter's effect is noise to all others, so what the other pairs show of it is taken
    out. With many parameters and few pairs that would add noise, so it is shrunk."""
    pairs, moving = changes.size, widths > 0
    signs = jnp.where(moving[None], jnp.where(ups, 1.0, -1.0), 0.0)
    credits = changes[:, None] * signs
    known = (credits.sum(axis=0)[None] - credits) / (pairs + moving.sum(dtype=float))
    rest = changes - (known * signs).sum(axis=1)
    effects = Slope.of(known + rest[:, None] * signs)
    # Shared luck can cancel all noise, and rounding is then the error that is left.
    error = jnp.maximum(
        jnp.sqrt(effects.variance), 4 * jnp.finfo(changes.dtype).eps * jnp.abs(effects.value)
    )
    slope = Slope(ratio(effects.value, widths), ratio(error, widths) ** 2)
    return slope.blind(~moving)
