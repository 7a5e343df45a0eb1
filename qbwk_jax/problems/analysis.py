"""The LP relaxation of a problem, and the paper's measures of its hardness (Section 2.2)."""

import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputWarning, concrete
from qbwk_jax.base.modules import Module, overrides
from qbwk_jax.base.settings import with_nan_allowed
from qbwk_jax.lp import Simplex, Solution
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.certificate import column_limits
from qbwk_jax.lp.derivatives import active_sets
from qbwk_jax.lp.solution import Point, Program
from qbwk_jax.numerics.arrays import SHORT_AXIS, matvec, vecmat
from qbwk_jax.numerics.precision import in_default_precision
from qbwk_jax.numerics.singular import least_by_squaring
from qbwk_jax.problems.batches import require_single
from qbwk_jax.problems.floor import classical_floor
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.problem import Problem, anonymous, batch_shape, by_context, context_count
from qbwk_jax.problems.quantum_floor import quantum_floor
from qbwk_jax.problems.scales import above, finite_budget, origins, units
from qbwk_jax.problems.set_optimum import best_mixture, relaxation_of
from qbwk_jax.problems.sets import Sets

Scalar = Float[Array, ""]
FLOORS = ("classical_floor", "quantum_floor")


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


class Analysis(Relaxation):
    """The optimum, with δ, σ and χ of the scaled problem, whose common budget rate is b."""

    delta: Scalar
    sigma: Scalar
    chi: Scalar
    budget_rate: Scalar
    classical_floor: Scalar  # NaN if the LP is degenerate.
    opt_without_contexts: Scalar | None = None
    quantum_floor: Scalar | float = eqx.field(default=np.nan, kw_only=True)
    best_sets: Bool[Array, "sets arms"] | None = eqx.field(default=None, kw_only=True)
    set_shares: Float[Array, " sets"] | None = eqx.field(default=None, kw_only=True)

    @property
    def context_value(self) -> Scalar | None:
        """What knowing the context adds to OPT per round."""
        without = self.opt_without_contexts
        return None if without is None else jnp.maximum(self.opt_per_round - without, 0.0)


def with_time(
    means: Float[Array, "coordinates arms"], budget: Float[Array, " resources"]
) -> Program:
    """The LP of one round, with time as row 0."""
    return Program(
        means[0],
        jnp.concatenate([jnp.ones_like(means[:1]), means[1:]]),
        jnp.concatenate([jnp.ones(1), budget]),
    )


def equalised(program: Program) -> Program:
    """The paper's form: every row is scaled by b / budget, to the one budget b = min budget."""
    rate = program.budget.min()
    return Program(
        program.reward,
        program.cost * (rate / program.budget)[:, None],
        jnp.full_like(program.budget, rate),
    )


def gap_program(program: Program, index: Array) -> Program:
    """The LP without arm `index` or, past the arms, the LP whose value less b is OPT_j."""
    arms = program.reward.size
    without_arm = jnp.where(jnp.arange(arms, dtype=jnp.int32) == index, 0.0, program.reward)
    rewarded_use = program.reward + program.cost[jnp.maximum(index - arms, 0)]
    return program._replace(reward=jnp.where(index < arms, without_arm, rewarded_use))


def least_singular_value(
    cost: Float[Array, "rows arms"],
    rows: Bool[Array, " rows"],
    arms: Bool[Array, " arms"],
    rough: bool = False,
) -> Scalar:
    """σ of a submatrix. A `rough` one needs no more rows than arms, and may lose half its digits.

    That lets a CPU compile a policy's loop as one kernel, and spares a TPU's compiler.
    """

    def by_svd(matrix: Array) -> Array:
        return jnp.linalg.svd(matrix, compute_uv=False)

    def by_squares(matrix: Array) -> Array:
        squares = jnp.linalg.eigvalsh(matrix @ matrix.T)[::-1][: min(matrix.shape)]
        return jnp.sqrt(jnp.maximum(squares, 0.0))

    kept = jnp.where(rows[:, None] & arms[None], cost, 0.0)
    if rough and rows.size <= SHORT_AXIS:
        return least_by_squaring(kept, rows)
    with jax.default_matmul_precision("highest"):
        values = (
            jax.lax.platform_dependent(kept, tpu=by_squares, default=by_svd)
            if rough
            else by_svd(kept)
        )
    return values[jnp.maximum(jnp.minimum(rows.sum(), arms.sum()) - 1, 0)]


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


def pooled_means(problem: Problem, scaled: bool = False) -> Float[Array, "coordinates arms"]:
    """What each arm gives to one who does not see the context. Where it is absent, nothing."""
    means = in_columns(problem, problem.outcomes.means())
    if problem.available is not None:
        means = jnp.where(problem.available.T[None], means, 0.0)
    if scaled:
        means = jnp.clip(above(means, origins(problem)) / units(problem)[:, None, None], 0.0, 1.0)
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
    if problem.context_chances is not None:
        return _relax_in_contexts(problem, problem.context_chances, solver or Simplex())
    if problem.sets is not None:
        if not eqx.tree_equal(solver or Simplex(), Simplex()):
            features.require_together(features.SETS, features.SOLVER)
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


