"""What a policy is told, what it answers, and what it learns. Nothing here holds a probability.

Rewards and costs reach a policy divided by their largest possible value, so they lie in [0, 1].
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.arrays import as_float
from qbwk_jax.base.errors import InputError, concrete, require, require_positive, whole_number
from qbwk_jax.base.modules import Module
from qbwk_jax.problems.outcomes import Support
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator
from qbwk_jax.quantum.vectors import VectorEstimator


class Setting(eqx.Module):
    """All that a policy knows before the first round."""

    arms: int = eqx.field(static=True)
    horizon: Int[Array, ""]
    budget_per_round: Float[Array, " resources"]
    binary: bool = eqx.field(static=True)  # Rewards and costs are independent coins.
    support: Support | None  # The values of each arm's outcomes, where they are tabulated.

    def __init__(
        self,
        arms: int,
        horizon: ArrayLike,
        budget_per_round: Any = (),
        *,
        binary: bool = False,
        support: Support | None = None,
    ) -> None:
        self.arms = whole_number("arms", arms, 1, limits.ARMS)
        self.horizon = checked_horizon(horizon)
        self.budget_per_round = as_float(budget_per_round)
        require_positive("budget_per_round", self.budget_per_round)
        self.binary, self.support = binary, support

    @property
    def resources(self) -> int:
        return self.budget_per_round.size


def checked_horizon(horizon: ArrayLike) -> Int[Array, ""]:
    if concrete(horizon) is not None:
        horizon = whole_number("horizon", horizon, 1, limits.HORIZON)
    return jnp.asarray(horizon).astype(jnp.int32)


class Action(NamedTuple):
    """The arm to play, and how to query its two oracles.

    A run of 0 measures the query at once. A positive one makes it coherent: it joins the arm's
    open run or, if there is none, opens a run of that many queries.
    """

    arm: Int[Array, ""]
    reward_run: ArrayLike = 0
    cost_run: ArrayLike = 0


class Feedback(NamedTuple):
    """What a round shows. A coherent query gives no sample, and its entries read 0.

    `estimate` covers the reward and then each resource. Its `queries` are 0, and its interval is
    [0, 1], except where this round paid for the last query of a run.
    """

    reward: Float[Array, ""]
    cost: Float[Array, " resources"]
    budget_left: Float[Array, " resources"]
    estimate: Estimate | None = None


class Circuits(NamedTuple):
    """The quantum estimators that the environment is to run for a policy."""

    reward: QuantumEstimator
    cost: VectorEstimator | None = None
    failure: Float[Array, ""] | None = None  # None asks for single runs, without an interval.


class Policy(Module):
    """A pure learner. Its state is any pytree of arrays whose shapes and types do not change."""

    @abc.abstractmethod
    def init(self, setting: Setting) -> Any:
        """The state before the first round."""

    @abc.abstractmethod
    def select(self, state: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        """Choose this round's action. `key` is the only source of randomness."""

    @abc.abstractmethod
    def update(self, state: Any, action: Action, feedback: Feedback) -> Any:
        """Learn from the round."""

    def circuits(self, setting: Setting) -> Circuits | None:
        """The estimators behind coherent queries; a classical policy has none."""
        return None

    def report(self, state: Any) -> dict[str, Array]:
        """Figures to keep from the last round that a run played, in `Run.info`."""
        return {}


def samples(action: Action, feedback: Feedback) -> tuple[Float[Array, " coordinates"], Array]:
    """The outcome as one vector, and which of its coordinates were measured."""
    values = jnp.concatenate([as_float(feedback.reward)[None], as_float(feedback.cost)])
    return values, by_coordinate(
        jnp.asarray(action.reward_run) == 0, jnp.asarray(action.cost_run) == 0, values.size
    )


def by_coordinate(reward: ArrayLike, cost: ArrayLike, coordinates: int) -> Array:
    """One value for the reward, and another for every cost."""
    return jnp.where(jnp.arange(coordinates) == 0, reward, cost)


def require_possible(setting: Setting, action: Action, feedback: Feedback) -> None:
    """Refuse a round that cannot have happened. Traced values cannot be checked."""
    arms, resources = setting.arms, setting.resources
    require("The arm", action.arm, lambda x: (x >= 0) & (x < arms), f"from 0 to {arms - 1}")
    shapes = [jnp.shape(as_float(part)) for part in feedback[:3]]
    if shapes != [(), (resources,), (resources,)]:
        raise InputError(
            f"Feedback needs one reward, and {resources} costs and budgets, but the shapes are "
            f"{shapes[0]}, {shapes[1]} and {shapes[2]}."
        )
    for name, value in (("The reward", feedback.reward), ("A cost", feedback.cost)):
        rule = "between 0 and 1 (divide it by its largest possible value)"
        require(name, value, lambda x: (x >= 0) & (x <= 1), rule)
        if setting.binary:
            require(name, value, lambda x: (x == 0) | (x == 1), "0 or 1 in a binary setting")
    require("budget_left", feedback.budget_left, lambda x: x == x, "a number")
