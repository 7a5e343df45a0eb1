"""How far each number of a problem can move before its LP's optimal basis changes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from qbwk_jax.numerics.arrays import matvec, ratio
from qbwk_jax.problems.limited import plan_within
from qbwk_jax.problems.outcomes import Means
from qbwk_jax.problems.problem import Problem, by_context, context_count
from qbwk_jax.problems.relaxation import relax, with_time
from qbwk_jax.problems.scales import finite_budget

_TIE = 64  # In roundings. A margin below it is a kink that is already there.


class Ranges(NamedTuple):
    """Either way, with all else fixed. Beyond its range, OPT and the regret have a kink."""

    means: Means
    budgets: Float[Array, " resources"]


def ranges(problem: Problem) -> Ranges:
    if problem._kinds:
        return _within_limits(problem)
    if context_count(problem):
        return _in_contexts(problem)
    optimum, program = relax(problem), with_time(problem.outcomes.means(), finite_budget(problem))
    # Every row gets a budget of 1, so that the user's units cannot spoil the inverse.
    cost, prices = program.cost / program.budget[:, None], optimum.prices * program.budget
    basic = jnp.argsort(~optimum.optimal_arms)[: min(cost.shape)]
    played, shares, slack = (
        optimum.optimal_arms[basic],
        optimum.shares,
        1 - matvec(cost, optimum.shares),
    )
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(
            jnp.where(optimum.binding[:, None] & played[None], cost[:, basic], 0.0)
        )
        on_gaps, on_slack = inverse @ cost, cost[:, basic] @ inverse
    tie = _TIE * jnp.finfo(cost.dtype).eps
    least_gap = tie * jnp.abs(program.reward).max()

    def reach(margins: Array, least: Array | float, rates: Array) -> Array:
        """The first margin to close, where each row of `rates` is one number's effect on them."""
        rates = jnp.where(margins[None] > least, jnp.abs(rates), 0.0)
        return ratio(margins[None], rates, jnp.inf).min(axis=1)

    of_basic = jnp.minimum(
        reach(optimum.gaps, least_gap, on_gaps), reach(prices, least_gap, inverse)
    )
    rewards = jnp.where(optimum.gaps > least_gap, optimum.gaps, jnp.inf)
    rewards = rewards.at[basic].min(jnp.where(played, of_basic, jnp.inf))
    of_binding = jnp.minimum(
        reach(jnp.where(played, shares[basic], 0.0), 0.0, inverse.T), reach(slack, tie, on_slack.T)
    )
    budgets = (jnp.where(optimum.binding, of_binding, slack) * program.budget)[1:]
    return _with_costs(rewards, budgets, optimum.prices[1:], shares)


def _in_contexts(problem: Problem) -> Ranges:
    """Roughly: a context that is split sets the prices, so its arms get the least gap of all."""
    optimum, means, budget = relax(problem), problem.outcomes.means(), finite_budget(problem)
    pairs = means.shape[1]

    def with_passing(values: Array) -> Float[Array, "contexts choices"]:
        return jnp.column_stack([by_context(problem, values[:pairs]), values[pairs:]])

    gaps, shares = (
        with_passing(jnp.where(optimum.gaps > 0, optimum.gaps, jnp.inf)),
        with_passing(optimum.shares),
    )
    split = ((shares > 0).sum(axis=1, keepdims=True) > 1) & (shares > 0)
    nearest = jnp.where(split, gaps.min(), gaps.min(axis=1, keepdims=True))
    rewards = jnp.where(shares > 0, nearest, gaps)[:, :-1].ravel()
    dearest = jnp.where(split[:, :-1].ravel()[None], means[1:], 0.0).max(axis=1)
    of_binding = jnp.where(dearest > 0, jnp.where(split, shares, 1.0).min() * dearest, jnp.inf)
    slack = budget - matvec(means[1:], optimum.shares[:pairs])
    budgets = jnp.where(optimum.binding[1:], of_binding, slack)
    return _with_costs(rewards, budgets, optimum.prices[1:], optimum.shares[:pairs])


def _within_limits(problem: Problem) -> Ranges:
    """The budgets' are exact. Roughly, an arm of the plan gets the least gap of all."""

    def levels_at(budget: Array) -> Float[Array, " rows"]:
        return plan_within(problem, problem.context_chances, budget).levels

    optimum, budget = relax(problem), finite_budget(problem)
    levels, rates = levels_at(budget)[:, None], jnp.abs(jax.jacfwd(levels_at)(budget))
    budgets = ratio(levels, jnp.where(levels > 0, rates, 0.0), jnp.inf).min(axis=0)
    gaps, pairs = jnp.where(optimum.gaps > 0, optimum.gaps, jnp.inf), problem.mean_reward.size
    rewards = jnp.where(optimum.optimal_arms, gaps.min(), gaps)[:pairs]
    return _with_costs(rewards, budgets, jnp.abs(optimum.prices[1:]), optimum.shares[:pairs])


def _with_costs(rewards: Array, budgets: Array, prices: Array, shares: Array) -> Ranges:
    """A dearer arm earns less at the prices, and leaves less of the budget."""
    costs = jnp.minimum(
        ratio(rewards[None], prices[:, None], jnp.inf),
        ratio(budgets[:, None], shares[None], jnp.inf),
    )
    return Ranges(jnp.concatenate([rewards[None], costs]), budgets)
