"""The allocator on Algorithm 1's weights, each of which is kept over that of time.

Where a round may pass, no ratio of reward to cost can rank that choice. The weights are then
prices, and a round takes the highest reward less priced cost.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.learners.messages import Limit
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import Sum, either, ratio
from qbwk_jax.policies.allocator import Brief, ByResource, Plan, counted

_SETTLED = 4.0  # The most that a log weight could move in a block, beyond which it settles in it.


class Weights(NamedTuple):
    log_weights: Sum
    # For blocks whose rounds may pass: the log weights at which the last LP's solution is the best.
    resting: Any = None
    solves: Int[Array, " 2"] | None = None

    def choose(self, brief: Brief, key: PRNGKeyArray) -> tuple[Int[Array, ""], "Weights"]:
        choice, costs = brief.best_at(brief.means(key), self.prices(brief.setting))
        return choice, self._replace(log_weights=self._moved(brief, costs, 1.0))

    def commit(self, brief: Brief, key: PRNGKeyArray, limit: Limit) -> tuple[Any, "Weights"]:
        """A short block holds the prices still. In a long one they would settle at the LP's and
        hover there, so it plays the LP, with the budget that takes the weights that far."""
        setting, table, budget = brief.setting, brief.means(key), brief.setting.budget_per_round
        prices, speed = self.prices(setting), _speed(brief)

        def spent(plan: Plan) -> ByResource:
            return (table[1:] * plan.shares[None]).sum(axis=tuple(range(1, table.ndim)))

        still = brief.held_at(table, prices)
        drift = speed * jnp.abs(spent(still) / budget - 1).max(initial=0.0)
        short = jnp.floor(ratio(limit.batch, drift, jnp.inf))
        short = jnp.clip(short, 1, brief.longest(still, limit))

        usual = jnp.minimum(limit.pulls.sum().astype(float), limit.rounds.astype(float))
        owed = ratio(self.resting - self.log_weights.value, usual * speed)
        plan = brief.solved(table, budget * jnp.maximum(1 + owed, 0.5), prices)
        long = jnp.minimum(brief.longest(plan, limit), usual)
        settles = (usual * speed > _SETTLED) & (long > short)
        chosen, length = either(settles, (plan, long), (still, short))

        worth = plan.prices * budget * (1 + setting.resources)
        resting = jnp.log(jnp.maximum(jnp.where(worth > 0, worth, limit.batch * speed), 1e-30))
        moved = self._moved(brief, spent(chosen), length)
        solves = counted(jnp.asarray(self.solves), plan.converged)
        return brief.block_of(chosen, length, key), Weights(moved, resting, solves)

    def _moved(self, brief: Brief, costs: ByResource, rounds: Array | float) -> Sum:
        """v ← v (1 + ε)^{C^L}. Another order of the factors would change long seeded runs."""
        overspent = costs / brief.setting.budget_per_round - 1
        return self.log_weights.add(rounds * _speed(brief) * overspent)

    def after(self, pulls: ArrayLike) -> "Weights":
        return self

    def prices(self, setting: Setting) -> ByResource:
        weights = jnp.exp(jnp.minimum(self.log_weights.high, 40))
        return weights / (setting.budget_per_round * (1 + setting.resources))

    def report(self) -> dict[str, Array]:
        if self.solves is None:
            return {}
        return {"lp_solves": self.solves[0], "lp_unconverged": self.solves[1]}


def _speed(brief: Brief) -> Float[Array, ""]:
    """b ln(1 + ε) for the least budget b: a log weight's move, for each round's budget spent."""
    return brief.setting.budget_per_round.min(initial=1.0) * jnp.log1p(brief.method.step)
