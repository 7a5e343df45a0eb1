"""The joint distribution of each arm's outcomes, in the user's units.

An outcome is a vector of coordinates: the reward first, then the use of each resource.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.modules import Module
from qbwk_jax.numerics.arrays import first, pick

Arm = Int[Array, ""]
Means = Float[Array, "coordinates arms"]
Marginals = tuple[Float[Array, "coordinates outcomes"], Float[Array, "coordinates outcomes"]]


class Outcome(NamedTuple):
    values: Float[Array, " coordinates"]
    row: Int[Array, ""]  # Of the table or the log.
    times: ArrayLike = 1.0  # In a block: how often it came, or how many it is the mean of.


class Support(NamedTuple):
    """The outcomes that a table lists for each arm, without their probabilities."""

    values: Float[Array, "coordinates outcomes arms"]
    counts: Int[Array, " arms"]

    @property
    def listed(self) -> Bool[Array, "outcomes arms"]:
        """False where an arm with fewer outcomes than the others is padded."""
        return jnp.arange(self.values.shape[1], dtype=jnp.int32)[:, None] < self.counts[None]

    def find(self, arm: Arm, outcome: Float[Array, " coordinates"]) -> Int[Array, ""]:
        """The first of an arm's outcomes that is nearest to this one."""
        distances = jnp.abs(pick(self.values, arm) - outcome[:, None]).sum(axis=0)
        distances = jnp.where(pick(self.listed, arm), distances, jnp.inf)
        return first(distances == distances.min())


class Outcomes(Module):
    @abc.abstractmethod
    def means(self) -> Means: ...

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "coordinates coordinates arms"]: ...

    @abc.abstractmethod
    def largest(self) -> Float[Array, " coordinates"]:
        """The largest value that each coordinate can take."""

    def least(self) -> Float[Array, " coordinates"]:
        return jnp.zeros_like(self.largest())

    def least_reward(self) -> Float[Array, ""]:
        return self.least()[0]

    @abc.abstractmethod
    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        """One outcome. What it computes from the distribution alone is hoisted out of the loop."""

    @abc.abstractmethod
    def marginals(self, arm: Arm) -> Marginals:
        """The probabilities and values of each coordinate, for its quantum oracle."""

    @property
    def binary(self) -> bool:
        """Whether the coordinates are known to be independent coins."""
        return False

    def support(self) -> Support | None:
        return None

    def per_sale(self) -> Means | None:
        """Where an outcome is a Poisson number of sales: what each of them earns and costs."""
        return None

    def chances(self) -> object:
        """The parameters that the likelihood of a draw depends on, as a pytree."""
        return ()

    def add_score(
        self, score: object, arm: Arm, draw: Outcome, seen: Bool[Array, " coordinates"]
    ) -> object:
        """Add d log P(the `seen` part of a draw) / d chances."""
        return score
