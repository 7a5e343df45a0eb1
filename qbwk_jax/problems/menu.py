"""What each set of arms earns and costs, and which is the best at given prices."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from qbwk_jax.base import limits
from qbwk_jax.lp.columns import Mixture, by_columns
from qbwk_jax.numerics.arrays import first, one_hot, pick, vecmat
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.problems.outcomes import Means, Outcomes
from qbwk_jax.problems.sets import Members, Sets, listed

Prices = Float[Array, " resources"]
ByArm = Float[Array, " arms"]
_FEW_SETS = 512  # A policy compares so many in each round.
_MOST_ENTRIES = 5 * 10**7
_UNROLLED_SLOTS = 4


class Menu(eqx.Module):
    """A set's reward is a weighted sum over layers, in each of which its arms' entries are joined.

    Rewards that add have one layer of means. For the largest of independent rewards, each layer
    has the chances of reaching one level. Arms that share a log's rows have a layer for each row.
    """

    layers: Float[Array, "layers arms"]
    weights: Float[Array, " layers"]
    costs: Float[Array, "resources arms"]
    sets: Sets = eqx.field(static=True)
    most_searched: int = eqx.field(static=True)

    @staticmethod
    def of_means(sets: Sets, means: Means) -> "Menu":
        """As a policy has it. For the largest reward, it takes the arms for independent coins."""
        layers = means[:1] if sets.combine == "sum" else jnp.clip(means[:1], 0.0, 1.0)
        unshared = Sets(sets.slots, sets.groups, sets.combine)
        return Menu(layers, jnp.ones(1), means[1:], unshared, _FEW_SETS)

    @staticmethod
    def of(sets: Sets, outcomes: Outcomes) -> "Menu":
        means = outcomes.means()
        if sets.combine == "sum":
            return Menu.of_means(sets, means)
        marginals = jax.vmap(outcomes.marginals, out_axes=-1)(
            jnp.arange(sets.arms, dtype=jnp.int32)
        )
        chances, values = (part[0] for part in marginals)
        if sets.shared_rows:
            layers, weights = values, chances[:, 0]
        else:
            steps = np.diff(sets.levels, prepend=0)
            between, weights = (
                jnp.asarray(sets.levels - steps / 2, float),
                jnp.asarray(steps, float),
            )
            layers = jax.lax.map(lambda x: jnp.where(values > x, chances, 0.0).sum(axis=0), between)
        most = min(limits.SEARCHED_SETS, _MOST_ENTRIES // len(layers))
        return Menu(layers, weights, means[1:], sets, most)

    @property
    def is_searched(self) -> bool:
        """Greed is exact if rewards add, and for coins that cost nothing."""
        is_simple = len(self.layers) == 1 and not self.costs.size
        return (
            self.sets.combine == "max" and not is_simple and self.sets.count <= self.most_searched
        )

    def means_of(self, members: Members) -> Float[Array, " coordinates"]:
        costs = jnp.where(members[None], self.costs, 0.0).sum(axis=1)
        return jnp.concatenate([(self.weights * self._held(members)).sum()[None], costs])

    def gap_of(self, members: Members, prices: Float[Array, " rows"]) -> Float[Array, ""]:
        """The regret of a round, at the optimum's prices. Rounding must not charge a best set."""
        means = self.means_of(members)
        bill = prices[0] + (prices[1:] * means[1:]).sum()
        is_noise = jnp.abs(bill - means[0]) <= 32 * jnp.finfo(bill.dtype).eps * bill
        return jnp.where(is_noise, 0.0, bill - means[0])

    def plan(self, budget: Prices) -> Mixture:
        return by_columns(self.chooser(), self.means_of, self.sets.arms, budget)

    def chooser(self) -> Callable[..., Members]:
        """From prices, and perhaps an arm that it must have, to the best set."""
        if not self.is_searched:
            return lambda prices, arm=None: self._greedy(vecmat(prices, self.costs), arm)
        slots = listed(self.sets)
        layers, costs = (jnp.pad(part, ((0, 0), (0, 1))) for part in (self.layers, self.costs))
        held = layers[:, slots[0]]
        for arms in slots[1:]:
            held = held + self._added(held, layers[:, arms])
        rewards, costs = vecmat(self.weights, held), costs[:, slots].sum(axis=1)

        def best(prices: Prices, arm: Array | None = None) -> Members:
            profits = rewards - vecmat(prices, costs)
            if arm is not None:
                profits = jnp.where((slots == arm).any(axis=0), profits, -jnp.inf)
            return self.sets.members(pick(jnp.asarray(slots), first(profits == profits.max())))

        return best

    def most_profit(self, prices: Prices) -> Float[Array, ""]:
        """A bound on that of any set. An arm adds no more to a set than to a part of it."""
        best, bills = self.chooser()(prices), vecmat(prices, self.costs)
        reward = self.means_of(best)[0]
        profit = reward - jnp.where(best, bills, 0.0).sum()
        if self.is_searched or self.sets.combine == "sum":
            return profit
        adding = Sets(self.sets.slots, self.sets.groups)
        further = Menu.of_means(adding, jnp.vstack([self._gains(self._held(best)), self.costs]))
        is_exact = (len(self.layers) == 1) & (prices == 0).all()
        return jnp.where(is_exact, profit, reward + further.most_profit(prices))

    def _held(self, members: Members) -> Float[Array, " layers"]:
        own = jnp.where(members[None], self.layers, 0.0)
        if self.sets.combine == "sum":
            return own.sum(axis=1)
        return own.max(axis=1) if self.sets.shared_rows else 1 - (1 - own).prod(axis=1)

    def _added(self, held: Array, entries: Array) -> Array:
        if self.sets.combine == "sum":
            return entries
        return jnp.maximum(entries - held, 0.0) if self.sets.shared_rows else (1 - held) * entries

    def _gains(self, held: Float[Array, " layers"]) -> ByArm:
        return vecmat(self.weights, self._added(held[:, None], self.layers))

    def _greedy(self, bills: ByArm, arm: Int[Array, ""] | None) -> Members:
        arms, slots = self.sets.arms, self.sets.slots

        def filled(_: object, both: tuple[Members, Members]) -> tuple[Members, Members]:
            members, barred = both
            profits = jnp.where(barred, 0.0, self._gains(self._held(members)) - bills)
            best = jnp.where(profits.max() > 0, first(profits == profits.max()), arms)
            return members | one_hot(best, arms), barred | self.sets.excluded_by(best)

        both = jnp.zeros(arms, bool), jnp.zeros(arms, bool)
        if arm is not None:
            both, slots = (one_hot(arm, arms), self.sets.excluded_by(arm)), slots - 1
        if slots > _UNROLLED_SLOTS:
            return repeat(slots, filled, both)[0]
        for slot in range(slots):
            both = filled(slot, both)
        return both[0]
