"""The allocator whose prices follow the spending, so that what is left of each budget lasts.

A round takes one step of mirror descent on the LP's dual. A block is long enough to solve the LP.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.learners.draws import BestOf
from qbwk_jax.learners.messages import Limit, Shares
from qbwk_jax.learners.setting import Setting
from qbwk_jax.lp.contextual import Allocation
from qbwk_jax.numerics.arrays import Sum, matvec, overwrite, pick
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.allocator import Brief, ByResource, allowed_rounds, best_at_prices, counted

_POWER = 0.6  # Steps fall as this power of the rounds.
_MOST_HASTE = 30
_RECENT = 0.1  # The weight of the last choice in a context's usual cost.
_PLANNED_DRAWS = 32  # A block takes about so many draws of a context's means, in all.


class Pacing(NamedTuple):
    log_prices: Sum  # A late step is too small for one float.
    spread: ByResource  # The mean square of the relative overspending.
    drift: ByResource  # Its recent mean.
    usual: Float[Array, "resources contexts"]  # What each context's choices have lately cost.
    solves: Int[Array, " 2"]
    # For blocks on drawn means: the pairs last tried beside the plan, and a factor on the length.
    tried: Any = None
    pace: Any = None

    @staticmethod
    def start(setting: Setting, is_drawn: bool) -> "Pacing":
        rate = setting.budget_per_round
        # OPT is at most 1, and so is the worth of all budgets together.
        log_prices = Sum(-jnp.log(2 * max(rate.size, 1) * rate), jnp.zeros_like(rate))
        usual = jnp.broadcast_to(rate[:, None], (rate.size, setting.contexts))
        pacing = Pacing(log_prices, jnp.ones_like(rate), 0 * rate, usual, jnp.zeros(2, jnp.int32))
        if not (is_drawn and setting.in_blocks):
            return pacing
        none = jnp.zeros((setting.arms, setting.contexts), bool)
        return pacing._replace(tried=none, pace=jnp.ones(()))

    def choose(self, brief: Brief, key: PRNGKeyArray) -> tuple[Int[Array, ""], "Pacing"]:
        """Steps shrink as the prices settle, and grow as the end nears and the rate can swing.

        They also grow while the spending errs to one side, since the prices then lag behind.
        """
        choice, costs = best_at_prices(brief.means(key), self.prices(brief.setting))
        (rounds_left, _), context = brief.observation.budget, jnp.asarray(brief.observation.context)
        played, rate = (brief.setting.horizon - rounds_left + 1).astype(float), brief.rate
        # Which context has arrived says nothing of the prices, so its usual cost is taken out.
        usual = pick(self.usual, context)
        excess = (costs - usual + matvec(self.usual, brief.chances)) / rate - 1
        excess = jnp.clip(excess, -played, played)
        spread = self.spread + (excess**2 - self.spread) / (played + 1)
        memory = jnp.minimum(played, jnp.maximum(rounds_left, 1).astype(float)) ** _POWER
        haste = 1 + jnp.minimum(4 * memory * self.drift**2 / spread, _MOST_HASTE)
        move = jnp.clip(haste * excess / (jnp.sqrt(spread) * memory), -1, 1)
        return choice, self._replace(
            log_prices=_within_reach(self.log_prices.add(move), brief.setting, rate),
            spread=spread,
            drift=self.drift + (excess - self.drift) / (4 * memory),
            usual=overwrite(self.usual, context, usual + _RECENT * (costs - usual)),
        )

    def commit(self, brief: Brief, key: PRNGKeyArray, limit: Limit) -> tuple[Shares, "Pacing"]:
        if brief.is_drawn:
            return self._commit_to_draws(brief, key, limit)
        plan = self._solved(brief, brief.means(key), brief.chances)
        block = brief.block(plan.shares[:-1], allowed_rounds(plan.shares[:-1], limit))
        return block, self.following(plan, brief.setting, brief.rate)

    def after(self, pulls: ArrayLike) -> "Pacing":
        return self

    def prices(self, setting: Setting) -> ByResource:
        return jnp.exp(self.log_prices.high)

    def report(self) -> dict[str, Array]:
        return {"lp_solves": self.solves[0], "lp_unconverged": self.solves[1]}

    def following(self, plan: Allocation, setting: Setting, rate: ByResource) -> "Pacing":
        """With the prices of this solution of the LP."""
        log_prices = Sum(jnp.log(jnp.maximum(plan.prices, 1e-30)), jnp.zeros_like(plan.prices))
        solves = counted(self.solves, plan.converged)
        return self._replace(log_prices=_within_reach(log_prices, setting, rate), solves=solves)

    def _solved(self, brief: Brief, table: Array, chances: Array) -> Allocation:
        return brief.method.allocate(table, chances, brief.rate, self.prices(brief.setting))

    def _commit_to_draws(
        self, brief: Brief, key: PRNGKeyArray, limit: Limit
    ) -> tuple[Shares, "Pacing"]:
        """A few draws set the plan, though a seldom-pulled pair would have had many in its rounds.

        If the best of those beats the plan, the pair gets the pulls of one block of its own. If it
        does so twice running, it may deserve more, so the blocks get shorter.
        """
        chances, setting = brief.chances, brief.setting
        # Rounds set their prices by many draws. So does this LP, which splits each context.
        draws = max(_PLANNED_DRAWS // chances.size, 1)
        tables = jax.vmap(lambda i: brief.means(derive(key, i, 5)), out_axes=2)(jnp.arange(draws))
        split = tables.reshape(*tables.shape[:2], -1), jnp.tile(chances / draws, draws)
        plan = self._solved(brief, *split)
        planned = plan.shares.reshape(-1, draws, chances.size).sum(axis=1)[:-1]

        played = (setting.horizon - brief.observation.budget.rounds_left).astype(float)
        usual = jnp.maximum(jnp.floor(self.pace * limit.batch * played), 1)
        length = jnp.minimum(allowed_rounds(planned, limit), usual)
        own = limit.pulls.T.astype(float) / length  # As a share of all rounds.
        further = jnp.where(planned > 0, 0.0, chances[None] / own - draws)
        best = brief.means(derive(key, 0, 4), BestOf(jnp.maximum(further, 1e-3), plan.prices))
        profits = best[0] - (plan.prices[:, None, None] * best[1:]).sum(axis=0)
        tried = (further > 0) & (
            profits > plan.context_prices.reshape(draws, -1).mean(axis=0)[None]
        )

        extra = jnp.where(tried, own, 0.0)
        taken = (extra.sum(axis=0) / chances)[None]
        shares = planned * jnp.maximum(1 - taken, 0.0) + extra / jnp.maximum(taken, 1)
        pace = jnp.where((tried & self.tried).any(), length / usual / 2, 1.5) * self.pace
        pacing = self.following(plan, setting, brief.rate)
        return brief.block(shares, length), pacing._replace(tried=tried, pace=jnp.minimum(pace, 1))


def _within_reach(log_prices: Sum, setting: Setting, rate: ByResource) -> Sum:
    """Above the ceiling nothing pays, and below the floor a whole budget is worth under 1."""
    ceiling = jnp.log(2 / rate)
    floor = ceiling - jnp.log(200 * setting.horizon.astype(float))
    return log_prices._replace(high=jnp.clip(log_prices.high, floor, ceiling))
