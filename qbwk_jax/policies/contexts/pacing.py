"""Prices that follow the spending, so that what is left of each budget lasts the rounds left."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qbwk_jax.learners.messages import Observed
from qbwk_jax.lp.contextual import Plan
from qbwk_jax.numerics.arrays import Sum, matvec, overwrite, pick
from qbwk_jax.policies.protocol import Setting

ByResource = Float[Array, " resources"]
_LEAST_BUDGET = 1e-3  # What an empty budget counts as, so that its price stays finite.
_POWER = 0.6  # Steps fall as this power of the rounds.
_MOST_HASTE = 30
_RECENT = 0.1  # The weight of the last choice in a context's usual cost.


class Pacing(NamedTuple):
    """Mirror descent on the LP's dual, with one step in each round."""

    log_prices: Sum  # A late step is too small for one float.
    spread: ByResource  # The mean square of the relative overspending.
    drift: ByResource  # Its recent mean.
    usual: Float[Array, "resources contexts"]  # What each context's choices have lately cost.
    chances: Float[Array, " contexts"]
    horizon: Int[Array, ""]
    rounds_left: Int[Array, ""]
    budget_left: ByResource
    least_budget: ByResource
    solves: Int[Array, " 2"]  # In blocks: the LPs, and those that did not converge.

    @staticmethod
    def start(setting: Setting) -> "Pacing":
        rate = setting.budget_per_round
        # OPT is at most 1, and so is the worth of all budgets together.
        log_prices = Sum(-jnp.log(2 * max(rate.size, 1) * rate), jnp.zeros_like(rate))
        budget, least = rate * setting.horizon.astype(float), jnp.minimum(_LEAST_BUDGET, rate / 10)
        counts = setting.horizon, setting.horizon
        return Pacing(
            log_prices,
            jnp.ones_like(rate),
            0 * rate,
            jnp.broadcast_to(rate[:, None], (rate.size, setting.contexts)),
            jnp.asarray(setting.context_chances),
            *counts,
            budget,
            least,
            jnp.zeros(2, jnp.int32),
        )

    @property
    def prices(self) -> ByResource:
        return jnp.exp(self.log_prices.high)

    @property
    def rate(self) -> ByResource:
        """What may be spent in a round."""
        left = jnp.maximum(self.budget_left, self.least_budget)
        return left / jnp.maximum(self.rounds_left, 1).astype(float)

    def after(self, costs: ByResource, context: Int[Array, ""]) -> "Pacing":
        """A round whose choice is expected to cost this much.

        Steps shrink as the prices settle, and grow again as the end nears and the rate can swing.
        They also grow while the spending errs to one side, since the prices then lag behind.
        """
        played, rate = (self.horizon - self.rounds_left + 1).astype(float), self.rate
        # Which context has arrived says nothing of the prices, so its usual cost is taken out.
        usual = pick(self.usual, context)
        excess = jnp.clip(
            (costs - usual + matvec(self.usual, self.chances)) / rate - 1, -played, played
        )
        spread = self.spread + (excess**2 - self.spread) / (played + 1)
        nearer = jnp.minimum(played, jnp.maximum(self.rounds_left, 1).astype(float))
        memory = nearer**_POWER
        haste = 1 + jnp.minimum(4 * memory * self.drift**2 / spread, _MOST_HASTE)
        move = jnp.clip(haste * excess / (jnp.sqrt(spread) * memory), -1, 1)
        drift = self.drift + (excess - self.drift) / (4 * memory)
        moved = self._within_reach(self.log_prices.add(move))
        return self._replace(
            log_prices=moved,
            spread=spread,
            drift=drift,
            usual=overwrite(self.usual, context, usual + _RECENT * (costs - usual)),
            rounds_left=self.rounds_left - 1,
        )

    def following(self, plan: Plan, rounds: Int[Array, ""]) -> "Pacing":
        """A block of so many rounds, which plays this solution of the LP."""
        log_prices = Sum(jnp.log(jnp.maximum(plan.prices, 1e-30)), jnp.zeros_like(plan.prices))
        return self._replace(
            log_prices=self._within_reach(log_prices),
            rounds_left=self.rounds_left - rounds,
            solves=self.solves + jnp.stack([True, ~plan.converged]).astype(jnp.int32),
        )

    def observe(self, feedback: Observed) -> "Pacing":
        return self._replace(budget_left=jnp.asarray(feedback.budget_left, float))

    def report(self) -> dict[str, Array]:
        return {"lp_solves": self.solves[0], "lp_unconverged": self.solves[1]}

    def _within_reach(self, log_prices: Sum) -> Sum:
        """Above the ceiling nothing pays, and below the floor a whole budget is worth under 1."""
        ceiling = jnp.log(2 / self.rate)
        floor = ceiling - jnp.log(200 * self.horizon.astype(float))
        return log_prices._replace(high=jnp.clip(log_prices.high, floor, ceiling))