def analyze(problem: Problem, solver: Solver | None = None) -> Analysis:
    """Solve a problem's LP, and measure its hardness. The result is differentiable.

    Args:
        problem: the one to analyse, or a batch from `jax.vmap`.
        solver: by default the simplex.

    Returns:
        `opt_per_round` with `certified` and `opt_bounds`; each arm's `shares`, `gaps` and
        `optimal_arms`; `prices` and `binding`, with time first; `degenerate`; and the paper's
        `delta`, `sigma`, `chi` and `budget_rate`. `classical_floor` is the least slope in ln T
        of a classical policy's regret, and `quantum_floor` that of a quantum one, by an unrefereed
        derivation of our own. Both are NaN if the LP is degenerate.

        With contexts, `shares`, `gaps` and `optimal_arms` have an axis of contexts first. A share
        is then one of that context's rounds, and the rest of them pass. An arm that is not offered
        has an infinite gap. There are also
        `opt_without_contexts`, `context_value` and `context_prices`. The paper's three measures
        are NaN.

        With sets of arms, a share is that of the rounds in which the arm plays, and a gap is the
        regret of the best set with that arm. The plan plays each row of `best_sets` in its part of
        `set_shares`. The paper's measures and the quantum floor are NaN, and so is the classical
        floor unless rewards add and the arms are independent.

    Example:
        >>> round(float(qb.analyze(qb.load("three-arms")).opt_per_round), 4)
        0.7
    """
    if isinstance(problem, Problem) and batch_shape(problem):
        analyses = jax.vmap(lambda member: analyze(member, solver))(problem)
        for index in np.ndindex(batch_shape(problem)):
            if (certified := concrete(analyses.certified)) is not None and not certified[index]:
                member = jax.tree.map(operator.itemgetter(index), analyses)
                warn_if_uncertified(member, f"Problem {list(index)}")
        return analyses
    require_single(problem)
    with with_nan_allowed():
        analysis = _analyze(in_default_precision(anonymous(problem)), solver)
    warn_if_uncertified(analysis, sets=bool(problem.sets))
    return analysis


@eqx.filter_jit
def _analyze(problem: Problem, solver: Solver | None) -> Analysis:
    if context_count(problem):
        return _analyze_in_contexts(problem, solver or Simplex())
    optimum, unit = relax(problem, solver), units(problem)
    if problem.sets is not None:
        return _analyze_sets(problem, problem.sets, optimum)
    scaled = equalised(
        with_time(problem.outcomes.means() / unit[:, None], finite_budget(problem) / unit[1:])
    )
    (rows, arms), rate = scaled.cost.shape, scaled.budget[0]
    # At most `rows` arms are optimal, so a thousand arms need no thousand LPs.
    leading = lax.top_k(lax.stop_gradient(optimum.shares), min(rows, arms))[1]
    indices = jnp.concatenate([leading, arms + jnp.arange(rows, dtype=jnp.int32)])
    values = jax.vmap(lambda index: (solver or Simplex()).solve(*gap_program(scaled, index)).value)(
        indices
    )
    counted = jnp.concatenate([optimum.optimal_arms[leading], ~optimum.binding])
    runner_up = jnp.where(counted, values - jnp.where(indices < arms, 0.0, rate), -jnp.inf).max()
    return Analysis(
        **vars(optimum),
        delta=jnp.where(
            counted.any(), jnp.maximum(optimum.opt_per_round / unit[0] - runner_up, 0.0), 0.0
        ),
        sigma=least_singular_value(scaled.cost, optimum.binding, optimum.optimal_arms),
        chi=jnp.where(optimum.optimal_arms, optimum.shares, optimum.shares.max()).min(),
        budget_rate=rate,
        **_floors(problem, optimum, optimum.gaps),
    )


def _analyze_in_contexts(problem: Problem, solver: Solver) -> Analysis:
    optimum, budget = relax(problem, solver), finite_budget(problem)
    pairs = problem.outcomes.means().shape[1]
    levels = jnp.repeat(jnp.asarray(optimum.context_prices), pairs // context_count(problem))
    offered = True if problem.available is None else problem.available
    gaps = jnp.where(jnp.ravel(jnp.asarray(offered)), optimum.gaps[:pairs], 0.0)
    names = ("shares", "gaps", "optimal_arms")
    tables = {name: by_context(problem, getattr(optimum, name)[:pairs]) for name in names}
    tables["gaps"] = jnp.where(offered, tables["gaps"], jnp.inf)
    tables["shares"] /= jnp.asarray(problem.context_chances)[:, None]
    return Analysis(
        **vars(optimum) | tables,
        **_beyond_the_paper(problem),
        **_floors(problem, optimum, gaps, levels),
        opt_without_contexts=solver.solve(*with_time(pooled_means(problem), budget)).value,
    )


def _analyze_sets(problem: Problem, sets: Sets, optimum: Relaxation) -> Analysis:
    mixture = best_mixture(Menu.of(sets, problem.outcomes), finite_budget(problem))
    means, floor = problem.outcomes.means(), jnp.full((), jnp.nan)
    if sets.combine == "sum" and not sets.shared_rows:
        levels = means[0] - vecmat(optimum.prices[1:], means[1:]) + optimum.gaps
        floor = _floors(problem, optimum, optimum.gaps, levels)["classical_floor"]
    return Analysis(
        **vars(optimum),
        **_beyond_the_paper(problem),
        classical_floor=floor,
        best_sets=mixture.members.T,
        set_shares=mixture.weights,
    )


def _beyond_the_paper(problem: Problem) -> dict[str, Any]:
    rate = (finite_budget(problem) / units(problem)[1:]).min(initial=1.0)
    return dict.fromkeys(("delta", "sigma", "chi"), jnp.full((), jnp.nan)) | {"budget_rate": rate}


def _floors(
    problem: Problem, optimum: Relaxation, gaps: Array, levels: Array | None = None
) -> dict[str, Scalar]:
    given = problem.outcomes, optimum.prices, gaps
    floors = zip(FLOORS, (classical_floor(*given, levels), quantum_floor(*given)), strict=True)
    return {name: jnp.where(optimum.degenerate, jnp.nan, floor) for name, floor in floors}
