"""An allocator turns means and a budget into pulls: by an LP, by prices or by weights.

It is a state with these methods:
    `choose(brief, key)` gives a round's arm, and `commit(brief, key, limit)` a block's pulls or,
    with contexts, its shares. Each also gives the next state, as `after(pulls)` does once they
    were played. `prices(setting)` are those of the resources, and `report()` counts the work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qbwk_jax.learners.abstract import Means
from qbwk_jax.learners.messages import Limit, Shares
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import first, pick, ratio, vecmat
from qbwk_jax.policies.rule import Observation

DEFAULT_BATCH = 0.05
ByResource = Float[Array, " resources"]
ByPair = Float[Array, "arms contexts"]


class Brief(NamedTuple):
    """What a rule tells its allocator."""

    setting: Setting
    observation: Observation
    method: Any  # A `Solver`, or `MultiplicativeWeights`.
    means: Callable[..., Array]  # Of a key. A block's have any contexts in a last axis.
    is_drawn: bool  # Each key gives other means, and a `BestOf` the best of many.
    changed: int  # How many of their columns are new.

    @property
    def rate(self) -> ByResource:
        return self.observation.budget.rate(self.setting)

    @property
    def chances(self) -> Float[Array, " contexts"]:
        return jnp.asarray(self.setting.context_chances)

    def block(self, shares: ByPair, length: Array) -> Shares:
        """From shares of all rounds."""
        return Shares(length.astype(self.setting.count_type), shares.T / self.chances[:, None])


def best_at_prices(means: Means, prices: ByResource) -> tuple[Int[Array, ""], ByResource]:
    """The arm with the highest reward less priced cost, and its costs. If none pays, it passes."""
    profits = means[0] - vecmat(prices, means[1:])
    pays, arm = profits.max() > 0, first(profits == profits.max())
    return jnp.where(pays, arm, profits.size), jnp.where(pays, pick(means[1:], arm), 0.0)


def allowed_rounds(shares: ByPair, limit: Limit) -> Float[Array, ""]:
    """The longest block at these shares of all rounds in which no pair grows by more than ρ."""
    by_pair = ratio(limit.pulls.T.astype(float), shares, jnp.inf).min()
    return jnp.clip(jnp.floor(by_pair), 1, limit.rounds.astype(float))


def counted(solves: Int[Array, " 2"], converged: Array) -> Int[Array, " 2"]:
    """The LPs so far, and those that did not converge."""
    return solves + jnp.stack([True, ~converged]).astype(jnp.int32)
