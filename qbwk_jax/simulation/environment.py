"""One round: draw an outcome, keep the accounts, and show the policy only its feedback."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import Sum, one_hot, pick
from qbwk_jax.learners.messages import by_coordinate
from qbwk_jax.policies.protocol import Action, Feedback, Setting
from qbwk_jax.problems.outcomes import Support
from qbwk_jax.problems.problem import Problem, finite_budget, units
from qbwk_jax.simulation.coherent import OpenRuns, Oracles

CHARGES = ("sample", "mean")
IMPOSSIBLE_ACTION = (
    "The policy took an impossible action: an arm outside 0 … arms - 1, a negative run, or a "
    "coherent query to an oracle that its `circuits` do not cover."
)


class Accounts(NamedTuple):
    """In the user's units. The overdrawing round counts in all of them."""

    live: Bool[Array, ""]
    broken: Bool[Array, ""]  # The policy took an impossible action.
    pulls: Int[Array, " arms"]
    balance: Sum  # The reward so far, then each budget left.
    forfeited: Float[Array, ""]  # The reward of the overdrawing round.
    forfeited_mean: Int[Array, ""]  # Its arm if that reward was a mean, and else -1.
    coherent: Int[Array, " 2"]  # Queries to the reward and consumption oracles.
    runs: OpenRuns | None
    score: Any


def setting_of(problem: Problem, horizon: Int[Array, ""]) -> Setting:
    unit, support = units(problem), problem.outcomes.support()
    if support is not None:
        support = Support(
            jnp.minimum(support.values * (1 / unit)[:, None, None], 1.0), support.counts
        )
    arms = problem.outcomes.means().shape[1]
    return Setting(
        arms,
        horizon,
        finite_budget(problem) / unit[1:],
        binary=problem.outcomes.binary,
        support=support,
    )


def total_budget(problem: Problem, horizon: Int[Array, ""]) -> Float[Array, " resources"]:
    """The rate times the horizon. Rounding must not turn 45,000,000 into 44,999,996."""
    total = finite_budget(problem) * horizon.astype(float)
    step = jnp.round(10 ** jnp.maximum(jnp.floor(jnp.log10(total)) - 5, 0))
    rounded = jnp.round(total / step) * step
    return jnp.where(
        jnp.abs(rounded - total) <= 1.5 * jnp.finfo(total.dtype).eps * total, rounded, total
    )


class Environment(NamedTuple):
    problem: Problem
    means: Float[Array, "coordinates arms"]
    unit: Float[Array, " coordinates"]
    budget: Float[Array, " resources"]
    charge: str
    quantum: Oracles | None

    def start(self, with_score: bool) -> Accounts:
        balance = Sum(jnp.concatenate([jnp.zeros(1), self.budget]), jnp.zeros_like(self.unit))
        return Accounts(
            live=jnp.array(True),
            broken=jnp.array(False),
            pulls=jnp.zeros(self.means.shape[1], jnp.int32),
            balance=balance,
            forfeited=jnp.zeros(()),
            forfeited_mean=jnp.int32(-1),
            coherent=jnp.zeros(2, jnp.int32),
            runs=None if self.quantum is None else self.quantum.start(with_score),
            score=jax.tree.map(jnp.zeros_like, self.problem.outcomes.chances())
            if with_score
            else None,
        )

    def step(
        self, accounts: Accounts, action: Action, key: PRNGKeyArray
    ) -> tuple[Accounts, Feedback]:
        """Play a round. Once a run has ended, the accounts absorb further rounds unchanged."""
        arm, size, arms = jnp.asarray(action.arm).astype(jnp.int32), *self.means.shape
        asked = jnp.stack([jnp.asarray(run).astype(jnp.int32) for run in action[1:]])
        oracles = 0 if accounts.runs is None else accounts.runs.owed.shape[0]
        illegal = (
            (arm < 0)
            | (arm >= arms)
            | ((asked < 0) | ((asked > 0) & (jnp.arange(2) >= oracles))).any()
        )
        live, arm = accounts.live & ~illegal, jnp.clip(arm, 0, arms - 1)

        draw = self.problem.outcomes.draw(arm, key)
        coherent = by_coordinate(asked[0] > 0, asked[1] > 0, size) & (oracles > 0)
        averaged = coherent & by_coordinate(True, self.charge == "mean", size)
        values = jnp.where(averaged, pick(self.means, arm), draw.values)
        balance = accounts.balance.add(
            jnp.where(live, values * by_coordinate(1.0, -1.0, size), 0.0)
        )
        # Ten costs of 0.1 must fit a budget of 1, whichever way they were rounded.
        grace = jnp.minimum(2 * jnp.finfo(values.dtype).eps * self.budget, self.unit[1:] / 4)
        overdrawn = live & (balance.value[1:] < -grace).any()

        runs, estimate, score = accounts.runs, None, accounts.score
        if self.quantum is not None and runs is not None:
            runs, estimate = self.quantum.pay(runs, arm, asked[:oracles], live & ~overdrawn)
        if score is not None:
            score = self.problem.outcomes.add_score(score, arm, draw, live & ~averaged)
        shown = jnp.where(coherent, 0.0, jnp.minimum(values * (1 / self.unit), 1.0))
        left = jnp.maximum(balance.value[1:], 0.0) * (1 / self.unit[1:])
        accounts = Accounts(
            live=live & ~overdrawn,
            broken=accounts.broken | (accounts.live & illegal),
            pulls=accounts.pulls + (live & one_hot(arm, arms)).astype(jnp.int32),
            balance=balance,
            forfeited=jnp.where(overdrawn, values[0], accounts.forfeited),
            forfeited_mean=jnp.where(overdrawn & averaged[0], arm, accounts.forfeited_mean),
            coherent=accounts.coherent + (live & (asked > 0)).astype(jnp.int32),
            runs=runs,
            score=score,
        )
        return accounts, Feedback(shown[0], shown[1:], left, estimate)
