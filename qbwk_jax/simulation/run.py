"""The record of a run."""

import equinox as eqx
from jaxtyping import Array, Float, Int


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
    locked_regret_curve: Float[Array, "*seeds checkpoints"] = None  # type: ignore[assignment]
