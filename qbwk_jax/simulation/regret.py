"""How regret is measured, at a checkpoint and at the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.base.settings import with_nan_allowed
from qbwk_jax.lp import Simplex
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import matvec
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.relaxation import Relaxation, by_entry, offered_means, with_time
from qbwk_jax.problems.scales import finite_budget
from qbwk_jax.simulation.accounts import Accounts, settled

Scalar = Float[Array, ""]


def lost_so_far(accounts: Accounts, optimum: Relaxation) -> Scalar:
    """Σ nᵢΔᵢ, the part of the regret that no later round can undo."""
    if accounts.sets is not None:
        return accounts.sets.lost.value
    return (accounts.pulls.astype(float) * optimum.gaps).sum()


def by_arm(entries: Int[Array, " entries"], optimum: Relaxation) -> tuple[Any, Any, Any]:
    """The accounts' pulls: of each arm and, with contexts, of each pair and of passing."""
    if optimum.context_prices is None:
        return entries, None, None
    contexts = optimum.context_prices.size
    pairs = entries[:-contexts].reshape(contexts, -1)
    return pairs.sum(axis=0, dtype=pairs.dtype), pairs, entries[-contexts:]


class Standing(NamedTuple):
    """All that regret needs of the accounts at a stop."""

    played: Int[Array, " *stops"]
    amounts: Float[Array, "entries *stops"]  # One array, since each is a kernel to compile.

    @staticmethod
    def of(accounts: Accounts, optimum: Relaxation) -> "Standing":
        lost = lost_so_far(accounts, optimum)
        with with_nan_allowed():
            heads = [jnp.where(accounts.broken, jnp.nan, lost), accounts.forfeited, accounts.live]
        amounts = [jnp.stack(heads, dtype=float), accounts.balance.value[1:]]
        return Standing(accounts.rounds, jnp.concatenate(amounts))


class Curves(NamedTuple):
    regret: Float[Array, " *stops"]
    locked_regret: Float[Array, " *stops"]
    budget_left: Float[Array, "*stops resources"]


def first_stop(stops: Int[Array, " stops"]) -> Int[Array, ""]:
    """Of those at round 0, the last stands for all."""
    return (stops[1:] == 0).sum(dtype=jnp.int32)


def curves(
    problem: Problem, optimum: Relaxation, stops: Int[Array, " stops"], standings: Standing
) -> Curves:
    """The regret at each stop: Σ nᵢΔᵢ + η*ᵀ(what they left unspent) + the forfeited reward.

    By Wald's identity this has the mean of the true regret, even if rewards and costs are
    correlated, because the overdrawing round is counted in full and then taken back. With
    contexts, passing is one more arm in each, and time's price is the mean of theirs.
    """
    horizon, means, rate = stops[-1], problem.outcomes.means(), finite_budget(problem)

    def at(index: Int[Array, ""]) -> Curves:
        rounds, played, amounts = (x[..., index] for x in (stops, *standings))
        (lost, forfeited, live), left = amounts[:3], amounts[3:]
        saved = left - rate * (horizon - rounds).astype(float)
        unspent = jnp.concatenate([(rounds - played).astype(float)[None], saved])
        locked = regret = lost + (optimum.prices * unspent).sum() + forfeited
        if stops.size > 1:
            program = with_time(means, left)
            program = program._replace(budget=jnp.append((horizon - played).astype(float), left))
            going = (live > 0) & (rounds < horizon)
            locked = lost + _unavoidable_loss(problem, optimum, program, going) + forfeited
        return Curves(regret, locked, settled(problem, horizon, left))

    def fill(carry: tuple[Array, Curves]) -> tuple[Array, Curves]:
        index, whole = carry
        return index + 1, jax.tree.map(lambda x, value: x.at[index].set(value), whole, at(index))

    zeros = jnp.zeros(stops.size)
    empty = Curves(zeros, zeros, jnp.zeros((stops.size, rate.size)))
    # Unlike a scan, this loop keeps the seeds in the last axis under `lanes`.
    first = first_stop(stops)
    whole = lax.while_loop(lambda carry: carry[0] < stops.size, fill, (first, empty))[1]
    return jax.tree.map(
        lambda x: x[jnp.maximum(jnp.arange(stops.size, dtype=first.dtype), first)], whole
    )


def _best_use(problem: Problem, left: Program, going: Bool[Array, ""]) -> tuple[Array, Array]:
    """The pulls that would make the most of the rounds and budgets `left`, and what they leave."""
    budget = jnp.maximum(left.budget, 0.0)
    if problem.context_chances is None:
        x, prices = Simplex().optimum(left._replace(budget=budget))
        x = jnp.where(going, x, 0.0)
        return x, jnp.where(going & (prices > 0), 0.0, left.budget - matvec(left.cost, x))
    means = offered_means(problem)
    plan = Simplex().allocate(
        means, problem.context_chances * jnp.maximum(budget[0], 1), budget[1:]
    )
    x, used_up = jnp.where(going, by_entry(plan.shares), 0.0), jnp.append(True, plan.prices > 0)
    spent = matvec(left.cost, x[: left.reward.size])
    return x, jnp.where(going & used_up, 0.0, left.budget - spent)


def _unavoidable_loss(problem: Problem, optimum: Relaxation, left: Program, going: Array) -> Scalar:
    """It is summed as gaps and priced slack, so that no two large numbers are subtracted."""
    if problem.sets is None:
        pulls, slack = _best_use(problem, left, going)
        return (pulls * optimum.gaps).sum() + (optimum.prices * slack).sum()
    menu, rounds = Menu.of(problem.sets, problem.outcomes), jnp.maximum(left.budget[0], 1)
    plan = menu.plan(jnp.maximum(left.budget[1:] / rounds, 1e-6 * finite_budget(problem)))
    gaps = jax.vmap(menu.gap_of, (1, None))(plan.members, optimum.prices)
    slack = jnp.where(plan.binding, 0.0, left.budget - rounds * matvec(left.cost, plan.shares))
    best = rounds * (plan.weights * gaps).sum() + (optimum.prices * slack).sum()
    return jnp.where(going, best, (optimum.prices * left.budget).sum())
