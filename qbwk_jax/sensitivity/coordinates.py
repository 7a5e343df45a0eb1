"""The free coordinates in which `tune` moves settings and problems, so that all stay valid."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, unknown_name, whole_number
from qbwk_jax.learners.sampled_bounds import default_failure
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.policies.door import memory_of
from qbwk_jax.policies.options import IntervalPolicy
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.table import Table
from qbwk_jax.quantum.requests import SMALLEST_FAILURE
from qbwk_jax.sensitivity.settings import setting_floor, tunable_settings


def coordinates_of(
    policy: BasePolicy, settings: Sequence[str] | None
) -> tuple[tuple[str, ...], Array]:
    """The names of these settings, by default all, and where they stand."""
    current = tunable_settings(policy)
    names = tuple(current if settings is None else settings)
    for name in names:
        if name not in current:
            raise unknown_name("setting", name, current)
    if not names:
        raise InputError(f"{type(policy).__name__} has no setting to tune.")
    return names, as_float([_coordinate(policy, name, current[name]) for name in names])


def _coordinate(policy: BasePolicy, name: str, value: float) -> float:
    """The logarithm of what the setting scales. An interval's width follows ln(1 / failure)."""
    return math.log(-math.log(value) if name == "failure" else value - setting_floor(policy, name))


def _setting(policy: BasePolicy, name: str, coordinate: Array) -> Array:
    if name == "failure":
        return jnp.maximum(jnp.exp(-jnp.exp(coordinate)), SMALLEST_FAILURE)
    return setting_floor(policy, name) + jnp.exp(coordinate)


def with_explicit_failure(policy: BasePolicy, horizon: int) -> BasePolicy:
    if not isinstance(policy, IntervalPolicy) or policy.failure is not None:
        return policy
    rounds = as_float(whole_number("horizon", horizon, 1, limits.HORIZON))
    if (memory := memory_of(policy)) is not None and not memory.fades:
        rounds = jnp.minimum(rounds, memory.length)
    default = default_failure(rounds)
    return eqx.tree_at(lambda tree: tree.failure, policy, default, is_leaf=lambda x: x is None)


def with_settings(policy: BasePolicy, names: Sequence[str], coordinates: Array) -> BasePolicy:
    values = [_setting(policy, name, coordinates[index]) for index, name in enumerate(names)]
    return eqx.tree_at(lambda tree: [getattr(tree, name) for name in names], policy, values)


def log_odds_of(problem: Problem) -> Array:
    if isinstance(problem.outcomes, Bernoulli):
        return jax.scipy.special.logit(jnp.clip(problem.outcomes.mean, 1e-4, 1 - 1e-4))
    if isinstance(problem.outcomes, Table):
        return jnp.log(jnp.maximum(problem.outcomes.probabilities, 1e-12))
    raise InputError(
        "Only a problem made wholly of Bernoulli arms, or wholly of tables, has probabilities to "
        "move."
    )


def with_log_odds(problem: Problem, log_odds: Array) -> Problem:
    if isinstance(problem.outcomes, Bernoulli):
        return eqx.tree_at(lambda tree: tree.outcomes.mean, problem, jax.nn.sigmoid(log_odds))
    return eqx.tree_at(
        lambda tree: tree.outcomes.probabilities, problem, jax.nn.softmax(log_odds, axis=0)
    )
