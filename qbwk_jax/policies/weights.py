"""The allocator on Algorithm 1's weights, each of which is kept over that of time.

Where a round may pass, no ratio of reward to cost can rank that choice. The weights are then
prices, and a round takes the highest reward less priced cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from qbwk_jax.learners.messages import Limit, Shares
from qbwk_jax.learners.setting import Setting
from qbwk_jax.lp import Simplex
from qbwk_jax.numerics.arrays import Sum, one_hot, ratio
from qbwk_jax.policies.allocator import Brief, ByResource, allowed_rounds, best_at_prices, counted

_SETTLED = 4.0  # The most that a log weight could move in a block, beyond which it settles in it.


class Weights(NamedTuple):
    log_weights: Sum
    # For blocks with contexts: the log weights at which the last LP's solution is the best.
    resting: Any = None
    solves: Int[Array, " 2"] | None = None

    def choose(self, brief: Brief, key: PRNGKeyArray) -> tuple[Int[Array, ""], "Weights"]:
        choice, costs = best_at_prices(brief.means(key), self.prices(brief.setting))
        moved = brief.method.update(self.log_weights, gains_of(costs, brief.setting))
        return choice, self._replace(log_weights=moved)

    def commit(self, brief: Brief, key: PRNGKeyArray, limit: Limit) -> tuple[Shares, "Weights"]:
        """A short block holds the prices still. In a long one they would settle at the LP's and
        hover there, so it plays the LP, with the budget that takes the weights that far."""
        setting, table, budget = brief.setting, brief.means(key), brief.setting.budget_per_round
        prices, speed = self.prices(setting), budget.min(initial=1.0) * jnp.log1p(brief.method.step)

        def spent(shares: Array) -> ByResource:
            return (table[1:] * shares[None]).sum(axis=(1, 2))

        def greedy(means: Array) -> Array:
            return one_hot(best_at_prices(means, prices)[0], setting.arms).astype(float)

        still = jax.vmap(greedy, -1, -1)(table) * brief.chances[None]
        drift = speed * jnp.abs(spent(still) / budget - 1).max(initial=0.0)
        short = jnp.floor(ratio(limit.batch, drift, jnp.inf))
        short = jnp.clip(short, 1, allowed_rounds(still, limit))

        usual = jnp.minimum(limit.pulls.sum().astype(float), limit.rounds.astype(float))
        owed = ratio(self.resting - self.log_weights.value, usual * speed)
        plan = Simplex().allocate(table, brief.chances, budget * jnp.maximum(1 + owed, 0.5), prices)
        long = jnp.minimum(allowed_rounds(plan.shares[:-1], limit), usual)
        settles = (usual * speed > _SETTLED) & (long > short)
        shares = jnp.where(settles, plan.shares[:-1], still)
        length = jnp.where(settles, long, short)

        worth = plan.prices * budget * (1 + setting.resources)
        resting = jnp.log(jnp.maximum(jnp.where(worth > 0, worth, limit.batch * speed), 1e-30))
        moved = brief.method.update(self.log_weights, length * gains_of(spent(shares), setting))
        solves = counted(jnp.asarray(self.solves), plan.converged)
        return brief.block(shares, length), Weights(moved, resting, solves)

    def after(self, pulls: ArrayLike) -> "Weights":
        return self

    def prices(self, setting: Setting) -> ByResource:
        weights = jnp.exp(jnp.minimum(self.log_weights.high, 40))
        return weights / (setting.budget_per_round * (1 + setting.resources))

    def report(self) -> dict[str, Array]:
        if self.solves is None:
            return {}
        return {"lp_solves": self.solves[0], "lp_unconverged": self.solves[1]}


def gains_of(costs: ByResource, setting: Setting) -> ByResource:
    """The costs with every row scaled to the least budget b, less that of time, which is b."""
    rate = setting.budget_per_round.min(initial=1.0)
    return costs * (rate / setting.budget_per_round) - rate
