"""A problem's optimum, with the paper's measures of its hardness and the floors (Section 2.2)."""

import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from qbwk_jax.base.errors import concrete
from qbwk_jax.base.settings import with_nan_allowed
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.lp.names import checked_solver
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import SHORT_AXIS, vecmat
from qbwk_jax.numerics.precision import in_default_precision
from qbwk_jax.numerics.singular import least_by_squaring
from qbwk_jax.problems.batches import require_single
from qbwk_jax.problems.feasibility import require_feasible
from qbwk_jax.problems.floor import classical_floor
from qbwk_jax.problems.limited import plan_within
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.problem import Problem, anonymous, batch_shape, by_context, context_count
from qbwk_jax.problems.quantum_floor import quantum_floor
from qbwk_jax.problems.relaxation import (
    Relaxation,
    pooled_means,
    relax,
    warn_if_uncertified,
    with_time,
)
from qbwk_jax.problems.scales import finite_budget, units
from qbwk_jax.problems.set_optimum import best_mixture
from qbwk_jax.problems.sets import Sets

Scalar = Float[Array, ""]
FLOORS = ("classical_floor", "quantum_floor")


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
    opt_spent_evenly: Scalar | None = eqx.field(default=None, kw_only=True)

    @property
    def context_value(self) -> Scalar | None:
        """What knowing the context adds to OPT per round."""
        without = self.opt_without_contexts
        return None if without is None else jnp.maximum(self.opt_per_round - without, 0.0)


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

        Phases count as contexts. `opt_spent_evenly` is then the optimum if each phase must keep
        to the budgets by itself, and is NaN if one cannot. Both floors are NaN.

        With limits other than `stop`, rounds may pass, and a floor's price is negative. The paper's
        measures and both floors are NaN.

        With sets of arms, a share is that of the rounds in which the arm plays, and a gap is the
        regret of the best set with that arm. The plan plays each row of `best_sets` in its part of
        `set_shares`. The paper's measures and the quantum floor are NaN, and so is the classical
        floor unless rewards add and the arms are independent.

    Examples:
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
    require_feasible(problem)
    with with_nan_allowed():
        analysis = _analyze(in_default_precision(anonymous(problem)), checked_solver(solver))
    warn_if_uncertified(analysis, sets=bool(problem.sets))
    return analysis


@eqx.filter_jit
def _analyze(problem: Problem, solver: Solver) -> Analysis:
    if context_count(problem):
        return _analyze_in_contexts(problem, solver)
    optimum, unit = relax(problem, solver), units(problem)
    if problem._kinds:
        return Analysis(**vars(optimum), **_beyond_the_paper(problem), **_floors(problem, optimum))
    if problem.sets is not None:
        return _analyze_sets(problem, problem.sets, optimum)
    scaled = equalised(
        with_time(problem.outcomes.means() / unit[:, None], finite_budget(problem) / unit[1:])
    )
    (rows, arms), rate = scaled.cost.shape, scaled.budget[0]
    # At most `rows` arms are optimal, so a thousand arms need no thousand LPs.
    leading = lax.top_k(lax.stop_gradient(optimum.shares), min(rows, arms))[1]
    indices = jnp.concatenate([leading, arms + jnp.arange(rows, dtype=jnp.int32)])
    values = jax.vmap(lambda index: solver.solve(*gap_program(scaled, index)).value)(indices)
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
    tables["shares"] /= (chances := jnp.asarray(problem.context_chances))[:, None]

    def value_of(means: Float[Array, "coordinates arms"]) -> Scalar:
        if problem._kinds is None:
            return solver.solve(*with_time(means, budget)).value
        plan = plan_within(problem, None, budget, means)
        return jnp.where(plan.is_feasible, (means[0] * plan.shares).sum(), jnp.nan)

    phases = by_context(problem, problem.outcomes.means()).swapaxes(0, 1)
    evenly = (chances * lax.map(value_of, phases)).sum() if problem.phased else None
    return Analysis(
        **vars(optimum) | tables,
        **_beyond_the_paper(problem),
        **_floors(problem, optimum, gaps, levels),
        opt_without_contexts=value_of(pooled_means(problem)),
        opt_spent_evenly=evenly,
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
    problem: Problem, optimum: Relaxation, gaps: Array | None = None, levels: Array | None = None
) -> dict[str, Scalar]:
    if gaps is None or problem.phased or problem._kinds:
        return dict.fromkeys(FLOORS, jnp.full((), jnp.nan))
    given = problem.outcomes, optimum.prices, gaps
    floors = zip(FLOORS, (classical_floor(*given, levels), quantum_floor(*given)), strict=True)
    return {name: jnp.where(optimum.degenerate, jnp.nan, floor) for name, floor in floors}
