"""`ucb`, `thompson` and `clairvoyant` with contexts. All three pace what is left of the budgets.

A round takes one step towards the LP's prices. A block is long enough to solve the LP.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from qbwk_jax.base.errors import InputError
from qbwk_jax.learners.abstract import Belief, Learner
from qbwk_jax.learners.draws import BestOf
from qbwk_jax.learners.messages import Observed, with_losses
from qbwk_jax.lp.contextual import Plan, best_plan
from qbwk_jax.numerics.arrays import pick, vecmat
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.contexts.pacing import Pacing
from qbwk_jax.policies.contexts.priced import Means, Priced, State, allowed_rounds
from qbwk_jax.policies.contexts.protocol import Context, Shares
from qbwk_jax.policies.protocol import Action, Limit, Setting

ByPair = Float[Array, "arms contexts"]
_SPLIT_CONTEXTS = 32  # Thompson's blocks take about so many draws of a context's means, in all.


class Resolving(Priced):
    """With its learner's optimistic bounds, this is `ucb`."""

    def _pricing(self, setting: Setting) -> Any:
        return Pacing.start(setting)

    def select_block(self, state: State, key: PRNGKeyArray, limit: Limit) -> tuple[Shares, State]:
        plan = self._plan(state, key)
        return self._block(state, plan, plan.shares[:-1], self._rounds(plan, limit))

    def _plan(self, state: State, key: PRNGKeyArray) -> Plan:
        return best_plan(
            self._table(state, key), _chances(state), state.pricing.rate, state.pricing.prices
        )

    def _rounds(self, plan: Plan, limit: Limit) -> Float[Array, ""]:
        return allowed_rounds(plan.shares[:-1], limit)

    def _block(
        self, state: State, plan: Plan, shares: ByPair, length: Array
    ) -> tuple[Shares, State]:
        rounds = length.astype(state.beliefs.setting.count_type)
        pricing = state.pricing.following(plan, rounds)
        return Shares(rounds, shares.T / _chances(state)[:, None]), State(state.beliefs, pricing)


def _chances(state: State) -> Float[Array, " contexts"]:
    return jnp.asarray(state.beliefs.setting.context_chances)


def _planned_draws(setting: Setting) -> int:
    return max(_SPLIT_CONTEXTS // setting.contexts, 1)


class _Exploring(NamedTuple):
    """What Thompson's blocks keep beside the rest of the state."""

    beliefs: Any
    pricing: Pacing
    tried: Bool[Array, "arms contexts"]  # Beside the plan, in the last block.
    pace: Float[Array, ""]  # A factor on the length of a block.


class Sampling(Resolving):
    """Thompson's rule."""

    def _means(self, belief: Belief, context: Context, key: PRNGKeyArray) -> Means:
        return self.policy.learner.draw(belief, key).means()

    def _plan(self, state: State, key: PRNGKeyArray) -> Plan:
        """Rounds set their prices by many draws. So does this LP, which splits each context."""
        setting, pacing = state.beliefs.setting, state.pricing
        draws = _planned_draws(setting)
        tables = jax.vmap(lambda index: self._table(state, derive(key, index, 5)), out_axes=2)(
            jnp.arange(draws)
        )
        split = tables.reshape(*tables.shape[:2], -1), jnp.tile(_chances(state) / draws, draws)
        plan = best_plan(*split, pacing.rate, pacing.prices)
        return plan._replace(
            shares=plan.shares.reshape(-1, draws, setting.contexts).sum(axis=1),
            context_prices=plan.context_prices.reshape(draws, -1).mean(axis=0),
        )

    def init(self, setting: Setting) -> Any:
        state = super().init(setting)
        if not setting.in_blocks:
            return state
        return _Exploring(*state, jnp.zeros((setting.arms, setting.contexts), bool), jnp.ones(()))

    def select_block(self, state: Any, key: PRNGKeyArray, limit: Limit) -> tuple[Shares, Any]:
        """A few draws set the plan, though a seldom-pulled pair would have had many in its rounds.

        If the best of those beats the plan, the pair gets the pulls of one block of its own. If it
        does so twice running, it may deserve more, so the blocks get shorter.
        """
        plan, chances = self._plan(state, key), _chances(state)
        played = (state.pricing.horizon - state.pricing.rounds_left).astype(float)
        usual = jnp.maximum(jnp.floor(state.pace * limit.batch * played), 1)
        length = jnp.minimum(self._rounds(plan, limit), usual)
        own = limit.pulls.T.astype(float) / length  # As a share of all rounds.
        further = jnp.where(
            plan.shares[:-1] > 0, 0.0, chances[None] / own - _planned_draws(state.beliefs.setting)
        )
        tried = (further > 0) & self._wins(state, plan, further, derive(key, 0, 4))
        extra = jnp.where(tried, own, 0.0)
        taken = extra.sum(axis=0) / chances
        shares = (
            plan.shares[:-1] * jnp.maximum(1 - taken, 0.0)[None]
            + extra / jnp.maximum(taken, 1)[None]
        )
        pace = jnp.where((tried & state.tried).any(), length / usual / 2, 1.5) * state.pace
        block, moved = self._block(state, plan, shares, length)
        return block, _Exploring(*moved, tried, jnp.minimum(pace, 1.0))

    def update_block(self, state: Any, context: Context, action: Action, totals: Observed) -> Any:
        return _Exploring(*self.update(state, context, action, totals), *state[2:])

    def _wins(self, state: State, plan: Plan, draws: ByPair, key: PRNGKeyArray) -> Array:
        def best_profits(belief: Belief, context: Context, draws: Array) -> Float[Array, " arms"]:
            draw = self.policy.learner.draw(belief, derive(key, context))
            means = BestOf(jnp.maximum(draws, 1e-3), plan.prices).means(
                draw, derive(key, context, 1)
            )
            means = with_losses(means, state.beliefs.setting.break_even)
            return means[0] - vecmat(plan.prices, means[1:])

        return state.beliefs.each(best_profits, draws) > plan.context_prices[None]


class _Knowing(Learner):
    """There is nothing to learn."""

    def init(self, setting: Setting) -> Belief:
        return setting

    def update(self, belief: Belief, action: Action, feedback: Observed) -> Belief:
        return belief


class Informed(Resolving):
    """`clairvoyant`, which starts from the LP's own prices."""

    @property
    def learner(self) -> Learner:
        return _Knowing()

    def _known(self, setting: Setting) -> Float[Array, "coordinates arms contexts"]:
        means, shape = self.policy.means, (1 + setting.resources, setting.contexts, setting.arms)
        if means is None or means.shape != (shape[0], shape[1] * shape[2]):
            raise InputError(
                "The clairvoyant policy needs this problem's means: use qb.Clairvoyant(problem)."
            )
        return means.reshape(shape).swapaxes(1, 2)

    def _pricing(self, setting: Setting) -> Any:
        pacing = Pacing.start(setting)
        means = with_losses(self._known(setting), setting.break_even)
        plan = best_plan(means, jnp.asarray(setting.context_chances), pacing.rate)
        return pacing.following(plan, 0 * setting.horizon)

    def _means(self, belief: Belief, context: Context, key: PRNGKeyArray) -> Means:
        means = self.policy.means
        return pick(means.reshape(len(means), -1, belief.arms).swapaxes(1, 2), context)

    def _rounds(self, plan: Plan, limit: Limit) -> Float[Array, ""]:
        return limit.rounds.astype(float)
