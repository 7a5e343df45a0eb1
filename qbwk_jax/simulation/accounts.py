"""The accounts of a run, and the rounding that its budgets are forgiven."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.learners.messages import Aim
from qbwk_jax.numerics.arrays import Sum
from qbwk_jax.problems.kinds import FLOOR, REFILL, SOFT, STOP, WITHHOLDING, among
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.scales import finite_budget, units
from qbwk_jax.simulation.coherent import OpenCircuits
from qbwk_jax.simulation.usage import Usage


class SetAccounts(NamedTuple):
    """What the pulls of single arms do not tell."""

    rounds: Int[Array, ""]
    lost: Sum  # The sum of the gaps of the sets that were played.


class Accounts(NamedTuple):
    """In the user's units. The overdrawing round counts in all of them."""

    live: Bool[Array, ""]
    broken: Bool[Array, ""]  # The policy took an impossible action.
    pulls: Int[Array, " arms"]  # Of each arm or pair, and then any passes, by context.
    balance: Sum  # The reward so far, then each budget left.
    forfeited: Float[Array, ""]  # The reward of the overdrawing round.
    forfeited_mean: Int[Array, ""]  # Its arm if that reward was a mean, and else -1.
    coherent: Int[Array, " 2"]  # Queries to the reward and consumption oracles.
    circuits: OpenCircuits | None
    score: Any
    last_use: Int[Array, " resources"]  # In blocks: the round by which each was last spent.
    usage: Usage | None = None
    sets: SetAccounts | None = None

    @property
    def pulled(self) -> Int[Array, ""]:
        return self.pulls.sum(axis=-1, dtype=self.pulls.dtype)

    @property
    def rounds(self) -> Int[Array, ""]:
        return self.pulled if self.sets is None else self.sets.rounds

    @property
    def reward(self) -> Float[Array, ""]:
        return self.balance.high[..., 0] + (self.balance.low[..., 0] - self.forfeited)

    def refused_unless(self, legal: Bool[Array, ""]) -> "Accounts":
        """An impossible action ends the run."""
        return self._replace(live=self.live & legal, broken=self.broken | (self.live & ~legal))


class Pull(NamedTuple):
    """An action that has been checked."""

    arm: Int[Array, ""]  # Of the problem's outcomes, so with contexts a pair.
    asked: Int[Array, " 2"]  # The run for each oracle.
    aim: Aim | None
    coherent: Bool[Array, " coordinates"]
    averaged: Bool[Array, " coordinates"]  # Booked at its mean, and not as drawn.
    oracle: Int[Array, ""]  # Whose circuits it joins.
    entry: Int[Array, ""]  # Where `Accounts.pulls` counts it.
    passes: Bool[Array, ""] | None = None


def total_budget(problem: Problem, horizon: Int[Array, ""]) -> Float[Array, " resources"]:
    """The rate times the horizon. Rounding must not turn 45,000,000 into 44,999,996."""
    total = finite_budget(problem) * horizon.astype(float)
    size = jnp.maximum(jnp.abs(total), 1e-30) if problem._kinds else total
    step = jnp.round(10 ** jnp.maximum(jnp.floor(jnp.log10(size)) - 5, 0))
    rounded = jnp.round(total / step) * step
    return jnp.where(
        jnp.abs(rounded - total) <= 1.5 * jnp.finfo(total.dtype).eps * size, rounded, total
    )


def grace_of(budget: Array, largest: Array) -> Float[Array, " resources"]:
    """Ten costs of 0.1 must fit a budget of 1, whichever way they were rounded."""
    return jnp.minimum(2 * jnp.finfo(budget.dtype).eps * budget, largest / 4)


def settled(problem: Problem, horizon: Array, left: Array) -> Float[Array, " resources"]:
    """What is `left`. Rounding that was forgiven must not come back on top of a last whole pull."""
    largest = units(problem)[1:]
    grace = grace_of(total_budget(problem, horizon), largest)
    forgiven = jnp.maximum(left, jnp.minimum(left + grace, -largest))
    if problem._kinds is None:
        return forgiven
    left = jnp.where(among(problem._kinds, *WITHHOLDING), jnp.maximum(left, 0.0), left)
    return jnp.where(among(problem._kinds, STOP), forgiven, left)


def violation(problem: Problem, horizon: Array, left: Array) -> Float[Array, " resources"] | None:
    """What is `left` of a floor is still owed."""
    if problem._kinds is None:
        return None
    missed = jnp.where(among(problem._kinds, FLOOR), left, -left)
    grace = grace_of(jnp.abs(total_budget(problem, horizon)), units(problem)[1:])
    return jnp.where(among(problem._kinds, *SOFT) & (missed > grace), missed, 0.0)


def arrivals(problem: Problem) -> Float[Array, " resources"] | None:
    """What each round adds to the budgets, if any refills."""
    refills = among(problem._kinds, REFILL)
    return jnp.where(refills, finite_budget(problem), 0.0) if refills.any() else None
