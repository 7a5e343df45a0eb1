"""What a policy answers, and what it then learns.

Rewards and costs reach a policy mapped from their possible range to [0, 1].
"""

from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qbwk_jax.base.errors import (
    InputError,
    require,
    require_index,
    require_unit,
)
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import as_float, ratio
from qbwk_jax.quantum.estimator import Estimate, QuantumEstimator


class Action(NamedTuple):
    """The arm to play, and how to query its two oracles.

    A length of 0 measures the query at once. A positive one makes it coherent: it joins the arm's
    open run or, if there is none, opens a run of that many queries.

    Attributes:
        arm: from 0 to `arms` - 1. For a set, it is an array with an arm for each slot, where `arms`
            leaves a slot empty. The runs may then be such arrays too.
        reward_run: for the reward oracle.
        cost_run: for the consumption oracle.
    """

    arm: Int[Array, ""]
    reward_run: ArrayLike = 0
    cost_run: ArrayLike = 0


class Aim(NamedTuple):
    """What a bare shot needs beside its length. It is fixed when the circuit opens."""

    resource: Int[Array, " *arms"]  # The one whose cost is measured.
    reward_shots: Int[Array, " *arms"]  # The run is this many shots of one odd length.
    cost_shots: Int[Array, " *arms"]
    # If positive, the reward's circuit is a test of whether its angle is below this one.
    threshold: Float[Array, " *arms"] | None = None


class AimedAction(NamedTuple):
    arm: Int[Array, ""]
    reward_run: ArrayLike
    cost_run: ArrayLike
    aim: Aim


class Readout(NamedTuple):
    """What `q-shots` is shown in place of an estimate, for the reward and then each resource.

    All its entries are 0, except in the round that pays for the last query of a shot.

    Attributes:
        value: the share of the shots that read 1. Round by round, that is the one qubit.
        queries: in all of those shots.
        shots: how many there were. Round by round, it is 1.
    """

    value: Float[Array, " coordinates"]
    queries: Int[Array, " coordinates"]
    shots: Int[Array, " coordinates"]


class Feedback(NamedTuple):
    """What a round shows. A coherent query gives no sample, and its entries read 0.

    For a set, all but `budget_left` have a first axis of its slots. An empty slot reads 0.

    Attributes:
        reward: divided by its largest possible value.
        cost: for each resource, divided likewise.
        budget_left: in the same units.
        estimate: for the reward and then each resource. Its `queries` are 0, and its interval is
            [0, 1], except where this round paid for the last query of a run. Single shots give a
            `Readout` in its place.
    """

    reward: Float[Array, ""]
    cost: Float[Array, " resources"]
    budget_left: Float[Array, " resources"]
    estimate: Any = None

    @property
    def pulls(self) -> int:
        """1, so that one `update` can serve rounds and blocks."""
        return 1


class LateFeedback(NamedTuple):
    """What a step of an `Environment` with a delay shows: the feedback of an earlier round.

    A built-in policy's `update` takes it as it is. Give your own its `action`, if it has `arrived`.

    Attributes:
        reward: of that round, as in `Feedback`.
        cost: likewise.
        budget_left: now.
        estimate: of that round.
        action: the one that it played.
        context: its context, or None.
        arrived: whether there is such a round. If not, only `budget_left` means anything.
    """

    reward: Float[Array, ""]
    cost: Float[Array, " resources"]
    budget_left: Float[Array, " resources"]
    estimate: Any
    action: Action
    context: Int[Array, ""] | None
    arrived: Bool[Array, ""]

    @property
    def pulls(self) -> int:
        """1, as in `Feedback`."""
        return 1


class Limit(NamedTuple):
    """How long the next block may be.

    Attributes:
        rounds: the most pulls in all; at least 1. A longer block is an impossible action.
        pulls: for each arm, the share ρ of its pulls so far, or 1. This is advice.
        batch: ρ, for whatever else in the policy's state must not move far.
    """

    rounds: Int[Array, ""]
    pulls: Int[Array, " arms"]
    batch: Float[Array, ""]


class Block(NamedTuple):
    """The pulls that a policy commits to. Those of an arm stop early if its circuit ends.

    Attributes:
        pulls: of each arm.
        reward_run: as in `Action`, for all arms or for each.
        cost_run: likewise.
    """

    pulls: Int[Array, " arms"]
    reward_run: ArrayLike = 0
    cost_run: ArrayLike = 0


class AimedBlock(NamedTuple):
    pulls: Int[Array, " arms"]
    reward_run: ArrayLike
    cost_run: ArrayLike
    aim: Aim


class Shares(NamedTuple):
    """A block whose rounds may pass. With contexts, they arrive by the contexts' chances.

    Attributes:
        rounds: how many, from 1 to `limit.rounds`.
        shares: of the rounds, or of each context's, for each arm. What is missing to 1 passes.
    """

    rounds: Int[Array, ""]
    shares: Float[Array, "*contexts arms"]


