"""The record of a run, and how its regret is measured."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from qbwk_jax.problems.analysis import Relaxation


class Ledger(eqx.Module):
    """What a run cost, counted as it happened. Each round is one query to each of two oracles."""

    classical_queries: Int[Array, " *seeds"]
    coherent_reward_queries: Int[Array, " *seeds"]
    coherent_cost_queries: Int[Array, " *seeds"]
    lp_solves: Int[Array, " *seeds"]
    lp_unconverged: Int[Array, " *seeds"]
    matrix_queries: Float[Array, " *seeds"]  # Reads of an LP's entries, classical or by QRAM.
    qram_writes: Float[Array, " *seeds"]
    certificate_queries: Float[Array, " *seeds"]  # A game solver's classical checks of its gap.


class Run(eqx.Module):
    """The result of one run or, with a leading axis, of many. All in the user's units.

    `regret` has the same mean as OPT_LP - `reward`, and far less noise. It is NaN if the policy
    took an impossible action. `pulls`, `rounds` and `budget_left` include an overdrawing round.
    """

    regret: Float[Array, " *seeds"]
    reward: Float[Array, " *seeds"]
    pulls: Int[Array, "*seeds arms"]
    rounds: Int[Array, " *seeds"]
    budget_left: Float[Array, "*seeds resources"]
    regret_curve: Float[Array, "*seeds checkpoints"]  # Against t · OPT per round.
    budget_curve: Float[Array, "*seeds checkpoints resources"]
    ledger: Ledger
    info: dict[str, Array]  # What the policy reports.


def low_noise_regret(
    optimum: Relaxation,
    pulls: Int[Array, " arms"],
    rounds: Int[Array, ""],
    saved: Float[Array, " resources"],
    forfeited: Float[Array, ""],
) -> Float[Array, ""]:
    """Σ nᵢΔᵢ + η*ᵀ(what `rounds` rounds have left unspent), plus the reward that was forfeited.

    By Wald's identity this has the mean of the true regret, even if rewards and costs are
    correlated, because the overdrawing round is counted in full and then taken back.
    """
    unspent = jnp.concatenate([(rounds - pulls.sum(dtype=jnp.int32)).astype(float)[None], saved])
    return (pulls.astype(float) * optimum.gaps).sum() + (optimum.prices * unspent).sum() + forfeited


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
        "phase_one_rounds": pulls.sum(dtype=jnp.int32),
        "phase_one_regret": first,
        "phase_two_regret": regret - first,
    }
