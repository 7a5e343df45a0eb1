"""The joint distribution of each arm's outcomes, in the user's units.

An outcome is a vector of coordinates: the reward first, then the use of each resource.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import SHORT_AXIS, one_hot, pick, ratio
from qbwk_jax.base.randomness import bits, derive, uniform

Arm = Int[Array, ""]
Means = Float[Array, "coordinates arms"]
Marginals = tuple[Float[Array, "coordinates outcomes"], Float[Array, "coordinates outcomes"]]


class Draw(NamedTuple):
    values: Float[Array, " coordinates"]
    row: Int[Array, ""]  # Of the table or the log.


class Support(NamedTuple):
    """The outcomes that a table lists for each arm, without their probabilities."""

    values: Float[Array, "coordinates outcomes arms"]
    counts: Int[Array, " arms"]


class Outcomes(eqx.Module):
    @abc.abstractmethod
    def means(self) -> Means: ...

    @abc.abstractmethod
    def covariance(self) -> Float[Array, "coordinates coordinates arms"]: ...

    @abc.abstractmethod
    def largest(self) -> Float[Array, " coordinates"]:
        """The largest value that each coordinate can take."""

    @abc.abstractmethod
    def draw(self, arm: Arm, key: PRNGKeyArray) -> Draw:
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

    def chances(self) -> object:
        """The parameters that the likelihood of a draw depends on, as a pytree."""
        return ()

    def add_score(
        self, score: object, arm: Arm, draw: Draw, seen: Bool[Array, " coordinates"]
    ) -> object:
        """Add d log P(the `seen` part of a draw) / d chances."""
        return score


class Bernoulli(Outcomes):
    """Independent coins."""

    mean: Means

    def means(self) -> Means:
        return self.mean

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        return jnp.eye(self.mean.shape[0])[:, :, None] * (self.mean * (1 - self.mean))[None]

    def largest(self) -> Float[Array, " coordinates"]:
        return jnp.ones(self.mean.shape[0])

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Draw:
        return Draw((uniform(key, self.mean.shape[:1]) < pick(self.mean, arm)).astype(float), arm)

    def marginals(self, arm: Arm) -> Marginals:
        mean = pick(self.mean, arm)
        return jnp.stack([1 - mean, mean], axis=1), jnp.broadcast_to(
            jnp.arange(2.0), (mean.size, 2)
        )

    @property
    def binary(self) -> bool:
        return True

    def chances(self) -> Means:
        return self.mean

    def add_score(
        self, score: object, arm: Arm, draw: Draw, seen: Bool[Array, " coordinates"]
    ) -> Array:
        mean = pick(self.mean, arm)
        term = jnp.where(seen, ratio(draw.values - mean, mean * (1 - mean)), 0.0)
        return jnp.asarray(score) + jnp.where(
            one_hot(arm, self.mean.shape[1])[None], term[:, None], 0.0
        )


class Table(Outcomes):
    """Listed outcomes. An arm with fewer than the others is padded with probability 0."""

    probabilities: Float[Array, "outcomes arms"]
    values: Float[Array, "coordinates outcomes arms"]
    counts: Int[Array, " arms"]

    def chances(self) -> Float[Array, "outcomes arms"]:
        listed = (
            jnp.arange(self.probabilities.shape[0], dtype=jnp.int32)[:, None] < self.counts[None]
        )
        weights = jnp.where(listed, self.probabilities, 0.0)
        return weights / weights.sum(axis=0, keepdims=True)

    def means(self) -> Means:
        return (self.values * self.chances()[None]).sum(axis=1)

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        centred = self.values - self.means()[:, None]
        return jnp.einsum("ika,jka,ka->ija", centred, centred, self.chances(), precision="highest")

    def largest(self) -> Float[Array, " coordinates"]:
        return self.values.max(axis=(1, 2))

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Draw:
        size, coin = self.probabilities.shape[0], uniform(key)
        # Summing from the far end keeps rare outcomes, which tables list last, exact.
        beyond = lax.cumsum(self.chances(), axis=0, reverse=True)
        beyond = beyond / beyond[:1]
        if size <= SHORT_AXIS:
            row = jnp.sum(coin < pick(beyond, arm)[1:], dtype=jnp.int32)
            return Draw(pick(pick(self.values, arm), row), row)
        row = jnp.int32(0)
        for bit in reversed(range((size - 1).bit_length())):
            probe = jnp.minimum(row + 2**bit, size - 1)
            row = jnp.where(coin < beyond[probe, arm], probe, row)
        return Draw(self.values[:, row, arm], row)

    def marginals(self, arm: Arm) -> Marginals:
        values = self.values[:, :, arm]
        return jnp.broadcast_to(self.chances()[:, arm], values.shape), values

    def support(self) -> Support:
        # In the order of their values: a table's own order may follow its probabilities.
        unlisted = jnp.arange(self.values.shape[1], dtype=jnp.int32)[:, None] >= self.counts[None]
        order = jnp.lexsort([*self.values[::-1], unlisted], axis=0)
        return Support(jnp.take_along_axis(self.values, order[None], axis=1), self.counts)

    def add_score(
        self, score: object, arm: Arm, draw: Draw, seen: Bool[Array, " coordinates"]
    ) -> Array:
        # Every drawn row counts, so the scores of an arm's rows can be centred as one.
        term = jnp.where(seen.any(), 1 / self.chances()[draw.row, arm], 0.0)
        return jnp.asarray(score).at[draw.row, arm].add(term)


class Log(Outcomes):
    """Equally likely rows, sorted by arm. A draw takes the same time however many there are."""

    rows: Float[Array, "rows coordinates"]
    starts: Int[Array, " arms"]
    counts: Int[Array, " arms"]
    # Taken once in float64: a float32 sum of a million rows would be off, and slow to repeat.
    mean: Means
    second_moments: Float[Array, "coordinates coordinates arms"]
    maximum: Float[Array, " coordinates"]
    longest: int = eqx.field(static=True)

    def means(self) -> Means:
        return self.mean

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        return self.second_moments

    def largest(self) -> Float[Array, " coordinates"]:
        return self.maximum

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Draw:
        row = pick(self.starts, arm) + _below(pick(self.counts, arm), key)
        return Draw(jnp.take(self.rows, row, axis=0, mode="clip"), row)

    def marginals(self, arm: Arm) -> Marginals:
        offsets = jnp.arange(self.longest, dtype=jnp.int32)
        values = jnp.take(self.rows, self.starts[arm] + offsets, axis=0, mode="clip").T
        weights = (offsets < self.counts[arm]).astype(float) / self.counts[arm].astype(float)
        return jnp.broadcast_to(weights, values.shape), values


def _below(count: Int[Array, ""], key: PRNGKeyArray) -> Int[Array, ""]:
    """⌊count · u⌋ for a 32-bit u, in integers: a float32 cannot reach every row of a long log."""
    word, size, half = bits(key), count.astype(jnp.uint32), jnp.uint32(16)
    mask = jnp.uint32(0xFFFF)
    cross = (word >> half) * (size & mask) + (((word & mask) * (size & mask)) >> half)
    other = (word & mask) * (size >> half) + (cross & mask)
    return ((word >> half) * (size >> half) + (cross >> half) + (other >> half)).astype(jnp.int32)


class Mixed(Outcomes):
    """Some arms are coins and the others are tables."""

    coins: Bernoulli
    table: Table
    tabulated: Bool[Array, " arms"]
    tossed: tuple[bool, ...] = eqx.field(static=True)  # The coordinates for which a coin is given.

    def means(self) -> Means:
        return jnp.where(self.tabulated[None], self.table.means(), self.coins.means())

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        return jnp.where(
            self.tabulated[None, None], self.table.covariance(), self.coins.covariance()
        )

    def largest(self) -> Float[Array, " coordinates"]:
        # A cost that no coin arm names must not widen a table's small range.
        return jnp.maximum(self.table.largest(), jnp.asarray(self.tossed, float))

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Draw:
        listed, tossed = self.table.draw(arm, key), self.coins.draw(arm, key)
        return Draw(jnp.where(pick(self.tabulated, arm), listed.values, tossed.values), listed.row)

    def marginals(self, arm: Arm) -> Marginals:
        size = max(2, self.table.probabilities.shape[0])
        listed, tossed = (
            jnp.pad(jnp.stack(parts), ((0, 0), (0, 0), (0, size - parts[0].shape[1])))
            for parts in (self.table.marginals(arm), self.coins.marginals(arm))
        )
        probabilities, values = jnp.where(self.tabulated[arm], listed, tossed)
        return probabilities, values

    def chances(self) -> tuple[Array, Array]:
        return self.coins.chances(), self.table.chances()

    def add_score(
        self, score: object, arm: Arm, draw: Draw, seen: Bool[Array, " coordinates"]
    ) -> tuple[Array, Array]:
        coins, table = jax.tree.leaves(score)
        listed = pick(self.tabulated, arm)
        return self.coins.add_score(coins, arm, draw, seen & ~listed), self.table.add_score(
            table, arm, draw, seen & listed
        )


class Tilted(Outcomes):
    """`base`, with each outcome's probability times 1 + tilt · (outcome - mean).

    This is how a table's or a log's mean is moved: its own outcomes become more or less likely.
    It is exact while Σ |tilt| · range ≤ 1 for each arm.
    """

    base: Outcomes
    tilt: Means

    def means(self) -> Means:
        return self.base.means() + (self.base.covariance() * self.tilt[None]).sum(axis=1)

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        raise NotImplementedError("A tilted distribution cannot be tilted again.")

    def largest(self) -> Float[Array, " coordinates"]:
        return self.base.largest()

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Draw:
        one, other = self.base.draw(arm, derive(key, 0)), self.base.draw(arm, derive(key, 1))
        lead = (pick(self.tilt, arm) * (one.values - other.values)).sum()
        keep = uniform(derive(key, 2)) < (1 + lead) / 2
        return jax.tree.map(lambda a, b: jnp.where(keep, a, b), one, other)

    def marginals(self, arm: Arm) -> Marginals:
        raise NotImplementedError("A tilted distribution runs on the 'law' back end.")

    def support(self) -> Support | None:
        return self.base.support()

    def chances(self) -> Means:
        return self.tilt

    def add_score(
        self, score: object, arm: Arm, draw: Draw, seen: Bool[Array, " coordinates"]
    ) -> Array:
        centred = draw.values - pick(self.base.means(), arm)
        term = jnp.where(seen.any(), centred / (1 + (pick(self.tilt, arm) * centred).sum()), 0.0)
        return jnp.asarray(score) + jnp.where(
            one_hot(arm, self.tilt.shape[1])[None], term[:, None], 0.0
        )