class SetBlock(NamedTuple):
    """A block of sets. It is cut short if it might overdraw a budget.

    Attributes:
        rounds: of each set, and from 1 to `limit.rounds` in all.
        arms: each set's, as in an `Action`.
    """

    rounds: Int[Array, " sets"]
    arms: Int[Array, "sets slots"]


class Totals(NamedTuple):
    """What one arm's pulls in a block show, in the units of `Feedback`.

    Attributes:
        pulls: how many were played.
        reward: their sum.
        cost: likewise, for each resource.
        reward_squares: the sum of their squares.
        cost_squares: likewise.
        counts: for a table of up to 16 outcomes, how often each of `Setting.support` came.
        budget_left: after them.
        estimate: as in `Feedback`.
        scatter: the sum of the products of their deviations from their own mean, with the reward
            first. It is None for coins, and with more than seven resources.
    """

    pulls: Int[Array, ""]
    reward: Float[Array, ""]
    cost: Float[Array, " resources"]
    reward_squares: Float[Array, ""]
    cost_squares: Float[Array, " resources"]
    counts: Int[Array, " outcomes"] | None
    budget_left: Float[Array, " resources"]
    estimate: Estimate | None = None
    scatter: Float[Array, "coordinates coordinates"] | None = None


Observed = Feedback | Totals
Answer = TypeVar("Answer", Estimate, Readout)


class Circuits(NamedTuple):
    """The quantum estimators that the environment is to run for a policy.

    Attributes:
        reward: the estimator of rewards.
        cost: that of consumption vectors, or None if they are only sampled. An estimator of one
            mean is run on each resource in turn, with an equal share of the queries.
        failure: the rate at which an interval may miss. None asks for single circuits without one.
            With `Shots`, such a run is one shot, whose feedback has a `Readout`. The
            shots of the consumption oracle take the resources in turn.
    """

    reward: QuantumEstimator
    cost: Any = None
    failure: Any = None


class Samples(NamedTuple):
    """What was measured of each coordinate: nothing where the query was coherent."""

    size: Int[Array, " coordinates"]
    total: Float[Array, " coordinates"]
    squares: Float[Array, " coordinates"]
    counts: Int[Array, " outcomes"] | None = None  # In a block, of a short table's outcomes.
    scatter: Float[Array, "coordinates coordinates"] | None = None  # Within a block.


def samples(setting: Setting, action: Action, feedback: Observed) -> Samples:
    reward, cost = jnp.asarray(action.reward_run) == 0, jnp.asarray(action.cost_run) == 0
    measured = by_coordinate(reward, cost, 1 + setting.resources)

    def joined(reward: ArrayLike, cost: ArrayLike) -> Float[Array, " coordinates"]:
        return jnp.where(measured, jnp.concatenate([as_float(reward)[None], as_float(cost)]), 0.0)

    size = measured.astype(setting.count_type) * feedback.pulls
    if isinstance(feedback, Totals):
        total, scatter = joined(feedback.reward, feedback.cost), feedback.scatter
        squares = joined(feedback.reward_squares, feedback.cost_squares)
        if scatter is None and not setting.binary:
            within = jnp.maximum(squares - ratio(total**2, size.astype(float)), 0.0)
            scatter = jnp.eye(total.size) * within[None]
        return Samples(size, total, squares, feedback.counts, scatter)
    require_possible(setting, action, feedback)
    values = joined(feedback.reward, feedback.cost)
    return Samples(size, values, values**2)


def answer_in(setting: Setting, feedback: Observed, form: type[Answer]) -> Answer | None:
    """The feedback's estimate, as arrays. One in another form must not pass unread."""
    if (given := feedback.estimate) is None:
        return None
    size = 1 + setting.resources
    wanted = (
        "qb.Readout(value, queries, shots), where value is the qubit that was read"
        if form is Readout
        else "qb.quantum.Estimate(value, lower, upper, queries)"
    )
    if not isinstance(given, form):
        raise InputError(
            f"This policy needs Feedback's estimate as {wanted}. It got {type(given).__name__}."
        )
    types = (setting.count_type if name in ("queries", "shots") else float for name in form._fields)
    parts = [jnp.atleast_1d(jnp.asarray(x, kind)) for x, kind in zip(given, types, strict=True)]
    if any(part.shape != (size,) for part in parts):
        raise InputError(
            f"Each part of the {form.__name__} needs {size} entries: the "
            "reward's, and then each resource's. Give 0 queries where no circuit has ended."
        )
    require_unit("An estimate's value", parts[0])
    return form._make(parts)


def by_coordinate(reward: ArrayLike, cost: ArrayLike, coordinates: int) -> Array:
    """One value for the reward, and another for every cost."""
    return jnp.where(jnp.arange(coordinates) == 0, reward, cost)


def require_possible(setting: Setting, action: Action, feedback: Feedback) -> None:
    """Refuse a round that cannot have happened. Traced values cannot be checked."""
    arms, resources = setting.arms, setting.resources
    require_index("The arm", action.arm, arms)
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
