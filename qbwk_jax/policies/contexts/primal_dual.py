"""Algorithm 1 and its twin with contexts. The weights, over that of time, are the prices."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax.learners.messages import Observed
from qbwk_jax.lp.contextual import best_plan
from qbwk_jax.numerics.arrays import Sum, one_hot, ratio
from qbwk_jax.policies.contexts.priced import Priced, State, allowed_rounds, best_choice
from qbwk_jax.policies.contexts.protocol import Context, Shares
from qbwk_jax.policies.protocol import Limit, Setting

ByResource = Float[Array, " resources"]
_SETTLED = 4.0  # The most that a log weight could move in a block, beyond which it settles in it.


class Weights(NamedTuple):
    log_weights: Sum  # ln v of each resource, less that of time.
    budget: ByResource
    speed: Float[
        Array, ""
    ]  # b · ln(1 + ε): what a round moves a log weight, for each budget spent.
    resting: ByResource  # In blocks: the log weights at which the last LP's solution is the best.

    @property
    def prices(self) -> ByResource:
        return jnp.exp(jnp.minimum(self.log_weights.high, 40)) / (
            self.budget * (1 + self.budget.size)
        )

    def after(self, costs: ByResource, context: Context) -> "Weights":
        return self.moved(costs, 1.0)

    def moved(self, costs: ByResource, rounds: Array | float) -> "Weights":
        """v ← v (1 + ε)^{C^L}, with every row scaled to the least budget."""
        move = rounds * self.speed * (costs / self.budget - 1)
        return self._replace(log_weights=self.log_weights.add(move))

    def observe(self, feedback: Observed) -> "Weights":
        return self

    def report(self) -> dict[str, Array]:
        return {}


class Weighing(Priced):
    def _pricing(self, setting: Setting) -> Any:
        budget = setting.budget_per_round
        rate = budget.min(initial=1.0)
        whole = rate * setting.horizon.astype(float)
        epsilon = self.policy.step * jnp.sqrt(math.log(1 + setting.resources) / whole)
        return Weights(Sum.zeros(budget.size), budget, rate * jnp.log1p(epsilon), 0 * budget)

    def select_block(self, state: State, key: PRNGKeyArray, limit: Limit) -> tuple[Shares, State]:
        """A short block holds the prices still. In a long one they would settle at the LP's and
        hover there, so it plays the LP, with the budget that takes the weights that far."""
        weights, setting, table = state.pricing, state.beliefs.setting, self._table(state, key)
        chances = jnp.asarray(setting.context_chances)

        def spent(shares: Array) -> ByResource:
            return (table[1:] * shares[None]).sum(axis=(1, 2))

        def greedy(means: Array) -> Array:
            return one_hot(best_choice(means, weights.prices), setting.arms).astype(float)

        still = jax.vmap(greedy, -1, -1)(table) * chances[None]
        drift = weights.speed * jnp.abs(spent(still) / weights.budget - 1).max(initial=0.0)
        free = allowed_rounds(still, limit)
        short = jnp.clip(jnp.floor(ratio(limit.batch, drift, jnp.inf)), 1, free)

        usual = jnp.minimum(limit.pulls.sum().astype(float), limit.rounds.astype(float))
        owed = ratio(weights.resting - weights.log_weights.value, usual * weights.speed)
        plan = best_plan(
            table, chances, weights.budget * jnp.maximum(1 + owed, 0.5), weights.prices
        )
        long = jnp.minimum(allowed_rounds(plan.shares[:-1], limit), usual)
        settles = (usual * weights.speed > _SETTLED) & (long > short)
        shares, length = (
            jnp.where(settles, plan.shares[:-1], still),
            jnp.where(settles, long, short),
        )
        worth = plan.prices * weights.budget * (1 + setting.resources)
        resting = jnp.where(
            worth > 0,
            jnp.log(jnp.maximum(worth, 1e-30)),
            jnp.log(limit.batch * weights.speed + 1e-30),
        )
        weights = weights.moved(spent(shares), length)._replace(resting=resting)
        block = Shares(length.astype(setting.count_type), shares.T / chances[:, None])
        return block, State(state.beliefs, weights)
