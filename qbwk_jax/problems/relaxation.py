"""The LP relaxation of a problem, whose optimum regret is measured from (Section 2.2)."""

import warnings

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputWarning, concrete
from qbwk_jax.base.modules import Module, overrides
from qbwk_jax.lp import Simplex, Solution
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.certificate import column_limits
from qbwk_jax.lp.derivatives import active_sets
from qbwk_jax.lp.solution import Point, Program
from qbwk_jax.numerics.arrays import matvec, vecmat
from qbwk_jax.problems import limited
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.problem import Problem, by_context, features_of
from qbwk_jax.problems.scales import finite_budget, scaled
from qbwk_jax.problems.set_optimum import relaxation_of

Scalar = Float[Array, ""]


class Relaxation(Module):
    """The LP's optimum, in the user's units. Row 0 is time, and the resources follow."""

    opt_per_round: Scalar
    shares: Float[Array, " arms"]  # Of the horizon.
    prices: Float[Array, " rows"]  # Reward for one more unit.
    gaps: Float[Array, " arms"]  # Δ: the regret of one pull.
    optimal_arms: Bool[Array, " arms"]
    binding: Bool[Array, " rows"]
    degenerate: Bool[Array, ""]
    certified: Bool[Array, ""]  # The bounds below are within the solver's tolerance.
    opt_bounds: Float[Array, " 2"]
    # With contexts, the arms above are the pairs, and then each context's passing.
    context_prices: Float[Array, " contexts"] | None = eqx.field(default=None, kw_only=True)


def with_time(
    means: Float[Array, "coordinates arms"], budget: Float[Array, " resources"]
) -> Program:
    """The LP of one round, with time as row 0."""
    return Program(
        means[0],
        jnp.concatenate([jnp.ones_like(means[:1]), means[1:]]),
        jnp.concatenate([jnp.ones(1), budget]),
    )


def in_columns(problem: Problem, values: Float[Array, "rows pairs"]) -> Array:
    """With the arms and then the contexts as the last axes, as `Solver.allocate` takes them."""
    return by_context(problem, values).swapaxes(-1, -2)


def barred(means: Float[Array, "coordinates arms *contexts"], offered: Array | None) -> Array:
    """With a loss for each arm that is not offered, so that passing beats it at any prices."""
    if offered is None:
        return means
    return jnp.concatenate([jnp.where(offered, means[0], -1.0)[None], means[1:]])


def offered_means(problem: Problem) -> Float[Array, "coordinates arms contexts"]:
    offered = None if problem.available is None else problem.available.T
    return barred(in_columns(problem, problem.outcomes.means()), offered)


def by_entry(values: Float[Array, "choices contexts"]) -> Float[Array, " entries"]:
    """The pairs, and then each context's passing."""
    return jnp.concatenate([values[:-1].T.ravel(), values[-1]])


def pooled_means(problem: Problem, as_shown: bool = False) -> Float[Array, "coordinates arms"]:
    """What each arm gives to one who does not see the context. Where it is absent, nothing."""
    means = in_columns(problem, problem.outcomes.means())
    if problem.available is not None:
        means = jnp.where(problem.available.T[None], means, 0.0)
    if as_shown:
        means = jnp.clip(scaled(problem, means), 0.0, 1.0)
    return (means * jnp.asarray(problem.context_chances)[None, None]).sum(axis=2)


def _relax_in_contexts(problem: Problem, chances: Array, solver: Solver) -> Relaxation:
    means, budget = problem.outcomes.means(), finite_budget(problem)
    plan = solver.allocate(table := offered_means(problem), chances, budget)
    shares, noise = by_entry(plan.shares), 32 * jnp.finfo(means.dtype).eps
    value, used = jnp.split(matvec(means, shares[: means.shape[1]]), [1])
    prices = jnp.append((chances * plan.context_prices).sum(), plan.prices)
    profits = table[0] - (plan.prices[:, None, None] * table[1:]).sum(axis=0)
    upper = (chances * profits.max(axis=0, initial=0.0)).sum() + (plan.prices * budget).sum()
    lower = value[0] / jnp.maximum((used / budget).max(initial=1.0), 1.0)
    return Relaxation(
        opt_per_round=value[0],
        shares=shares,
        prices=prices,
        gaps=by_entry(plan.gaps),
        optimal_arms=by_entry((plan.shares > 0) & (plan.gaps == 0)),
        binding=jnp.append(plan.shares[-1].sum() <= noise, used >= budget * (1 - noise)),
        degenerate=plan.degenerate,
        certified=plan.converged
        & (upper - lower <= 16 * noise * upper + solver.tolerance(means[0])),
        opt_bounds=jnp.stack([jnp.minimum(lower, upper), jnp.maximum(lower, upper)]),
        context_prices=plan.context_prices,
    )


def relax(problem: Problem, solver: Solver | None = None) -> Relaxation:
    if not eqx.tree_equal(solver or Simplex(), Simplex()) and (problem.sets or problem._kinds):
        features.require_together(features.SOLVER, *features_of(problem))
    if problem._kinds:
        return Relaxation(**limited.relaxation_of(problem))
    if problem.context_chances is not None:
        return _relax_in_contexts(problem, problem.context_chances, solver or Simplex())
    if problem.sets is not None:
        menu = Menu.of(problem.sets, problem.outcomes)
        return Relaxation(**relaxation_of(menu, finite_budget(problem)))
    program = with_time(problem.outcomes.means(), finite_budget(problem))
    solution = (solver or Simplex()).solve(*program)
    exact = isinstance(solver, Simplex | None) and not overrides(solver, "solve", "find", "search")
    optimal, binding = _sets(program, solution, exact)
    bill = vecmat(solution.prices, program.cost)
    # Rounding must not charge an optimal arm: 1e-7 a pull is 10 at a horizon of 1e8.
    noise = 8 * jnp.finfo(bill.dtype).eps * bill
    gaps = jnp.where(optimal | (bill - program.reward <= noise), 0.0, bill - program.reward)
    return Relaxation(
        opt_per_round=solution.value,
        shares=solution.x,
        prices=solution.prices,
        gaps=gaps,
        optimal_arms=optimal,
        binding=binding,
        degenerate=solution.degenerate,
        certified=solution.converged,
        opt_bounds=jnp.stack([solution.lower, solution.upper]),
    )


def warn_if_uncertified(
    optimum: Relaxation, name: str = "This problem", sets: bool = False
) -> None:
    bounds, certified = concrete(optimum.opt_bounds), concrete(optimum.certified)
    if bounds is not None and not certified:
        wide = optimum.opt_bounds.dtype == "float64"
        lower, upper = (f"{bound:.{15 if wide else 7}g}" for bound in bounds)
        warnings.warn(
            f"{name}'s LP optimum could not be certified: OPT per round lies between {lower} and "
            f"{upper}. Regret is measured from that optimum, so it may be off by T times their "
            f"difference. Use the simplex if you chose a solver"
            + ("." if wide else ", or set JAX_ENABLE_X64=1.")
            + " Among very many sets, the one with the largest reward is only sought greedily."
            * sets,
            InputWarning,
            stacklevel=3,
        )


def _sets(program: Program, solution: Solution, exact: bool) -> tuple[Array, Array]:
    if not exact:
        return active_sets(program, Point(solution.x, solution.prices))
    noise = 32 * jnp.finfo(solution.x.dtype).eps
    used = solution.x / column_limits(program)  # A tiny share can still take up a whole budget.
    binding = matvec(program.cost, solution.x) >= program.budget * (1 - noise)
    return used > noise * used.max(), binding
