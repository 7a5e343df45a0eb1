"""The constants of Algorithm 2, and the terms of the regret bounds (Theorems 1 and 3)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from qbwk_jax.base import features
from qbwk_jax.base.errors import require
from qbwk_jax.base.modules import Module
from qbwk_jax.lp.abstract import Solver
from qbwk_jax.numerics.arrays import as_float, ratio
from qbwk_jax.problems.analysis import Analysis, analyze
from qbwk_jax.problems.batches import require_single
from qbwk_jax.problems.problem import Problem, features_of
from qbwk_jax.problems.scales import units

Scalar = Float[Array, ""]


class TheoremBounds(Module):
    """The paper's expressions with every hidden constant set to 1, so they show growth, not size.

    Regret terms are in the user's units. One that divides by a δ, σ or χ of 0 is infinite.
    """

    theta: Scalar
    epsilon: Scalar
    lp_eps: Scalar  # The largest ε_LP that Theorem 3 allows.
    primal_dual_quantum: Scalar  # OPT √(m ln(dT) / B).
    primal_dual_classical: Scalar  # The same, times `primal_dual_factor`.
    primal_dual_factor: Scalar  # 1 + √(B / OPT).
    primal_dual_startup: Scalar  # m ln(dT) ln T, in both.
    phase_one_quantum: Scalar
    phase_one_classical: Scalar
    phase_two: Scalar  # In both.


def switch_thresholds(
    delta: Scalar, sigma: Scalar, chi: Scalar, rate: Scalar, arms: int, rows: int
) -> tuple[Scalar, Scalar]:
    """θ and ε, within which Algorithm 2 takes its second residual LP."""
    margin, spread = jnp.minimum(chi, delta), jnp.minimum(1.0, sigma)
    theta = jnp.minimum(
        spread**2 * margin / (12 * min(arms, rows) ** 2), delta / 5 / (2 + 1 / rate) ** 2
    )
    return theta, spread * margin * rate / (5 * rows**1.5)


def theorem_bounds(
    problem: Problem, horizon: ArrayLike, solver: Solver | None = None
) -> TheoremBounds:
    """Evaluate Theorems 1 and 3 of [Su et al. (2025)](https://arxiv.org/abs/2507.04438).

    Every hidden constant is set to 1, so the terms show growth and not size. They are
    differentiable.

    Args:
        problem: the one to evaluate them for.
        horizon: T.
        solver: by default the simplex.

    Returns:
        Algorithm 2's `theta`, `epsilon` and largest `lp_eps`; Algorithm 1's terms
        `primal_dual_quantum`, `primal_dual_classical`, `primal_dual_factor` and
        `primal_dual_startup`; and `phase_one_quantum`, `phase_one_classical` and `phase_two`.
    """
    require_single(problem)
    features.require_together(features.THEOREMS, *features_of(problem))
    require("horizon", horizon, lambda x: x >= 1, "at least 1")
    return bounds_of(analyze(problem, solver), units(problem)[0], as_float(horizon))


def bounds_of(analysis: Analysis, unit: Scalar, rounds: Scalar) -> TheoremBounds:
    """`unit` is the range of the rewards."""
    delta, sigma, chi, rate = analysis.delta, analysis.sigma, analysis.chi, analysis.budget_rate
    arms, rows = analysis.shares.size, analysis.prices.size
    theta, epsilon = switch_thresholds(delta, sigma, chi, rate, arms, rows)
    log_t, log_dt, margin = jnp.log(rounds), jnp.log(rows * rounds), jnp.minimum(chi, delta)
    opt, budget = analysis.opt_per_round / unit * rounds, rate * rounds
    leading = opt * jnp.sqrt(arms * log_dt / budget)
    factor = 1 + jnp.sqrt(ratio(budget, opt, jnp.inf))
    allowed = [
        sigma * chi * log_t**2 / (40 * min(arms, rows) ** 1.5),
        2 * rate * theta * margin * log_t**2 / 405,
        delta / 4,
    ]
    strain = 2 + 1 / rate
    return TheoremBounds(
        theta=theta,
        epsilon=epsilon,
        lp_eps=jnp.stack(allowed).min(),
        primal_dual_quantum=unit * leading,
        primal_dual_classical=unit
        * jnp.where(opt > 0, leading * jnp.where(opt > 0, factor, 0.0), 0.0),
        primal_dual_factor=factor,
        primal_dual_startup=unit * arms * log_dt * log_t,
        phase_one_quantum=ratio(unit * strain * arms * rows**0.5 * log_t, rate * delta, jnp.inf),
        phase_one_classical=ratio(unit * strain**2 * arms * rows * log_t, rate * delta**2, jnp.inf),
        phase_two=ratio(
            unit * float(rows) ** 4, (rate * margin * jnp.minimum(1.0, sigma)) ** 2, jnp.inf
        ),
    )
