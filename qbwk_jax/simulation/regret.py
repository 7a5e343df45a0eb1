"""How regret is measured, at a checkpoint and at the end."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from qbwk_jax.base.settings import with_nan_allowed
from qbwk_jax.lp import Simplex
from qbwk_jax.lp.solution import Program
from qbwk_jax.numerics.arrays import matvec
from qbwk_jax.problems.analysis import Relaxation, with_time
from qbwk_jax.problems.problem import Problem, finite_budget
from qbwk_jax.simulation.truth import Accounts

Scalar = Float[Array, ""]


def lost_so_far(accounts: Accounts, optimum: Relaxation) -> Scalar:
    """Σ nᵢΔᵢ, the part of the regret that no later round can undo."""
    return (accounts.pulls.astype(float) * optimum.gaps).sum()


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


def curves(
    problem: Problem, optimum: Relaxation, stops: Int[Array, " stops"], standings: Standing
) -> Curves:
    """The regret at each stop: Σ nᵢΔᵢ + η*ᵀ(what they left unspent) + the forfeited reward.

    By Wald's identity this has the mean of the true regret, even if rewards and costs are
    correlated, because the overdrawing round is counted in full and then taken back.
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
            locked = lost + _unavoidable_loss(optimum, program, going) + forfeited
        return Curves(regret, locked, left)

    def fill(carry: tuple[Array, Curves]) -> tuple[Array, Curves]:
        index, whole = carry
        return index + 1, jax.tree.map(lambda x, value: x.at[index].set(value), whole, at(index))

    zeros = jnp.zeros(stops.size)
    empty = Curves(zeros, zeros, jnp.zeros((stops.size, rate.size)))
    # Unlike a scan, this loop keeps the seeds in the last axis under `lanes`.
    return lax.while_loop(lambda carry: carry[0] < stops.size, fill, (jnp.int32(0), empty))[1]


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
