"""The world: the truth of a problem, which no policy sees, and how a pull is played on it."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.messages import Action, Circuits, Feedback, by_coordinate
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import Sum, added, one_hot, pick, whole_or_negative
from qbwk_jax.numerics.randomness import Span, derive, uniform
from qbwk_jax.numerics.special import angle_of
from qbwk_jax.policies.rule import Budget, Observation
from qbwk_jax.problems.kinds import AVERAGE, REFILL, STOP, among
from qbwk_jax.problems.menu import Menu
from qbwk_jax.problems.problem import Problem, context_count
from qbwk_jax.problems.relaxation import Relaxation, pooled_means, relax
from qbwk_jax.problems.scales import above, directed, origins, scaled_means, units
from qbwk_jax.quantum.faults import Faults
from qbwk_jax.simulation.accounts import (
    Accounts,
    Pull,
    SetAccounts,
    arrivals,
    grace_of,
    total_budget,
)
from qbwk_jax.simulation.coherent import Oracles, Registers
from qbwk_jax.simulation.phases import Turning, ends_of
from qbwk_jax.simulation.shots import pay_shots

CHARGES = ("sample", "mean")
IMPOSSIBLE_ACTION = (
    "The policy took an impossible action: an arm outside 0 … arms - 1, a negative run, or a "
    "coherent query to an oracle that its `circuits` do not cover. A block must also hold from 1 "
    "to `limit.rounds` pulls, and the `failure` of its circuits must lie above 0 and at most at 1. "
    "With contexts, or limits other than `stop`, the arm one past the last passes, and shares sum "
    "to at most 1. An arm must be offered in its context. A set has no arm twice, and no two of "
    "one group."
)


def round_keys(key: PRNGKeyArray, index: ArrayLike) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """For the policy's choice in a round or block, and for its outcomes."""
    return derive(key, index, 0), derive(key, index, 1)


