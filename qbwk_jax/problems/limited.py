"""The optimum of a problem with limits of other kinds than `stop`. Its rounds may pass."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from qbwk_jax.lp.columns import STRICT, by_columns, one_in_each, refined, soft_sizes
from qbwk_jax.numerics.arrays import matvec, vecmat
from qbwk_jax.problems.kinds import SOFT, among
from qbwk_jax.problems.problem import Problem, context_count
from qbwk_jax.problems.scales import directed, finite_budget, units

ByResource = Float[Array, " resources"]


class Plan(NamedTuple):
    """In the user's units, so a floor's price is negative."""

    shares: Float[Array, " pairs"]  # Of all rounds.
    prices: ByResource
    binding: Bool[Array, " resources"]
    is_feasible: Bool[Array, ""]  # If not, the plan comes as near to the limits as any.
    degenerate: Bool[Array, ""]
    converged: Bool[Array, ""]
    levels: Float[Array, " rows"]  # Of the basic variables.


def plan_within(
    problem: Problem,
    chances: Array | None,
    budget: ByResource,
    means: Array | None = None,
    excess_price: float = STRICT,
) -> Plan:
    """For the problem's own means, unless others in its units are given."""
    means = problem.outcomes.means() if means is None else means
    unit, soft = directed(problem, units(problem)), among(problem._kinds, *SOFT)
    unit = unit.at[1:].multiply(soft_sizes(means[1:] / unit[1:, None], soft))
    chances = jnp.ones(1) if chances is None else chances
    table = (means / unit[:, None]).reshape(unit.size, chances.size, -1)
    rates, noise = budget / unit[1:], 8 * jnp.finfo(unit.dtype).eps
    # A limit that can only just be met must get a basis without its excess, and a finite price.
    fixed = lax.stop_gradient((table, chances, rates + jnp.where(soft, noise, 0.0)))
    found = by_columns(*one_in_each(*fixed[:2]), fixed[2], soft, excess_price)
    mixture = refined(found, one_in_each(table, chances)[1], rates, soft)
    return Plan(
        shares=(mixture.shares.reshape(table.shape[1:]) * chances[:, None]).ravel(),
        prices=mixture.prices[1:] * unit[0] / unit[1:],
        binding=mixture.binding[1:],
        is_feasible=(found.slacks >= 0).all(),
        degenerate=(mixture.levels <= 4 * noise).any(),
        converged=mixture.converged,
        levels=mixture.levels,
    )


def relaxation_of(problem: Problem) -> dict[str, Any]:
    """The fields of a `Relaxation`. Where no plan meets the limits, OPT and the prices are NaN."""
    means, budget = problem.outcomes.means(), finite_budget(problem)
    plan = plan_within(problem, problem.context_chances, budget)
    noise = 32 * jnp.finfo(budget.dtype).eps
    chances = jnp.ones(1) if problem.context_chances is None else problem.context_chances
    profits = (means[0] - vecmat(plan.prices, means[1:])).reshape(chances.size, -1)
    size = (jnp.abs(means[0]) + vecmat(jnp.abs(plan.prices), jnp.abs(means[1:]))).max()
    levels, shares = profits.max(axis=1, initial=0.0), plan.shares
    levels = jnp.where(levels > noise * size, levels, 0.0)
    gaps = (levels[:, None] - profits).ravel()
    passing = chances - shares.reshape(profits.shape).sum(axis=1)
    passing = jnp.where(levels > 0, 0.0, jnp.maximum(passing, 0.0))
    if contexts := context_count(problem):
        gaps, shares = jnp.append(gaps, levels), jnp.append(shares, passing)
    optimal = shares > noise * shares.max()
    gaps = jnp.where(optimal | (gaps <= noise * size / 4), 0.0, gaps)
    value = jnp.where(plan.is_feasible, matvec(means[:1], plan.shares)[0], jnp.nan)
    upper = (chances * levels).sum() + (plan.prices * budget).sum()
    prices = jnp.append((chances * levels).sum(), plan.prices)
    return {
        "opt_per_round": value,
        "shares": shares,
        "prices": jnp.where(plan.is_feasible, prices, jnp.nan),
        "gaps": gaps,
        "optimal_arms": optimal,
        "binding": jnp.append(passing.sum() <= noise, plan.binding),
        "degenerate": plan.degenerate | (~optimal & (gaps == 0))[: plan.shares.size].any(),
        "certified": plan.converged & (jnp.abs(upper - value) <= 16 * noise * size),
        "opt_bounds": jnp.stack([jnp.minimum(value, upper), jnp.maximum(value, upper)]),
        "context_prices": levels if contexts else None,
    }
