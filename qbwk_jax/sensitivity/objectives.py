"""What `tune` lowers: a weighted sum of regrets, as a function of a point, and its gradient."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.numerics.randomness import derive, seed_key
from qbwk_jax.problems.problem import Problem
from qbwk_jax.sensitivity.coordinates import with_log_odds, with_settings
from qbwk_jax.sensitivity.parameters import leaf_paths, with_leaves
from qbwk_jax.sensitivity.policy_gradient import acts_through_choices, policy_gradient
from qbwk_jax.sensitivity.smoothing import Pairs, coupled, regret_of, smoothed
from qbwk_jax.simulation.job import Job, checked_problem

Family = Callable[[PRNGKeyArray], Problem]
Scalar = Float[Array, ""]
_REACH = 0.15  # The smoothing step, in logarithms of settings and of odds.
_FURTHEST = 4.0  # No such coordinate moves further from its start.
_SEEDS_FOR_A_PROBLEM = 8  # Of a family. They are each other's baseline.


class Term(NamedTuple):
    job: Job
    weight: float
    family: Family | None  # If given, each run draws its own problem.

    def drawn(self, key: PRNGKeyArray) -> Job:
        if self.family is None:
            return self.job
        problem = checked_problem(self.family(derive(key, 0, 6)))
        return dataclasses.replace(self.job, problem=problem)


class Smoothed(eqx.Module):
    """Moves the named settings or, without names, the problem."""

    start: Array
    names: tuple[str, ...]

    def placed(self, job: Job, point: Array) -> Job:
        if self.names:
            return dataclasses.replace(job, policy=with_settings(job.policy, self.names, point))
        return dataclasses.replace(job, problem=with_log_odds(job.problem, point))

    def confined(self, point: Array) -> Array:
        return jnp.clip(point, self.start - _FURTHEST, self.start + _FURTHEST)

    @eqx.filter_jit
    def slope(
        self, term: Term, point: Array, key: PRNGKeyArray, seeds: int
    ) -> tuple[Scalar, Array]:
        def objective(corner: Array, key: PRNGKeyArray) -> Scalar:
            return regret_of(
                coupled(self.placed(term.drawn(key), corner.reshape(point.shape))), key
            )

        pairs = Pairs(seeds, point.ravel() - _REACH, point.ravel() + _REACH)
        values, (slope,) = smoothed(objective, [pairs], key)
        return values.mean(), slope.value.reshape(point.shape)


class Learnt(eqx.Module):
    """Moves the policy's own arrays, by the policy gradient."""

    start: list[Array]
    places: tuple[int, ...]  # Among the policy's leaves.
    rounds: int

    @staticmethod
    def of(job: Job, settings: Sequence[str] | None) -> "Learnt":
        leaves, paths = jax.tree.leaves(job), leaf_paths(job)
        floats = (i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf))
        own = (i for i in floats if paths[i][0] == "policy" and acts_through_choices(job, i))
        fields = {i: paths[i][1] for i in own}
        for name in settings or ():
            if name not in fields.values():
                raise unknown_name("setting", name, dict.fromkeys(fields.values()))
        chosen = [i for i, name in fields.items() if settings is None or name in settings]
        if not chosen:
            raise InputError(f"{type(job.policy).__name__} has no setting to tune.")
        places = tuple(i - _first_of_policy(job) for i in chosen)
        return Learnt([leaves[i] for i in chosen], places, job.length)

    def placed(self, job: Job, point: list[Array]) -> Job:
        return with_leaves(job, dict(zip(self._indices(job), point, strict=True)))

    def confined(self, point: list[Array]) -> list[Array]:
        return point

    @eqx.filter_jit
    def slope(
        self, term: Term, point: list[Array], key: PRNGKeyArray, seeds: int
    ) -> tuple[Scalar, Any]:
        size = seeds if term.family is None else min(seeds, _SEEDS_FOR_A_PROBLEM)

        def of_problem(key: PRNGKeyArray) -> tuple[Scalar, list[Array]]:
            job, indices = self.placed(term.drawn(key), point), self._indices(term.job)
            regrets, slopes = policy_gradient(job, self.rounds, _keys(key, size), indices)
            return regrets.mean(), [slopes[i][0] for i in indices]

        found = jax.vmap(of_problem)(_keys(key, -(-seeds // size)))
        return jax.tree.map(lambda x: x.mean(axis=0), found)

    def _indices(self, job: Job) -> list[int]:
        return [_first_of_policy(job) + place for place in self.places]


def _first_of_policy(job: Job) -> int:
    """The members of a family may differ in how many leaves come before it."""
    return len(jax.tree.leaves(job.problem))


def _keys(key: PRNGKeyArray, count: int) -> PRNGKeyArray:
    return jax.vmap(lambda index: seed_key(key, index))(jnp.arange(count))


@eqx.filter_jit
def regrets_at(
    space: Smoothed | Learnt, term: Term, point: Any, key: PRNGKeyArray, seeds: int
) -> Float[Array, " seeds"]:
    """From the exact simulator. Coupled draws are exact only in rounds."""

    def regret(key: PRNGKeyArray) -> Scalar:
        job = space.placed(term.drawn(key), point)
        return regret_of(coupled(job) if job.batch is None else job, key)

    return jax.vmap(regret)(_keys(key, seeds))
