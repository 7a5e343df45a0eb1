"""How regret is measured, at a checkpoint and at the end."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.base.arrays import matvec
from qbwk_jax.lp import Simplex
from qbwk_jax.lp.solution import Program
from qbwk_jax.problems.analysis import Relaxation, with_time
from qbwk_jax.problems.problem import Problem, finite_budget
from qbwk_jax.simulation.environment import Accounts

Scalar = Float[Array, ""]


class Snapshot(NamedTuple):
    regret: Float[Array, " *checkpoints"]
    locked_regret: Float[Array, " *checkpoints"]
    budget_left: Float[Array, "resources *checkpoints"]


def snapshot(
    problem: Problem,
    optimum: Relaxation,
    accounts: Accounts,
    rounds: Int[Array, ""],
    horizon: Int[Array, ""],
    with_locked: bool,
) -> Snapshot:
    """The regret after `rounds`: Σ nᵢΔᵢ + η*ᵀ(what they left unspent) + the forfeited reward.

    By Wald's identity this has the mean of the true regret, even if rewards and costs are
    correlated, because the overdrawing round is counted in full and then taken back.
    """
    left, played = accounts.balance.value[1:], accounts.rounds
    saved = left - finite_budget(problem) * (horizon - rounds).astype(float)
    unspent = jnp.concatenate([(rounds - played).astype(float)[None], saved])
    lost = (accounts.pulls.astype(float) * optimum.gaps).sum()
    locked = regret = lost + (optimum.prices * unspent).sum() + accounts.forfeited
    if with_locked:
        program = with_time(problem.outcomes.means(), left)
        program = program._replace(budget=jnp.append((horizon - played).astype(float), left))
        going = accounts.live & (rounds < horizon)
        locked = lost + _unavoidable_loss(optimum, program, going) + accounts.forfeited
    regret, locked = (jnp.where(accounts.broken, jnp.nan, value) for value in (regret, locked))
    return Snapshot(regret, locked, left)


def _unavoidable_loss(optimum: Relaxation, left: Program, going: Bool[Array, ""]) -> Scalar:
    """What the best use of the budget and rounds `left` falls short of their price.

    It is summed as gaps and priced slack, so that no two large numbers are subtracted.
    """
    point = Simplex().optimum(left._replace(budget=jnp.maximum(left.budget, 0.0)))
    x = jnp.where(going, point.x, 0.0)
    slack = jnp.where(going & (point.prices > 0), 0.0, left.budget - matvec(left.cost, x))
    return (x * optimum.gaps).sum() + (optimum.prices * slack).sum()


def phase_figures(
    optimum: Relaxation, regret: Float[Array, ""], info: dict[str, Array]
) -> dict[str, Array]:
    """Judge a two-phase policy's findings, and split its regret as the paper's proof does."""
    identified, pulls = info["identified"], info["phase_one_pulls"]
    correct = (info["optimal_arms"] == optimum.optimal_arms).all() & (
        info["binding"] == optimum.binding
    ).all()
    first = jnp.where(identified, (pulls.astype(float) * optimum.gaps).sum(), regret)
    return {
        "identified_correctly": identified & correct,
        "phase_one_rounds": pulls.sum(dtype=pulls.dtype),
        "phase_one_regret": first,
        "phase_two_regret": regret - first,
    }
