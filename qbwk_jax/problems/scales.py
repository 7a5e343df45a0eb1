"""From a problem's own units to those of a policy, in which everything lies in [0, 1]."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.problems.problem import Problem

_AMPLE = 1e6  # A budget of this many times the largest cost stands for an infinite one.


def origins(problem: Problem) -> Float[Array, " coordinates"] | None:
    """The values that a policy sees as 0, if not all are 0: the worst loss, and no cost."""
    if not problem._signed:
        return None
    least = jnp.minimum(problem.outcomes.least_reward(), 0.0)
    return jnp.append(least, jnp.zeros_like(problem.budget_per_round))


def above(values: Float[Array, "coordinates *rest"], origin: Array | None) -> Array:
    return values if origin is None else values - origin.reshape(-1, *[1] * (values.ndim - 1))


def units(problem: Problem) -> Float[Array, " coordinates"]:
    """The range of the reward and of each cost. It always takes in 0, which a stopped run earns."""
    largest = problem.outcomes.largest()
    if problem._signed:
        largest = above(jnp.maximum(largest, 0.0), origins(problem))
    return jnp.where(largest > 0, largest, 1.0)


def scaled_means(problem: Problem) -> Float[Array, "coordinates arms"]:
    """As a policy sees them, in [0, 1]."""
    return above(problem.outcomes.means(), origins(problem)) / units(problem)[:, None]


def finite_budget(problem: Problem) -> Float[Array, " resources"]:
    return jnp.minimum(problem.budget_per_round, _AMPLE * units(problem)[1:])
