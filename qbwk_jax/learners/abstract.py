"""What a rule may ask of a learner. A learner's belief is its state: a pytree of arrays."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.modules import Module
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.messages import Action, Circuits, Observed
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import pick

Means = Float[Array, "coordinates arms"]  # The reward's row, then each cost's.
Belief = Any


class Intent(NamedTuple):
    """The arm that a rule has chosen, and what else it can say of its needs."""

    arm: Int[Array, ""]
    epoch: ArrayLike = 0  # The pulls of this arm before the rule looks again; 0 if it may at once.
    prices: Float[Array, " resources"] | None = None  # What an error in each cost would cost.
    delay: ArrayLike = 0  # In blocks: the pulls of this arm for which feedback may wait.


class Learner(Module):
    """Under a policy's `memory` it starts afresh from time to time, unless it defines
    `faded(belief, factor)`. That multiplies the weight of all that it has seen by the factor.
    """

    def circuits(self, setting: Setting) -> Circuits | None:
        """Declare the estimators behind its coherent queries, as a policy does.

        Args:
            setting: as for `init`.

        Returns:
            The estimators, or None if it only samples.
        """
        return None

    @abc.abstractmethod
    def init(self, setting: Setting) -> Belief:
        """Start a run.

        Args:
            setting: all that is known in advance.

        Returns:
            The belief: a pytree of arrays, whose shapes and types never change.
        """

    def action(self, belief: Belief, intent: Intent) -> Action:
        """Choose how to query the arm that the rule has chosen. By default it is sampled.

        Args:
            belief: the current one.
            intent: has that `arm`.

        Returns:
            The action.
        """
        return Action(intent.arm)

    @abc.abstractmethod
    def update(self, belief: Belief, action: Action, feedback: Observed) -> Belief:
        """Learn from one arm's pulls.

        Args:
            belief: the current one.
            action: the one that was played.
            feedback: its `reward` and `cost` are sums over `feedback.pulls` pulls: one in a round,
                and many in a block.

        Returns:
            The new belief.
        """

    def report(self, belief: Belief) -> dict[str, Array]:
        """What `Run.info` gives of it."""
        return {}

    def watch(self, belief: Belief) -> dict[str, Array]:
        """What a trace records of it."""
        return {}


class Bounds(NamedTuple):
    """Confidence bounds on every mean, with the reward's row first and then each cost's.

    Attributes:
        optimistic: the upper bound on each reward, and the lower bound on each cost.
        pessimistic: the other ends.
    """

    optimistic: Float[Array, "coordinates *arms"]  # r^U and C^L.
    pessimistic: Float[Array, "coordinates *arms"]  # r^L and C^U.

    @staticmethod
    def between(lower: Means, upper: Means) -> "Bounds":
        """Bounds from the ends of intervals, which are cut to [0, 1].

        Args:
            lower: of shape (1 + resources, arms).
            upper: likewise.

        Returns:
            The bounds.
        """
        lower, upper = jnp.clip(lower, 0.0, 1.0), jnp.clip(upper, 0.0, 1.0)
        return Bounds(_with_costs_of(upper, lower), _with_costs_of(lower, upper))

    def ends(self) -> tuple[Means, Means]:
        """The lower and the upper ones."""
        best, worst = self
        return _with_costs_of(worst, best), _with_costs_of(best, worst)

    def of(self, arm: Int[Array, ""]) -> "Bounds":
        return Bounds(pick(self.optimistic, arm), pick(self.pessimistic, arm))

    @property
    def reward_upper(self) -> Float[Array, " *arms"]:
        return self.optimistic[0]

    @property
    def cost_lower(self) -> Float[Array, "resources *arms"]:
        return self.optimistic[1:]


def _with_costs_of(rewards: Means, costs: Means) -> Means:
    return jnp.concatenate([rewards[:1], costs[1:]])


def _named(lower: Means, upper: Means) -> dict[str, Array]:
    return {
        "reward_lower": lower[0],
        "reward_upper": upper[0],
        "cost_lower": lower[1:],
        "cost_upper": upper[1:],
    }


class Epochs(NamedTuple):
    """The lengths at which a learner can narrow its bounds."""

    first: Int[Array, ""]
    growth: Float[Array, ""]

    def after(self, length: Int[Array, ""]) -> Int[Array, ""]:
        most = 2.0 ** (jnp.iinfo(length.dtype).bits - 2)
        return jnp.ceil(length.astype(float) * self.growth).clip(max=most).astype(length.dtype)


class BoundsLearner(Learner):
    """The base of a learner for `UCB`, `PrimalDual` and `TwoPhase`.

    A subclass defines `init`, `update` and `bounds`.
    """

    @abc.abstractmethod
    def bounds(self, belief: Belief) -> Bounds:
        """Give confidence bounds.

        Args:
            belief: the current one.

        Returns:
            Those on every mean, as `Bounds.between(lower, upper)` builds them.
        """

    def unexplored(self, belief: Belief) -> Bool[Array, " arms"]:
        """The arms whose reward has no first estimate yet."""
        return jnp.zeros(self.bounds(belief).reward_upper.shape, bool)

    def epochs(self, belief: Belief) -> Epochs:
        """How often `TwoPhase` tests the bounds: by default whenever an epoch has grown a tenth."""
        return Epochs(jnp.int32(8), jnp.asarray(1.1, float))

    def watch(self, belief: Belief) -> dict[str, Array]:
        return _named(*self.bounds(belief).ends())


class PosteriorLearner(Learner):
    """The base of a learner for `Thompson`. A subclass defines `init`, `update` and `draw`."""

    cuts_blocks_short: ClassVar[bool] = False  # Its circuits are so short that most blocks end one.

    @abc.abstractmethod
    def draw(self, belief: Belief, key: PRNGKeyArray) -> Draw:
        """Draw every mean from the posterior.

        Args:
            belief: the current one.
            key: for the draw's scores.

        Returns:
            The scores, and the function that turns them into means.
        """

    def watch(self, belief: Belief) -> dict[str, Array]:
        centre, spread = self.draw(belief, jax.random.key(0, impl="threefry2x32")).moments()
        return _named(jnp.maximum(centre - 2 * spread, 0.0), jnp.minimum(centre + 2 * spread, 1.0))
