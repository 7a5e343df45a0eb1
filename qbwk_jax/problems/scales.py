"""From a problem's own units to those of a policy, in which everything lies in [0, 1].

A floor is shown from its top down, as a shortfall. So to a policy every limit is a ceiling.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.kinds import FLOOR, SOFT, among
from qbwk_jax.problems.problem import Problem

_AMPLE = 1e6  # A budget of this many times the largest cost stands for an infinite one.


def _is_shifted(problem: Problem) -> bool:
    return problem._signed or bool(among(problem._kinds, *SOFT).any())


def lowest(problem: Problem) -> Float[Array, " coordinates"]:
    """The lower end of each range."""
    return jnp.minimum(problem.outcomes.least(), 0.0)


def _floors(problem: Problem) -> np.ndarray:
    return np.append(False, among(problem._kinds, FLOOR))


def origins(problem: Problem) -> Float[Array, " coordinates"] | None:
    """The values that a policy sees as 0, if not all are 0: the worst loss, and the best costs."""
    if not _is_shifted(problem):
        return None
    if not _floors(problem).any():
        return lowest(problem)
    return lowest(problem) + jnp.where(_floors(problem), units(problem), 0.0)


def above(values: Float[Array, "coordinates *rest"], origin: Array | None) -> Array:
    return values if origin is None else values - origin.reshape(-1, *[1] * (values.ndim - 1))


def units(problem: Problem) -> Float[Array, " coordinates"]:
    """The range of the reward and of each cost. It always takes in 0, which a stopped run earns."""
    largest = problem.outcomes.largest()
    if _is_shifted(problem):
        largest = jnp.maximum(largest, 0.0) - lowest(problem)
    return jnp.where(largest > 0, largest, 1.0)


def directed(problem: Problem, values: Float[Array, " coordinates"]) -> Array:
    """With the sign of each floor's entry turned."""
    floors = _floors(problem)
    return values * as_float(np.where(floors, -1, 1)) if floors.any() else values


def scaled(problem: Problem, values: Float[Array, "coordinates *rest"]) -> Array:
    """As a policy sees them."""
    unit = directed(problem, units(problem))
    return above(values, origins(problem)) / unit.reshape(-1, *[1] * (values.ndim - 1))


def scaled_means(problem: Problem) -> Float[Array, "coordinates arms"]:
    return scaled(problem, problem.outcomes.means())


def finite_budget(problem: Problem) -> Float[Array, " resources"]:
    return jnp.minimum(problem.budget_per_round, _AMPLE * units(problem)[1:])
