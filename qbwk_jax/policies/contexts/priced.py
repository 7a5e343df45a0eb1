"""What the built-in policies share with contexts: each round's choice is the best at the prices."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.base.errors import require_index
from qbwk_jax.learners.abstract import Belief, Intent, Learner
from qbwk_jax.learners.by_context import Beliefs
from qbwk_jax.learners.messages import Observed, with_losses
from qbwk_jax.numerics.arrays import first, pick, ratio, vecmat
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.contexts.protocol import Context, ContextualPolicy
from qbwk_jax.policies.planner import untied
from qbwk_jax.policies.protocol import Action, Circuits, Limit, Setting

Means = Float[Array, "coordinates arms"]
Table = Float[Array, "coordinates arms contexts"]
Prices = Float[Array, " resources"]


class State(NamedTuple):
    beliefs: Beliefs
    pricing: Any  # It has `prices`, `after(costs, context)`, `observe(feedback)` and `report()`.


class Priced(ContextualPolicy):
    """Given prices, the LP falls apart into one choice for each context."""

    policy: Any

    @property
    def batch(self) -> float | None:
        return self.policy.batch

    @property
    def learner(self) -> Learner:
        return self.policy.learner

    @abc.abstractmethod
    def _pricing(self, setting: Setting) -> Any: ...

    def _means(self, belief: Belief, context: Context, key: PRNGKeyArray) -> Means:
        """Those that it acts on. By default they are the optimistic bounds."""
        return untied(self.policy.learner.bounds(belief).optimistic, derive(key, 1))

    def init(self, setting: Setting) -> State:
        return State(Beliefs.start(self.learner, setting), self._pricing(setting))

    def select(self, state: State, context: Context, key: PRNGKeyArray) -> tuple[Action, State]:  # type: ignore[override]
        belief, setting, prices = (
            state.beliefs.of(context),
            state.beliefs.setting,
            state.pricing.prices,
        )
        means = with_losses(self._means(belief, context, key), setting.break_even)
        choice = best_choice(means, prices)
        playing, arm = choice < setting.arms, jnp.minimum(choice, setting.arms - 1)
        action = self.learner.action(belief, Intent(arm, prices=prices))
        pricing = state.pricing.after(jnp.where(playing, pick(means[1:], arm), 0.0), context)
        return action._replace(arm=choice), State(state.beliefs, pricing)

    def update(self, state: State, context: Context, action: Action, feedback: Observed) -> State:  # type: ignore[override]
        arms = state.beliefs.setting.arms
        require_index("The arm", action.arm, arms + 1)
        played = action._replace(arm=jnp.minimum(action.arm, arms - 1))
        beliefs = state.beliefs.updated(
            context, lambda belief: self.learner.update(belief, played, feedback), action.arm < arms
        )
        return State(beliefs, state.pricing.observe(feedback))

    update_block = update

    def query(self, state: State, context: Context, arm: Int[Array, ""], limit: Limit) -> Action:
        delay = pick(pick(limit.pulls.T, context), arm)
        intent = Intent(arm, prices=state.pricing.prices, delay=delay)
        return self.learner.action(state.beliefs.of(context), intent)

    def circuits(self, setting: Setting) -> Circuits | None:
        return self.policy.circuits(setting)

    def report(self, state: State) -> dict[str, Array]:
        own = state.beliefs.each(lambda belief, _: self.learner.report(belief))
        return state.pricing.report() | {name: x.mean(axis=-1) for name, x in own.items()}

    def watch(self, state: State) -> dict[str, Array]:
        own = state.beliefs.each(lambda belief, _: self.learner.watch(belief))
        by_arm = {name: x.swapaxes(-1, -2) if x.ndim > 1 else x for name, x in own.items()}
        return by_arm | {"prices": state.pricing.prices}

    def _table(self, state: State, key: PRNGKeyArray) -> Table:
        def of(belief: Belief, context: Context) -> Means:
            means = self._means(belief, context, derive(key, context, 3))
            return with_losses(means, state.beliefs.setting.break_even)

        return state.beliefs.each(of)


def best_choice(means: Means, prices: Prices) -> Int[Array, ""]:
    """The arm with the highest reward less priced cost or, if none pays, one past the last."""
    profits = means[0] - vecmat(prices, means[1:])
    return jnp.where(profits.max() > 0, first(profits == profits.max()), profits.size)


def allowed_rounds(shares: Float[Array, "arms contexts"], limit: Limit) -> Float[Array, ""]:
    """The longest block at these shares of all rounds in which no pair grows by more than ρ."""
    by_pair = ratio(limit.pulls.T.astype(float), shares, jnp.inf).min()
    return jnp.clip(jnp.floor(by_pair), 1, limit.rounds.astype(float))
