"""How regret is measured, at a checkpoint and at the end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from qbwk_jax.base.settings import with_nan_allowed
from qbwk_jax.lp import Simplex
from qbwk_jax.lp.columns import LENIENT
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import matvec
from qbwk_jax.problems.kinds import SOFT, among
from qbwk_jax.problems.limited import plan_within
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.problem import Problem, by_context
from qbwk_jax.problems.relaxation import Relaxation, by_entry, offered_means, with_time
from qbwk_jax.problems.scales import finite_budget
from qbwk_jax.simulation.accounts import Accounts, arrivals, settled, violation
from qbwk_jax.simulation.phases import ends_of, rounds_in

Scalar = Float[Array, ""]


def lost_so_far(accounts: Accounts, optimum: Relaxation) -> Scalar:
    """Σ nᵢΔᵢ, the part of the regret that no later round can undo."""
    if accounts.sets is not None:
        return accounts.sets.lost.value
    gaps = optimum.gaps
    if accounts.pulls.size > gaps.size:  # A round that passes loses the price of time.
        gaps = jnp.append(gaps, optimum.prices[0])
    return (accounts.pulls.astype(float) * gaps).sum()


def by_arm(entries: Int[Array, " entries"], optimum: Relaxation) -> tuple[Any, Any, Any]:
    """The accounts' pulls: of each arm and, with contexts, of each pair and of passing."""
    if optimum.context_prices is None:
        return entries[: optimum.gaps.size], None, None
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
    violation: Float[Array, " resources"] | None = None  # At the end.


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
    horizon, means = stops[-1], problem.outcomes.means()

    def at(index: Int[Array, ""]) -> Curves:
        rounds, played, amounts = (x[..., index] for x in (stops, *standings))
        (lost, forfeited, live), in_hand = amounts[:3], amounts[3:]
        left = in_hand
        if (arriving := arrivals(problem)) is not None:
            left += arriving * (horizon - played).astype(float)
        unspent = _worth_unspent(problem, optimum, horizon, (played, rounds), left)
        locked = regret = lost + unspent + forfeited
        if stops.size > 1:
            program = with_time(means, left)
            program = program._replace(budget=jnp.append((horizon - played).astype(float), left))
            going, chances = (live > 0) & (rounds < horizon), problem.context_chances
            if problem.phased:
                to_come = rounds_in(ends_of(problem, horizon), played, horizon) + 1e-6
                chances = to_come / to_come.sum()
            loss = _unavoidable_loss(problem, optimum, program, going, chances)
            locked = lost + loss + forfeited
        return Curves(regret, locked, settled(problem, horizon, in_hand))

    def fill(carry: tuple[Array, Curves]) -> tuple[Array, Curves]:
        index, whole = carry
        return index + 1, jax.tree.map(lambda x, value: x.at[index].set(value), whole, at(index))

    zeros = jnp.zeros(stops.size)
    empty = Curves(zeros, zeros, jnp.zeros((stops.size, len(means) - 1)))
    # Unlike a scan, this loop keeps the seeds in the last axis under `lanes`.
    first = first_stop(stops)
    whole = lax.while_loop(lambda carry: carry[0] < stops.size, fill, (first, empty))[1]
    whole = jax.tree.map(
        lambda x: x[jnp.maximum(jnp.arange(stops.size, dtype=first.dtype), first)], whole
    )
    return whole._replace(violation=violation(problem, horizon, whole.budget_left[-1]))


def _worth_unspent(
    problem: Problem, optimum: Relaxation, horizon: Array, span: tuple[Array, Array], left: Array
) -> Scalar:
    """Of the rounds in this span, which were not played, and of what the plan would have spent."""
    played, rounds = span
    if not problem.phased:
        saved = left - finite_budget(problem) * (horizon - rounds).astype(float)
        unspent = jnp.concatenate([(rounds - played).astype(float)[None], saved])
        return (optimum.prices * unspent).sum()
    ends, costs = ends_of(problem, horizon), problem.outcomes.means()[1:]
    shares, levels = jnp.asarray(problem.context_chances), jnp.asarray(optimum.context_prices)
    spending = by_context(problem, costs * optimum.shares[None, : costs.shape[1]]).sum(axis=2)
    saved = left - matvec(spending, rounds_in(ends, rounds, horizon) / shares)
    idle = (rounds_in(ends, played, rounds) * levels).sum()
    return idle + (optimum.prices[1:] * saved).sum()


def _best_use(problem: Problem, left: Program, going: Array, chances: Any) -> tuple[Array, Array]:
    """The pulls that would make the most of the rounds and budgets `left`, and what they leave."""
    if problem._kinds:
        return _best_use_within_limits(problem, left, going, chances)
    budget = jnp.maximum(left.budget, 0.0)
    if chances is None:
        x, prices = Simplex().optimum(left._replace(budget=budget))
        x = jnp.where(going, x, 0.0)
        return x, jnp.where(going & (prices > 0), 0.0, left.budget - matvec(left.cost, x))
    means = offered_means(problem)
    plan = Simplex().allocate(means, chances * jnp.maximum(budget[0], 1), budget[1:])
    x, used_up = jnp.where(going, by_entry(plan.shares), 0.0), jnp.append(True, plan.prices > 0)
    spent = matvec(left.cost, x[: left.reward.size])
    return x, jnp.where(going & used_up, 0.0, left.budget - spent)


def _best_use_within_limits(
    problem: Problem, left: Program, going: Array, chances: Any
) -> tuple[Array, Array]:
    rounds, least = jnp.maximum(left.budget[0], 1), 1e-6 * finite_budget(problem)
    rates = left.budget[1:] / rounds
    rates = jnp.where(among(problem._kinds, *SOFT), rates, jnp.maximum(rates, least))
    plan = plan_within(problem, chances, rates, excess_price=LENIENT)
    x = jnp.where(going, rounds * plan.shares, 0.0)
    slack = left.budget - matvec(left.cost, x)
    if chances is None:
        return x, slack
    passes = left.budget[0] * chances - by_context(problem, x).sum(axis=1)
    return jnp.append(x, passes), slack.at[0].set(0.0)


def _unavoidable_loss(
    problem: Problem, optimum: Relaxation, left: Program, going: Array, chances: Any
) -> Scalar:
    """It is summed as gaps and priced slack, so that no two large numbers are subtracted."""
    if problem.sets is None:
        pulls, slack = _best_use(problem, left, going, chances)
        prices = optimum.prices
        if problem.phased:  # The rounds that are left are not those of the whole run.
            prices = prices.at[0].set((chances * optimum.context_prices).sum())
        return (pulls * optimum.gaps).sum() + (prices * slack).sum()
    menu, rounds = Menu.of(problem.sets, problem.outcomes), jnp.maximum(left.budget[0], 1)
    plan = menu.plan(jnp.maximum(left.budget[1:] / rounds, 1e-6 * finite_budget(problem)))
    gaps = jax.vmap(menu.gap_of, (1, None))(plan.members, optimum.prices)
    slack = jnp.where(plan.binding, 0.0, left.budget - rounds * matvec(left.cost, plan.shares))
    best = rounds * (plan.weights * gaps).sum() + (optimum.prices * slack).sum()
    return jnp.where(going, best, (optimum.prices * left.budget).sum())
