"""What a rule may ask of a learner. A learner's belief is its state: a pytree of arrays."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.messages import Action, Circuits, Observed, Setting
from qbwk_jax.numerics.arrays import pick

Means = Float[Array, "coordinates arms"]  # The reward's row, then each cost's.
Belief = Any


class Intent(NamedTuple):
    """The arm that a rule has chosen, and what else it can say of its needs."""

    arm: Int[Array, ""]
    epoch: ArrayLike = 0  # The pulls of this arm before the rule looks again; 0 if it may at once.
    prices: Float[Array, " resources"] | None = None  # What an error in each cost would cost.
    delay: ArrayLike = 0  # In blocks: the pulls of this arm for which feedback may wait.


class Learner(eqx.Module):
    def circuits(self, setting: Setting) -> Circuits | None:
        """The estimators behind its coherent queries."""
        return None

    @abc.abstractmethod
    def init(self, setting: Setting) -> Belief: ...

    def action(self, belief: Belief, intent: Intent) -> Action:
        """The queries to spend on the chosen arm. By default, samples."""
        return Action(intent.arm)

    @abc.abstractmethod
    def update(self, belief: Belief, action: Action, feedback: Observed) -> Belief: ...


class Bounds(NamedTuple):
    """Arms are in the last axis; `of` drops it."""

    optimistic: Float[Array, "coordinates *arms"]  # r^U and C^L.
    pessimistic: Float[Array, "coordinates *arms"]  # r^L and C^U.

    def of(self, arm: Int[Array, ""]) -> "Bounds":
        return Bounds(pick(self.optimistic, arm), pick(self.pessimistic, arm))

    @property
    def reward_upper(self) -> Float[Array, " *arms"]:
        return self.optimistic[0]

    @property
    def cost_lower(self) -> Float[Array, "resources *arms"]:
        return self.optimistic[1:]


class Epochs(NamedTuple):
    """The lengths at which a learner can narrow its bounds."""

    first: Int[Array, ""]
    growth: Float[Array, ""]

    def after(self, length: Int[Array, ""]) -> Int[Array, ""]:
        most = 2.0 ** (jnp.iinfo(length.dtype).bits - 2)
        return jnp.ceil(length.astype(float) * self.growth).clip(max=most).astype(length.dtype)


class BoundsLearner(Learner):
    @abc.abstractmethod
    def bounds(self, belief: Belief) -> Bounds: ...

    @abc.abstractmethod
    def unexplored(self, belief: Belief) -> Bool[Array, " arms"]:
        """The arms whose reward has no first estimate yet."""

    @abc.abstractmethod
    def epochs(self, belief: Belief) -> Epochs: ...


class PosteriorLearner(Learner):
    @abc.abstractmethod
    def draw(self, belief: Belief, key: PRNGKeyArray) -> Draw:
        """Every mean, drawn from the posterior."""
