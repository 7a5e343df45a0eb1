"""Arms with listed outcomes, alone or beside coins."""

import itertools
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputWarning, concrete, require_unit, whole_number
from qbwk_jax.numerics.arrays import SHORT_AXIS, as_float, pick
from qbwk_jax.numerics.randomness import uniform
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.kinds import SOFT, Kinds, among
from qbwk_jax.problems.outcomes import Arm, Marginals, Means, Outcome, Outcomes, Support

_NEGLIGIBLE = 1e-3  # Of an arm's mean square.
_MOST_SLACK = 3


class Tabular(Outcomes):
    """Listed outcomes. An arm with fewer than the others is padded with probability 0."""

    if TYPE_CHECKING:  # A subclass has them as fields or as properties.

        @property
        def probabilities(self) -> Float[Array, "outcomes arms"]: ...
        @property
        def values(self) -> Float[Array, "coordinates outcomes arms"]: ...
        @property
        def counts(self) -> Int[Array, " arms"]: ...

    def chances(self) -> Float[Array, "outcomes arms"]:
        listed = Support(self.values, self.counts).listed
        weights = jnp.where(listed, self.probabilities, 0.0)
        return weights / weights.sum(axis=0, keepdims=True)

    def means(self) -> Means:
        return (self.values * self.chances()[None]).sum(axis=1)

    def covariance(self) -> Float[Array, "coordinates coordinates arms"]:
        centred = self.values - self.means()[:, None]
        return jnp.einsum("ika,jka,ka->ija", centred, centred, self.chances(), precision="highest")

    def largest(self) -> Float[Array, " coordinates"]:
        return self.values.max(axis=(1, 2))

    def least(self) -> Float[Array, " coordinates"]:
        return self.values.min(axis=(1, 2))

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        size, coin = self.probabilities.shape[0], uniform(key)
        # Summing from the far end keeps rare outcomes, which tables list last, exact.
        beyond = lax.cumsum(self.chances(), axis=0, reverse=True)
        beyond = beyond / beyond[:1]
        if size <= SHORT_AXIS:
            row = jnp.sum(coin < pick(beyond, arm)[1:], dtype=jnp.int32)
            return Outcome(pick(pick(self.values, arm), row), row)
        row = jnp.int32(0)
        for bit in reversed(range((size - 1).bit_length())):
            probe = jnp.minimum(row + 2**bit, size - 1)
            row = jnp.where(coin < beyond[probe, arm], probe, row)
        return Outcome(self.values[:, row, arm], row)

    def marginals(self, arm: Arm) -> Marginals:
        values = self.values[:, :, arm]
        return jnp.broadcast_to(self.chances()[:, arm], values.shape), values

    def support(self) -> Support:
        # In the order of their values: a table's own order may follow its probabilities.
        unlisted = ~Support(self.values, self.counts).listed
        order = jnp.lexsort([*self.values[::-1], unlisted], axis=0)
        return Support(jnp.take_along_axis(self.values, order[None], axis=1), self.counts)

    def add_score(
        self, score: object, arm: Arm, draw: Outcome, seen: Bool[Array, " coordinates"]
    ) -> Array:
        # Every drawn row counts, so the scores of an arm's rows can be centred as one.
        term = jnp.where(seen.any(), draw.times / self.chances()[draw.row, arm], 0.0)
        return jnp.asarray(score).at[draw.row, arm].add(term)


class Table(Tabular):
    probabilities: Float[Array, "outcomes arms"]
    values: Float[Array, "coordinates outcomes arms"]
    counts: Int[Array, " arms"]

    @staticmethod
    def of_coins(means: Means, signed: Sequence[bool]) -> "Table":
        """Where a coordinate is `signed`, a mean of -p is a coin that gives -1 with the chance p.

        Every arm lists both signs, or its list would give its own away.
        """
        size = math.prod(3 if own else 2 for own in signed)
        whole_number("The number of joint outcomes of these coins", size, 1, limits.OUTCOMES)
        listed = np.array(
            list(itertools.product(*([0, 1, -1][: 2 + own] for own in signed))), float
        )
        faces, means = as_float(listed.T[:, :, None]), means[:, None]
        chances = jnp.where(faces == 0, 1 - jnp.abs(means), jnp.maximum(faces * means, 0.0))
        counts = jnp.full(means.shape[2], size, jnp.int32)
        return Table(chances.prod(axis=0), jnp.broadcast_to(faces, chances.shape), counts)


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

    def least(self) -> Float[Array, " coordinates"]:
        return self.table.least()

    def draw(self, arm: Arm, key: PRNGKeyArray) -> Outcome:
        listed, tossed = self.table.draw(arm, key), self.coins.draw(arm, key)
        return Outcome(
            jnp.where(pick(self.tabulated, arm), listed.values, tossed.values), listed.row
        )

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
        self, score: object, arm: Arm, draw: Outcome, seen: Bool[Array, " coordinates"]
    ) -> tuple[Array, Array]:
        coins, table = jax.tree.leaves(score)
        listed = pick(self.tabulated, arm)
        return self.coins.add_score(coins, arm, draw, seen & ~listed), self.table.add_score(
            table, arm, draw, seen & listed
        )


def coins_of(means: Means, kinds: Kinds, costs: Any = None) -> Outcomes:
    """A coin that may give -1 is no longer a bit, so such coins become a table.

    The `costs` as they were given may show their signs even where the means are traced.
    """
    signed = np.append(False, np.broadcast_to(among(kinds, *SOFT), len(means) - 1))
    if (known := concrete(means)) is not None:
        signed &= (known < 0).any(axis=1)
        require_unit("A Bernoulli reward", known[0])
        require_unit("A Bernoulli cost", np.where(signed[:, None], np.abs(known), known)[1:])
    elif signed.any() and costs is not None and (known := concrete(costs)) is not None:
        signed[1:] &= (known.reshape(len(means) - 1, -1) < 0).any(axis=1)
    return Table.of_coins(means, signed.tolist()) if signed.any() else Bernoulli(means)


def warn_if_too_wide(outcomes: Outcomes, resources: Sequence[str]) -> None:
    """A policy must allow for every listed outcome, so those that never happen mislead it."""
    if not isinstance(outcomes, Table):
        return
    chances, values = concrete(outcomes.probabilities), concrete(outcomes.values)
    if chances is None or values is None:
        return
    names = "the reward", *(f"'{name}'" for name in resources)
    for name, own in zip(names, np.abs(values.astype(float)), strict=True):
        order = np.argsort(own, axis=0)[::-1]
        sizes, weights = (np.take_along_axis(x, order, 0) for x in (own, chances * own**2))
        matters = np.cumsum(weights, axis=0) > _NEGLIGIBLE * weights.sum(axis=0)
        if 0 < (usual := sizes[matters].max(initial=0)) < sizes.max() / _MOST_SLACK:
            warnings.warn(
                f"The range of {name} dwarfs its spread: its size goes up to {sizes.max():.4g}, "
                f"but hardly ever passes {usual:.4g}. Policies allow for every listed outcome, so "
                "they explore for longer and their regret is higher. Cut the table off near "
                f"{usual:.4g}, unless that is the effect you study.",
                InputWarning,
                stacklevel=3,
            )
            return
