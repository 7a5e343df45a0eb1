"""The allocator that solves the LP by columns on what is left, and draws one of its few choices.

Those are sets or, under limits other than `stop`, single arms and passing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.learners.draws import BestOf
from qbwk_jax.learners.messages import Limit
from qbwk_jax.learners.setting import Setting
from qbwk_jax.policies.allocator import Brief, ByResource, Plan, counted, shrinking


class Mixer(NamedTuple):
    shares: Float[Array, " arms"]
    last_prices: ByResource
    solves: Int[Array, " 2"]

    @staticmethod
    def start(setting: Setting) -> "Mixer":
        return Mixer(jnp.ones(setting.arms), jnp.zeros(setting.resources), jnp.zeros(2, jnp.int32))

    def choose(self, brief: Brief, key: PRNGKeyArray) -> tuple[Int[Array, " *slots"], "Mixer"]:
        plan = brief.solved(brief.means(key), brief.rate, self.last_prices)
        return brief.drawn(plan, key), self._following(plan)

    def commit(self, brief: Brief, key: PRNGKeyArray, limit: Limit) -> tuple[Any, "Mixer"]:
        """As for one arm, a seldom-pulled arm's draw is the best of many, in a shorter block."""
        usual, draws, best = limit.rounds.astype(float), jnp.ones(brief.setting.arms), []
        if brief.is_drawn:
            played = (brief.setting.horizon - brief.observation.budget.rounds_left).astype(float)
            usual = jnp.clip(jnp.floor(shrinking(limit) * limit.batch * played), 1, usual)
            most = self.shares.max()
            shares = jnp.where(self.shares > 0, self.shares, jnp.where(most > 0, most, 1.0))
            draws = jnp.maximum(usual * shares / limit.pulls.astype(float), 1.0)
            best = [BestOf(draws, self.last_prices)]
        plan = brief.solved(brief.means(key, *best), brief.rate, self.last_prices)
        length = jnp.round(usual / jnp.where(plan.shares > 0, draws, 1.0).max())
        length = jnp.clip(length, 1, brief.longest(plan, limit))
        return brief.block_of(plan, length, key), self._following(plan)

    def after(self, pulls: ArrayLike) -> "Mixer":
        return self

    def prices(self, setting: Setting) -> ByResource:
        return self.last_prices

    def report(self) -> dict[str, Array]:
        return {"lp_solves": self.solves[0], "lp_unconverged": self.solves[1]}

    def _following(self, plan: Plan) -> "Mixer":
        return Mixer(plan.shares, plan.prices, counted(self.solves, plan.converged))
