"""What a policy is told, what it answers, and what it learns. Nothing here holds a probability.

Rewards and costs reach a policy divided by their largest possible value, so they lie in [0, 1].
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.base import limits
from qbwk_jax.base.arrays import as_float
from qbwk_jax.base.errors import InputError, concrete, require, require_positive, whole_number
from qbwk_jax.problems.outcomes import Support
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator
from qbwk_jax.quantum.vectors import VectorEstimator


class Setting(eqx.Module):
    """All that a policy knows before the first round.

    Args:
        arms: how many there are.
        horizon: T.
        budget_per_round: for each resource, in units of its largest cost.
        binary: whether rewards and costs are independent coins.
        support: the values of each arm's outcomes, where a problem tabulates them.

    Example:
        >>> qb.Setting(arms=3, horizon=1000, budget_per_round=[0.5]).resources
        1
    """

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
        """How many there are, without time."""
        return self.budget_per_round.size

    @property
    def count_type(self) -> Any:
        """The integer type that holds any count of rounds."""
        return self.horizon.dtype


def checked_horizon(horizon: ArrayLike) -> Int[Array, ""]:
    if concrete(horizon) is not None:
        horizon = whole_number("horizon", horizon, 1, limits.HORIZON)
    return jnp.asarray(horizon).astype(jnp.int32)


class Action(NamedTuple):
    """The arm to play, and how to query its two oracles.

    A run of 0 measures the query at once. A positive one makes it coherent: it joins the arm's
    open run or, if there is none, opens a run of that many queries.

    Attributes:
        arm: from 0 to `arms` - 1.
        reward_run: for the reward oracle.
        cost_run: for the consumption oracle.
    """

    arm: Int[Array, ""]
    reward_run: ArrayLike = 0
    cost_run: ArrayLike = 0


class Feedback(NamedTuple):
    """What a round shows. A coherent query gives no sample, and its entries read 0.

    Attributes:
        reward: divided by its largest possible value.
        cost: for each resource, divided likewise.
        budget_left: in the same units.
        estimate: for the reward and then each resource. Its `queries` are 0, and its interval is
            [0, 1], except where this round paid for the last query of a run.
    """

    reward: Float[Array, ""]
    cost: Float[Array, " resources"]
    budget_left: Float[Array, " resources"]
    estimate: Estimate | None = None


class Circuits(NamedTuple):
    """The quantum estimators that the environment is to run for a policy.

    Attributes:
        reward: the estimator of rewards.
        cost: that of consumption vectors, or None if they are only sampled.
        failure: the rate at which an interval may miss. None asks for single runs without one.
    """

    reward: QuantumEstimator
    cost: VectorEstimator | None = None
    failure: Float[Array, ""] | None = None


class Samples(NamedTuple):
    """What was measured of each coordinate: nothing where the query was coherent."""

    size: Int[Array, " coordinates"]
    total: Float[Array, " coordinates"]
    squares: Float[Array, " coordinates"]


def samples(setting: Setting, action: Action, feedback: Feedback) -> Samples:
    require_possible(setting, action, feedback)
    values = jnp.concatenate([as_float(feedback.reward)[None], as_float(feedback.cost)])
    reward, cost = jnp.asarray(action.reward_run) == 0, jnp.asarray(action.cost_run) == 0
    measured = by_coordinate(reward, cost, values.size)
    values = jnp.where(measured, values, 0.0)
    return Samples(measured.astype(setting.count_type), values, values**2)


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
