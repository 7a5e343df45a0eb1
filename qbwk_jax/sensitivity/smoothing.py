"""Gradients by parameter smoothing on common random numbers.

Each seed moves every parameter a small step up or down at random, runs the exact simulator there
and at the mirror image with the same key, and credits the difference to each parameter's sign. It
costs two runs however many parameters there are, and is biased by the curvature within a step.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.numerics.arrays import ratio
from qbwk_jax.numerics.randomness import derive, uniform
from qbwk_jax.problems.analysis import relax
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import Job

Leaves = Sequence[Array]


def regret_of(job: Job, key: PRNGKeyArray) -> Float[Array, ""]:
    return play(job, relax(job.problem), key)[0].regret


def smoothed_samples(
    objective: Callable[[Leaves, PRNGKeyArray], Float[Array, ""]],
    below: Leaves,
    above: Leaves,
    keys: PRNGKeyArray,
) -> tuple[Float[Array, " seeds"], list[Array]]:
    """Each seed's smoothed objective, and its estimate of the slope from `below` to `above`."""

    def signs(key: PRNGKeyArray) -> list[Array]:
        return [
            uniform(derive(key, index, 9), leaf.shape) < 0.5 for index, leaf in enumerate(below)
        ]

    def at_corner(key: PRNGKeyArray, mirrored: Array) -> Float[Array, ""]:
        corner = [
            jnp.where(up ^ mirrored, high, low)
            for up, low, high in zip(signs(key), below, above, strict=True)
        ]
        return objective(corner, key)

    seeds = keys.shape[0]
    # One batch for both sides, so that the simulator is compiled once.
    values = jax.vmap(at_corner)(
        jnp.concatenate([keys, keys]), jnp.arange(2 * seeds) >= seeds
    ).reshape(2, seeds)

    def slopes(key: PRNGKeyArray, change: Array) -> list[Array]:
        return [
            ratio(jnp.where(up, change, -change), high - low)
            for up, low, high in zip(signs(key), below, above, strict=True)
        ]

    return values.mean(axis=0), jax.vmap(slopes)(keys, values[0] - values[1])
