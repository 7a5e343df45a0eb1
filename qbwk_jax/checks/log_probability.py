"""A check that a policy's `log_probability` is that of its choices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax._compiler import targeting
from qbwk_jax.base.errors import InputError
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.problem import Problem
from qbwk_jax.sensitivity.policy_gradient import acts_through_choices, staged_log_probabilities
from qbwk_jax.sensitivity.settings import with_array_settings
from qbwk_jax.simulation.job import Job, prepare

_ROUNDS, _RUNS, _ERRORS = 12, 4096, 5.0


def check_log_probability(policy: BasePolicy, problem: Problem, horizon: int) -> None:
    """The gradient of a true log probability has the mean 0, whatever the parameters."""
    job = with_array_settings(prepare(problem, policy, horizon))
    with targeting("plain"):
        slopes = np.asarray(_slopes(job, min(horizon, _ROUNDS)), float)
    if not np.isfinite(slopes).all():
        raise InputError("The gradient of log_probability is not finite in the first rounds.")
    if abs(slopes.mean()) > _ERRORS * slopes.std() / _RUNS**0.5 + 1e-5 * abs(slopes).max():
        raise InputError(
            "log_probability is not that of the choices that select makes: its gradient does not "
            "average 0 over them. It must be normalised, and a random draw that select keeps in "
            "the state must pass through jax.lax.stop_gradient."
        )


@eqx.filter_jit
def _slopes(job: Job, rounds: int) -> Float[Array, " runs"]:
    """Of each run's log probability, in one random direction."""
    leaves, first = jax.tree.leaves(job), len(jax.tree.leaves(job.problem))
    own = range(first, first + len(jax.tree.leaves(job.policy)))
    point = {
        i: leaves[i]
        for i in own
        if eqx.is_inexact_array(leaves[i]) and acts_through_choices(job, i)
    }
    root = jax.random.key(0, impl="threefry2x32")
    direction = {
        i: jax.random.normal(jax.random.fold_in(root, i), x.shape, x.dtype)
        for i, x in point.items()
    }

    def slope(key: PRNGKeyArray) -> Any:
        def total(point: dict[int, Array]) -> Array:
            return jnp.sum(staged_log_probabilities(job, point, rounds, key)[0])

        return jax.jvp(total, (point,), (direction,))[1]

    return jax.vmap(slope)(jax.random.split(root, _RUNS))
