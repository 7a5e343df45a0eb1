"""The record of a run."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from qbwk_jax.base import display
from qbwk_jax.base.errors import concrete
from qbwk_jax.base.modules import Module
from qbwk_jax.problems.problem import Problem

if TYPE_CHECKING:
    import xarray as xr


class Ledger(Module):
    """What a run cost, counted as it happened. Each round is one query to each of two oracles."""

    classical_queries: Int[Array, " *seeds"]
    coherent_reward_queries: Int[Array, " *seeds"]
    coherent_cost_queries: Int[Array, " *seeds"]
    lp_solves: Int[Array, " *seeds"]
    lp_unconverged: Int[Array, " *seeds"]
    matrix_queries: Float[Array, " *seeds"]  # Reads of an LP's entries, classical or by QRAM.
    qram_writes: Float[Array, " *seeds"]
    certificate_queries: Float[Array, " *seeds"]  # A game solver's classical checks of its gap.


class Trace(Module):
    """What happened in a run, with one record for each `stride` rounds or blocks.

    Every array has an axis of records in front. Counts and amounts are those since the last
    record, so they add up to the `Run`. Round by round, the records go on to the horizon: after
    a run has ended they have an `arm` of -1, and nothing in them changes.

    Attributes:
        round: how many rounds have been played by the end of the record.
        decisions: the rounds or blocks that it covers.
        arm: that of its last round or, in its last block, the arm with the most pulls.
        reward_run: the length of the circuit that this arm's query joined, or 0 for a sample.
        cost_run: the same, for the consumption oracle.
        feedback: what the policy was shown for it: a `Feedback` or, in blocks, `Totals`.
        pulls: of each arm.
        coherent_reward_queries: how many of those pulls queried the reward oracle coherently.
        coherent_cost_queries: the same, for the consumption oracle.
        reward: earned, in the problem's units.
        cost: spent of each resource, likewise.
        budget_left: at the end of the record.
        info: what the policy's `report` and `watch` gave then. The built-in learners give
            `reward_lower`, `reward_upper`, `cost_lower` and `cost_upper`, on the policy's scale
            from 0 to 1. For a posterior they lie two standard deviations from its centre.
        context: with contexts, that of `arm`. An arm one past the last is then a round that passed,
            and the bounds have an axis of contexts before that of the arms.
    """

    round: Int[Array, "*seeds records"]
    decisions: Int[Array, "*seeds records"]
    arm: Int[Array, "*seeds records"]
    reward_run: Int[Array, "*seeds records"]
    cost_run: Int[Array, "*seeds records"]
    feedback: Any
    pulls: Int[Array, "*seeds records arms"]
    coherent_reward_queries: Int[Array, "*seeds records"]
    coherent_cost_queries: Int[Array, "*seeds records"]
    reward: Float[Array, "*seeds records"]
    cost: Float[Array, "*seeds records resources"]
    budget_left: Float[Array, "*seeds records resources"]
    info: dict[str, Array]
    context: Int[Array, "*seeds records"] | None = None

    def __repr__(self) -> str:
        shape = " × ".join(f"{size:,}" for size in np.shape(self.round))
        names = (name for name, part in vars(self).items() if part is not None)
        return f"Trace of {shape} records({', '.join(names)}: {', '.join(self.info)})"


class Run(Module):
    """The result of one run or, with a leading axis, of many. All in the user's units.

    Attributes:
        regret: has the mean of OPT_LP - `reward`, and far less noise. It is NaN if the policy
            took an impossible action.
        reward: the total.
        pulls: of each arm. Like `rounds` and `budget_left`, it includes an overdrawing round.
        rounds: how many were played.
        budget_left: of each resource. Of a floor, it is what is still owed.
        regret_curve: at each checkpoint t, against t · OPT per round or, with phases, against
            what the best plan has earned by then.
        budget_curve: the budget left at each checkpoint.
        ledger: the counted queries and LP work.
        info: what the policy reports. A two-phase policy gives `identified`,
            `identified_correctly`, `optimal_arms`, `binding`, `phase_one_pulls`,
            `phase_one_rounds`, `phase_one_regret`, `phase_two_regret` and `second_lp_rounds`.
            Phase I's regret is Σ nᵢΔᵢ over its pulls, or all of the regret if it never ends.
        locked_regret_curve: at each checkpoint, the regret that no later choice can undo.
        decisions: the blocks that the policy chose or, round by round, the rounds.
        checkpoints: the rounds at which the curves were taken.
        trace: what happened on the way, if `trace=True` asked for it.
        context_pulls: with contexts or phases, those of each arm in each. `pulls` is their sum.
        passes: with contexts, the rounds of each that the policy let pass.
        missed: `violation`, or None if every limit is `stop`.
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
    checkpoints: Int[Array, "*seeds checkpoints"] = None  # type: ignore[assignment]
    trace: Trace | None = None
    context_pulls: Int[Array, "*seeds contexts arms"] | None = None
    passes: Int[Array, "*seeds contexts"] | None = None
    missed: Float[Array, "*seeds resources"] | None = eqx.field(
        default=None, metadata={"title": "violation"}
    )

    @property
    def violation(self) -> Float[Array, "*seeds resources"]:
        """By resource: the total by which an `average` or a `floor` was missed, or 0."""
        return abs(0 * self.budget_left) if self.missed is None else self.missed

    def to_xarray(self, problem: Problem | None = None) -> "xr.Dataset":
        """The same numbers, on named axes such as `seed`, `arm`, `resource` and `checkpoint`.

        Args:
            problem: the one that was played, to label the arms and resources with its names.

        Returns:
            A dataset. A trace's variables start with `trace_`, and have the axis `record`.
        """
        from qbwk_jax.reports.datasets import dataset_of

        return dataset_of(self, problem)

    def select(self, index: Any) -> "Run":
        """Some of many runs.

        Args:
            index: into the leading axes, such as a seed's number or a slice.

        Returns:
            Those runs.
        """
        return jax.tree.map(lambda part: part[index], self)

    def __repr__(self) -> str:
        regret = concrete(self.regret)
        if regret is None or regret.ndim == 0 or regret.size < 2 or regret.dtype.kind != "f":
            return display.of_fields(self)
        rows = regret.reshape(-1, regret.shape[-1]).astype(float)
        error = rows.std(axis=1, ddof=min(1, rows.shape[1] - 1)) / rows.shape[1] ** 0.5
        figures = {
            "mean_regret": rows.mean(axis=1),
            "standard_error": error,
            "median_regret": np.median(rows, axis=1),
            "worst_regret": rows.max(axis=1),
        }
        summary = {name: value.reshape(regret.shape[:-1]) for name, value in figures.items()}
        limited = ["violation"] * (self.missed is not None)
        for name in (*limited, "reward", "rounds", "pulls", "budget_left"):
            values = np.asarray(getattr(self, name), float)
            summary[f"mean_{name}"] = np.asarray(values.mean(axis=regret.ndim - 1))
        return display.call(f"Run of {' × '.join(map(str, regret.shape))} seeds", summary)
