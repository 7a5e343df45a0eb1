"""The optimum of a problem whose rounds play sets of arms."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from qbwk_jax.lp.columns import Mixture, refined
from qbwk_jax.numerics.arrays import matvec
from qbwk_jax.problems.menu import Menu


def best_mixture(menu: Menu, budget: Float[Array, " resources"]) -> Mixture:
    fixed, rates = lax.stop_gradient((menu, budget))
    return refined(fixed.plan(rates), menu.means_of, budget)


def relaxation_of(menu: Menu, budget: Float[Array, " resources"]) -> dict[str, Any]:
    """The fields of a `Relaxation`. An arm's gap is the regret of the best set that has it."""
    mixture, noise = best_mixture(menu, budget), 32 * jnp.finfo(budget.dtype).eps
    totals = matvec(jax.vmap(menu.means_of, 1, 1)(mixture.members), mixture.weights)
    prices, best_at = mixture.prices, lax.stop_gradient(menu).chooser()
    is_used = mixture.weights > noise * mixture.weights.max()
    optimal = (mixture.members & is_used[None]).any(axis=1)

    def gap(arm: Array) -> Float[Array, ""]:
        return menu.gap_of(best_at(lax.stop_gradient(prices[1:]), arm), prices)

    gaps = jnp.where(optimal, 0.0, lax.map(gap, jnp.arange(menu.sets.arms, dtype=jnp.int32)))
    upper = menu.most_profit(prices[1:]) + (prices[1:] * budget).sum()
    lower = totals[0] / (totals[1:] / budget).max(initial=1.0)
    passes = jnp.where(mixture.members.any(axis=0), 0.0, mixture.weights).sum() > noise
    return {
        "opt_per_round": totals[0],
        "shares": mixture.shares,
        "prices": prices,
        "gaps": gaps,
        "optimal_arms": optimal,
        "binding": mixture.binding.at[0].set(~passes),
        "degenerate": (mixture.levels <= noise).any() | (~optimal & (gaps <= 0)).any(),
        "certified": mixture.converged & (upper - lower <= 16 * noise * upper),
        "opt_bounds": jnp.stack([jnp.minimum(lower, upper), jnp.maximum(lower, upper)]),
    }