class World(eqx.Module):
    """What the engine and `qb.Environment` both play on."""

    problem: Problem
    setting: Setting
    means: Float[Array, "coordinates arms"]
    unit: Float[Array, " coordinates"]
    origin: Float[Array, " coordinates"] | None
    budget: Float[Array, " resources"]
    charge: str = eqx.field(static=True)
    quantum: Oracles | None
    shared_key: Any = None  # Of coupled draws.
    blind: bool = eqx.field(static=True, default=False)  # The policy does not see the contexts.
    menu: Menu | None = None
    prices: Float[Array, " rows"] | None = None  # With sets: the optimum's, to book their gaps.
    ends: Int[Array, " phases"] | None = None
    turning: Turning | None = None
    lifetime: Int[Array, ""] | None = None  # Of a learner that starts afresh.

    @staticmethod
    def of(
        problem: Problem,
        setting: Setting,
        charge: str,
        circuits: Circuits | None,
        registers: Registers,
        faults: Faults | None,
        sees_contexts: bool,
        optimum: Relaxation | None = None,
        lifetime: Int[Array, ""] | None = None,
    ) -> "World":
        unit, means, oracles, turning = units(problem), problem.outcomes.means(), None, None
        origin, blind = origins(problem), bool(context_count(problem)) and not sees_contexts
        if circuits is not None:
            scaled = jnp.clip(scaled_means(problem), 0.0, 1.0)
            if blind and not problem.phased:
                scaled = pooled_means(problem, as_shown=True)
                registers = Registers()  # The law is that of the statevector, and needs only means.
            elif faults is not None and context_count(problem):
                faults = faults._replace(
                    over_rotation=jnp.tile(faults.over_rotation, context_count(problem))
                )
            scaled = scaled if faults is None else faults.turned(scaled)[0]
            if problem.phased:
                turning, scaled = Turning(angle_of(scaled)), scaled[:, : setting.arms]
            known = problem.outcomes, directed(problem, unit), origin, scaled
            oracles = Oracles(circuits, *known, registers, setting.in_blocks, faults)
        budget = total_budget(problem, setting.horizon)
        world = World(problem, setting, means, unit, origin, budget, charge, oracles, None, blind)
        ends = ends_of(problem, setting.horizon) if problem.phased else None
        world = dataclasses.replace(world, ends=ends, turning=turning, lifetime=lifetime)
        if problem.sets is None:
            return world
        prices = (relax(problem) if optimum is None else optimum).prices
        return dataclasses.replace(
            world, menu=Menu.of(problem.sets, problem.outcomes), prices=prices
        )

    @property
    def contexts(self) -> int:
        """Or phases."""
        return context_count(self.problem)

    @property
    def any_context(self) -> Int[Array, ""] | None:
        return jnp.int32(0) if self.contexts else None

    @property
    def kinds_of_passing(self) -> int:
        return self.contexts or int(self.setting.limits is not None)

    @property
    def scale(self) -> Float[Array, " coordinates"]:
        """From the user's units to a policy's."""
        return 1 / directed(self.problem, self.unit)

    @property
    def arms(self) -> int:
        return self.setting.arms

    @property
    def horizon(self) -> Int[Array, ""]:
        return self.setting.horizon

    def observed(self, accounts: Accounts, played: Array, context: Array | None) -> Observation:
        budget = Budget(self.horizon - played, self.left(accounts))
        return Observation(budget, None if self.blind else context)

    def context_at(self, key: PRNGKeyArray, index: ArrayLike) -> Int[Array, ""] | None:
        """That of a round, from the run's key, so that every policy meets the same ones."""
        if not self.contexts:
            return None
        if self.ends is not None:
            return jnp.sum(jnp.asarray(index, self.ends.dtype) >= self.ends[:-1], dtype=jnp.int32)
        # From the far end, so that a rare context which is listed last keeps its chance.
        beyond = lax.cumsum(jnp.asarray(self.problem.context_chances), reverse=True)
        return jnp.sum(uniform(derive(key, index, 10)) < beyond[1:], dtype=jnp.int32)

    def shown(self, values: Float[Array, " coordinates"]) -> Float[Array, " coordinates"]:
        """One outcome, as a policy sees it."""
        return jnp.minimum(above(values, self.origin) * self.scale, 1.0)

    def shown_sums(self, total: Array, squares: Array, pulls: Array) -> tuple[Array, Array]:
        """The sums of some outcomes and of their squares, as a policy sees them."""
        if self.origin is not None:
            shift = pulls.astype(float) * self.origin
            squares = jnp.maximum(squares - self.origin * (2 * total - shift), 0.0)
            return jnp.maximum((total - shift) * self.scale, 0.0), squares * self.scale**2
        return total * self.scale, squares * self.scale**2

    def keyed(self, key: PRNGKeyArray, coupled: bool = False) -> "World":
        """For one run. If `coupled`, an arm's n-th pull has the same luck in whatever round."""
        quantum = self.quantum and dataclasses.replace(
            self.quantum, key=derive(key, 0, 2), coupled=coupled
        )
        shared = derive(key, 0, 5) if coupled else None
        return dataclasses.replace(self, quantum=quantum, shared_key=shared)

    def span(self, accounts: Accounts, arm: Int[Array, ""], pulls: Array) -> Span | None:
        """The arm's next `pulls`, where draws are coupled."""
        if self.shared_key is None:
            return None
        start = pick(accounts.pulls, arm)
        return Span(derive(self.shared_key, arm), start, start + pulls.astype(start.dtype))

    def start(self, with_score: bool) -> Accounts:
        refills = among(self.setting.limits, REFILL)
        budget = jnp.where(refills, 0.0, self.budget) if refills.any() else self.budget
        balance = Sum(jnp.concatenate([jnp.zeros(1), budget]), jnp.zeros_like(self.unit))
        count_type, chances = self.horizon.dtype, self.problem.outcomes.chances()
        failure = None if self.quantum is None else self.quantum.circuits.failure
        sound = jnp.asarray(True if failure is None else (failure > 0) & (failure <= 1))
        circuits = None if self.quantum is None else self.quantum.start(with_score, count_type)
        circuits = circuits and circuits._replace(
            turned=self.turning and Sum.zeros(len(self.means), self.arms),
            era=None if self.lifetime is None else jnp.zeros((), count_type),
        )
        return Accounts(
            live=sound,
            broken=~sound,
            pulls=jnp.zeros(self.means.shape[1] + self.kinds_of_passing, count_type),
            balance=balance,
            forfeited=jnp.zeros(()),
            forfeited_mean=jnp.int32(-1),
            coherent=jnp.zeros(2, count_type),
            circuits=circuits,
            score=jax.tree.map(jnp.zeros_like, chances) if with_score else None,
            last_use=jnp.zeros(self.budget.size, count_type),
            sets=SetAccounts(jnp.zeros((), count_type), Sum.zeros()) if self.menu else None,
        )

    def renewed(self, accounts: Accounts) -> Accounts:
        """Before a round or block. Circuits that were opened before a fresh start are dropped."""
        if self.lifetime is None or (runs := accounts.circuits) is None:
            return accounts
        era = accounts.rounds // self.lifetime
        owed = jnp.where(era == runs.era, runs.owed, 0)
        return accounts._replace(circuits=runs._replace(owed=owed, era=era))

    def as_played(self, accounts: Accounts, action: Action) -> Action:
        """A round that asks for an arm that is withheld passes."""
        if self.setting.largest_cost is None:
            return action
        arm = whole_or_negative(action.arm, jnp.int32)
        is_withheld = (one_hot(arm, self.arms) & ~self.setting.offered(self.left(accounts))).any()
        return action._replace(arm=jnp.where(is_withheld, self.arms, arm))

    def pull_once(
        self, accounts: Accounts, action: Action, key: PRNGKeyArray, context: Array | None = None
    ) -> tuple[Accounts, Feedback]:
        outcomes = self.problem.outcomes
        accounts, pull = self.admit(accounts, action, context)
        if self.shared_key is not None:
            key = derive(self.shared_key, pick(accounts.pulls, pull.arm), pull.arm)
        draw = outcomes.draw(pull.arm, key)
        values = jnp.where(pull.averaged, pick(self.means, pull.arm), draw.values)
        if pull.passes is not None:
            values = jnp.where(pull.passes, 0.0, values)
        if accounts.score is not None:
            seen = accounts.live & ~pull.averaged & (pull.entry == pull.arm)
            score = outcomes.add_score(accounts.score, pull.arm, draw, seen)
            accounts = accounts._replace(score=score)
        accounts = self.book(accounts, pull, 1, values)
        accounts, estimate = self.pay_circuits(accounts, pull, 1)
        shown = jnp.where(pull.coherent, 0.0, self.shown(values))
        return accounts, Feedback(shown[0], shown[1:], self.left(accounts), estimate)

    def admit(
        self, accounts: Accounts, action: Action, context: Array | None = None
    ) -> tuple[Accounts, Pull]:
        """Check an action. An impossible one ends the run."""
        action = self.as_played(accounts, action)
        arm, size, arms = whole_or_negative(action.arm, jnp.int32), len(self.means), self.arms
        asked = jnp.stack([whole_or_negative(run, self.horizon.dtype) for run in action[1:3]])
        oracles = 0 if accounts.circuits is None else accounts.circuits.owed.shape[0]
        if size == 1 and oracles:  # With no resource, there is no consumption oracle to ask.
            asked = jnp.where(jnp.arange(2) == 0, asked, jnp.minimum(asked, 0))
        may_pass = self.setting.limits or (context is not None and not self.blind)
        passes = arm == arms if may_pass else None
        if passes is not None:
            arm, asked = (jnp.where(passes, 0, part) for part in (arm, asked))
        uncovered = (asked < 0) | ((asked > 0) & (jnp.arange(2) >= oracles))
        illegal = (arm < 0) | (arm >= arms) | uncovered.any()
        if (available := self.setting.available) is not None and context is not None:
            absent = ~pick(pick(available.T, context), arm)
            # A policy that does not see the context cannot know, so its round only passes.
            passes, illegal = (
                (absent, illegal) if passes is None else (passes, illegal | (absent & ~passes))
            )
        coherent = by_coordinate(asked[0] > 0, asked[1] > 0, size) & (oracles > 0)
        averaged = coherent & by_coordinate(True, self.charge == "mean", size)
        accounts = accounts.refused_unless(~illegal)
        aim = getattr(action, "aim", None)
        entry = pair = arm = jnp.clip(arm, 0, arms - 1)
        if context is not None:
            pair = arm + arms * context
            entry = jnp.where(
                False if passes is None else passes, self.means.shape[1] + context, pair
            )
        elif passes is not None:
            entry = jnp.where(passes, arms, arm)
        oracle = arm if self.blind else pair
        return accounts, Pull(pair, asked, aim, coherent, averaged, oracle, entry, passes)

    def book(
        self, accounts: Accounts, pull: Pull, pulls: ArrayLike, totals: Float[Array, " coordinates"]
    ) -> Accounts:
        """Enter the reward and costs of some pulls. Only a single one may overdraw."""
        live, size, zero = accounts.live, len(self.means), self.horizon.dtype.type(0)
        sets = self.setting.sets  # Their round is closed when all its arms have been booked.
        signs = by_coordinate(float(sets is None or sets.combine == "sum"), -1.0, size)
        change = totals * signs
        if (arriving := arrivals(self.problem)) is not None:
            change += jnp.append(0.0, arriving)
        balance = accounts.balance.add(jnp.where(live, change, 0.0))
        overdrawn = live & (self.is_overdrawn(balance) if sets is None else False)
        queried = live & (pull.asked > 0) & (True if pull.passes is None else ~pull.passes)
        return accounts._replace(
            live=live & ~overdrawn,
            pulls=added(accounts.pulls, pull.entry, jnp.where(live, pulls, zero)),
            balance=balance,
            forfeited=jnp.where(overdrawn, totals[0], accounts.forfeited),
            forfeited_mean=jnp.where(
                overdrawn & pull.averaged[0], pull.arm, accounts.forfeited_mean
            ),
            coherent=accounts.coherent + jnp.where(queried, pulls, zero),
        )

    def is_overdrawn(self, balance: Sum) -> Bool[Array, ""]:
        overdrawn = balance.value[1:] < -grace_of(self.budget, self.unit[1:])
        return (
            overdrawn & among(kinds, STOP) if (kinds := self.setting.limits) else overdrawn
        ).any()

    def until_a_circuit_ends(self, accounts: Accounts, pull: Pull) -> Int[Array, ""]:
        if accounts.circuits is None:
            return self.horizon
        owed = pick(accounts.circuits.owed, pull.oracle)
        asked = pull.asked[: owed.size]
        return jnp.where(asked > 0, jnp.where(owed > 0, owed, asked), self.horizon).min()

    def pay_circuits(
        self, accounts: Accounts, pull: Pull, queries: ArrayLike
    ) -> tuple[Accounts, Any]:
        if self.quantum is None or accounts.circuits is None:
            return accounts, None
        asked = pull.asked[: accounts.circuits.owed.shape[0]]
        asked = jnp.where(accounts.live, asked, 0)
        shown: Any
        oracles, runs = self.quantum, accounts.circuits
        if self.turning is not None:
            runs, means = self.turning.after(runs, pull.arm, pull.oracle, asked, queries)
            means = jnp.broadcast_to(means[:, None], oracles.means.shape)
            oracles = dataclasses.replace(oracles, means=means)
        if oracles.takes_bare_shots:
            runs, shown = pay_shots(oracles, runs, pull.oracle, asked, queries, pull.aim)
        else:
            runs, shown = oracles.pay(runs, pull.oracle, asked, queries)
        usage = accounts.usage and accounts.usage.after(
            accounts.circuits, runs, pull.oracle, asked, queries, accounts.rounds
        )
        return accounts._replace(circuits=runs, usage=usage), shown

    def left(self, accounts: Accounts) -> Float[Array, " resources"]:
        """The budgets as a policy sees them. One that refills has had the next round's part."""
        left, soft = accounts.balance.value[1:], among(self.setting.limits, AVERAGE)
        if (arriving := arrivals(self.problem)) is not None:
            left += arriving
        if self.origin is None or not soft.any():
            return jnp.maximum(left, 0.0) * (1 / self.unit[1:])
        shifted = left - self.origin[1:] * (self.horizon - accounts.rounds).astype(float)
        return jnp.where(soft, shifted, jnp.maximum(left, 0.0)) * self.scale[1:]
