"""An allocator turns means and a budget into pulls: by an LP, by prices or by weights.

It is a state with these methods:
    `choose(brief, key)` gives a round's arm or set, and `commit(brief, key, limit)` a block's
    pulls, shares or sets. Each also gives the next state, as `after(pulls)` does once they were
    played. `prices(setting)` are those of the resources, and `report()` counts the work.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.learners.abstract import Means
from qbwk_jax.learners.messages import Limit, SetBlock, Shares, by_coordinate
from qbwk_jax.learners.setting import Setting
from qbwk_jax.lp import Simplex
from qbwk_jax.lp.columns import by_columns, one_in_each, soft_sizes
from qbwk_jax.numerics.arrays import first, one_hot, pick, ratio, vecmat
from qbwk_jax.numerics.randomness import apportion, categorical
from qbwk_jax.policies.rule import Observation
from qbwk_jax.problems.kinds import AVERAGE, WITHHOLDING, among
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.sets import Sets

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

    def best_at(self, means: Means, prices: ByResource) -> tuple[Int[Array, "*slots"], ByResource]:
        """A round's arm or set, and its costs."""
        if (sets := self.setting.sets) is None:
            return best_at_prices(means, prices)
        menu = self._menu(sets, means)
        members = menu.chooser()(prices)
        return sets.in_slots(members), menu.means_of(members)[1:]

    def held_at(self, table: Array, prices: ByResource) -> "Plan":
        """The plan that takes the best choice at these prices in every round."""
        if (sets := self.setting.sets) is None:
            best = jax.vmap(lambda means: best_at_prices(means, prices)[0], -1)(table)
            is_best = jnp.arange(self.setting.arms, dtype=jnp.int32)[:, None] == best[None]
            return Plan(is_best.astype(float) * self.chances[None], prices, jnp.array(True))
        members, only = self._menu(sets, table).chooser()(prices), one_hot(jnp.int32(0), len(table))
        mixed = members[:, None] & only[None], only.astype(float)
        return Plan(members.astype(float), prices, jnp.array(True), mixed)

    def solved(self, table: Array, budget: ByResource, hint: ByResource) -> "Plan":
        """The LP's plan. The `hint` guesses its prices."""
        if self.setting.limits:
            return self._within_limits(table, budget)
        if (sets := self.setting.sets) is None:
            found = Simplex().allocate(table, self.chances, budget, hint)
            return Plan(found.shares[:-1], found.prices, found.converged)
        mix = self._menu(sets, table).plan(budget)
        return Plan(mix.shares, mix.prices[1:], mix.converged, (mix.members, mix.weights))

    def drawn(self, plan: "Plan", key: PRNGKeyArray) -> Int[Array, " *slots"]:
        """A round's set, or its arm, from the plan."""
        members, weights = plan.mixed
        chosen = pick(members, categorical(key, weights)) if weights.size > 1 else members[:, 0]
        if (sets := self.setting.sets) is None:
            return first(jnp.append(chosen, True))
        return sets.in_slots(chosen)

    def longest(self, plan: "Plan", limit: Limit) -> Float[Array, ""]:
        """Of a block on this plan. If one of sets were cut, its rounds would be miscounted."""
        allowed = allowed_rounds(plan.shares, limit)
        if (sets := self.setting.sets) is None:
            return allowed
        members, weights = plan.mixed
        safe = self.observation.budget.left.min(initial=jnp.inf) / sets.slots - weights.size
        busy = jnp.where(members.any(axis=0), weights, 0.0).sum()
        # On the last few units, only the world knows which arms are free.
        most = jnp.where(safe >= 1, jnp.floor(ratio(safe, busy, jnp.inf)), jnp.inf)
        return jnp.clip(most, 1, allowed)

    def block(self, shares: ByPair, length: Array) -> Shares:
        """From shares of all rounds."""
        own = shares.T / self.chances[:, None] if self.setting.contexts else shares
        return Shares(length.astype(self.setting.count_type), own)

    def block_of(self, plan: "Plan", length: Array, key: PRNGKeyArray) -> Shares | SetBlock:
        if (sets := self.setting.sets) is None:
            return self.block(plan.shares, length)
        members, weights = plan.mixed
        rounds = apportion(key, weights, length.astype(self.setting.count_type))
        return SetBlock(rounds, jax.vmap(sets.in_slots, 1)(members))

    def _within_limits(self, means: Means, budget: ByResource) -> "Plan":
        """Where these means cannot meet an average, the plan comes as near to it as any."""
        setting, costs, idle = self.setting, means[1:], self.setting.idle[1:]
        if (largest := setting.largest_cost) is not None:  # Or a stock that is out would stop all.
            is_stock = among(setting.limits, *WITHHOLDING)[:, None]
            costs = jnp.where(is_stock, jnp.minimum(costs, largest), costs)
        table = jnp.concatenate([means[:1], costs - idle[:, None]])
        table = jnp.where(setting.offered(self.observation.budget.left)[None], table, 0.0)
        sizes = soft_sizes(table[1:], soft := among(setting.limits, AVERAGE))
        columns = one_in_each((table / jnp.append(1.0, sizes)[:, None])[:, None], jnp.ones(1))
        mix = by_columns(*columns, (budget - idle) / sizes, soft)
        return Plan(mix.shares, mix.prices[1:] / sizes, mix.converged, (mix.members, mix.weights))

    def _menu(self, sets: Sets, means: Means) -> Menu:
        """Beside a bound of 1, no other arm would seem to add to the largest reward."""
        room = 1.0 if self.is_drawn or sets.combine == "sum" else 1 - 2.0**-13
        return Menu.of_means(sets, means * by_coordinate(room, 1.0, len(means))[:, None])


class Plan(NamedTuple):
    shares: Float[Array, "arms *contexts"]  # Of all rounds.
    prices: ByResource
    converged: Array
    mixed: Any = None  # Of the LP by columns: their members, and each one's share of the rounds.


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


def shrinking(limit: Limit) -> Float[Array, ""]:
    """The best of many draws stands for them all only while it is rarely good enough.

    So below the default ρ, a usual block shrinks faster than ρ, and blocks tend to rounds.
    """
    return jnp.sqrt(jnp.minimum(limit.batch * (1 / DEFAULT_BATCH), 1.0))
