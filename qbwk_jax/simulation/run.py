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

    Attributes:
        regret: has the mean of OPT_LP - `reward`, and far less noise. It is NaN if the policy
            took an impossible action.
        reward: the total.
        pulls: of each arm. Like `rounds` and `budget_left`, it includes an overdrawing round.
        rounds: how many were played.
        budget_left: of each resource.
        regret_curve: at each checkpoint t, against t · OPT per round.
        budget_curve: the budget left at each checkpoint.
        ledger: the counted queries and LP work.
        info: what the policy reports. A two-phase policy gives `identified`,
            `identified_correctly`, `optimal_arms`, `binding`, `phase_one_pulls`,
            `phase_one_rounds`, `phase_one_regret`, `phase_two_regret` and `second_lp_rounds`.
            Phase I's regret is Σ nᵢΔᵢ over its pulls, or all of the regret if it never ends.
        locked_regret_curve: at each checkpoint, the regret that no later choice can undo.
        decisions: the blocks that the policy chose or, round by round, the rounds.
    """

    regret: Float[Array, " *seeds"]
    reward: Float[Array, " *seeds"]
    pulls: Int[Array, "*seeds arms"]
    rounds: Int[Array, " *seeds"]
    budget_left: Float[Array, "*seeds resources"]
    regret_curve: Float[Array, "*seeds checkpoints"]
    budget_curve: Float[Array, "*seeds checkpoints resources"]
    ledger: Ledger
    info: dict[str, Array]
    locked_regret_curve: Float[Array, "*seeds checkpoints"] = None  # type: ignore[assignment]
    decisions: Int[Array, " *seeds"] = None  # type: ignore[assignment]
