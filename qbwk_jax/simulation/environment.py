"""A problem that a user's own loop can step through, on the code that the engine runs."""

from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, concrete, whole_number
from qbwk_jax.base.modules import Module
from qbwk_jax.learners.circuits import checked_circuits
from qbwk_jax.learners.messages import Action, AimedAction, Circuits
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.precision import in_default_precision
from qbwk_jax.numerics.randomness import typed
from qbwk_jax.policies.door import entered, for_problem, informed, lifetime_of, told, warn_if_misled
from qbwk_jax.policies.protocol import BasePolicy, Policy
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.relaxation import relax
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.simulation.accounts import Accounts
from qbwk_jax.simulation.delays import Pending, any_key, checked_delay
from qbwk_jax.simulation.job import (
    checked_problem,
    registers_for,
    require_charge,
    require_few_pulls,
)
from qbwk_jax.simulation.processor import faults_for
from qbwk_jax.simulation.regret import Curves, Standing, curves
from qbwk_jax.simulation.sets import play_round
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.simulation.world import World, round_keys


class EnvironmentState(Module):
    """A run so far, in the problem's own units. A policy must not be shown it."""

    accounts: Accounts
    key: PRNGKeyArray  # For the readouts of circuits, and for the contexts.
    context: Int[Array, ""] | None = None  # Of the next round. A policy may be shown it.
    contexts: int = eqx.field(static=True, default=0, repr=False)
    arms: int | None = eqx.field(static=True, default=None, repr=False)
    pending: Pending | None = eqx.field(default=None, repr=False)

    @property
    def done(self) -> Bool[Array, ""]:
        """Whether the horizon is reached, a budget is overdrawn or an action was impossible."""
        return ~self.accounts.live

    @property
    def pulls(self) -> Int[Array, " arms"]:
        entries = self.accounts.pulls
        if not self.contexts:
            return entries[..., : self.arms]
        return (
            entries[..., : -self.contexts].reshape(*entries.shape[:-1], self.contexts, -1).sum(-2)
        )

    @property
    def rounds(self) -> Int[Array, ""]:
        return self.accounts.rounds

    @property
    def reward(self) -> Float[Array, ""]:
        return self.accounts.reward

    @property
    def budget_left(self) -> Float[Array, " resources"]:
        return self.accounts.balance.value[..., 1:]


class Environment(Module):
    """A problem as two pure functions, `reset` and `step`, for `jit`, `vmap` and `scan`.

    Args:
        problem: the truth.
        horizon: T, up to 1e9.
        policy: the one that will play. A classical one need not be given. With contexts, a policy
            that does not see them cannot pass, and its circuits see an arm over all contexts.
        circuits: the estimators behind coherent queries, where there is no policy object.
        charge: as for `simulate`.
        qpu: as for `simulate`.
        delay: as for `simulate`. Each step then gives a `LateFeedback`.

    Examples:
        >>> environment = qb.Environment(qb.Problem.bernoulli([0.0, 1.0]), horizon=10)
        >>> state = environment.reset(jax.random.key(0))
        >>> state, feedback = environment.step(state, qb.Action(1), jax.random.key(1))
        >>> float(feedback.reward), int(state.rounds), bool(state.done)
        (1.0, 1, False)
    """

    _world: World
    _pending: Pending | None

    def __init__(
        self,
        problem: Problem,
        horizon: ArrayLike,
        policy: BasePolicy | None = None,
        *,
        circuits: Circuits | None = None,
        charge: str = "sample",
        qpu: QPU | None = None,
        delay: int = 0,
    ) -> None:
        problem = checked_problem(problem)
        require_charge(charge)
        if concrete(horizon) is not None:
            horizon = whole_number("horizon", horizon, 1, limits.ROUNDS)
            require_few_pulls(problem, horizon)
        if not isinstance(policy, Policy | None):
            raise InputError(f"policy must be a qb.Policy, not {policy!r}. Or give `circuits=`.")
        if policy is not None and circuits is not None:
            raise InputError("Give either a policy or circuits, not both.")
        warn_if_misled(policy, problem)
        setting = setting_of(problem, jnp.asarray(horizon).astype(jnp.int32))
        is_plain = policy is None or not (setting.may_pass or problem.phased)
        sees = not problem.phased if is_plain else entered(cast(Any, policy), problem).sees_contexts
        circuits = checked_circuits(policy.circuits(setting) if policy else circuits, setting)
        registers = registers_for(problem, circuits, horizon)
        faults = in_default_precision(faults_for(qpu, circuits, setting.arms))
        quantum, lifetime = (circuits, registers, faults), lifetime_of(policy, setting)
        self._world = World.of(problem, setting, charge, *quantum, sees, lifetime=lifetime)
        self._pending = None
        if delay := checked_delay(delay, policy):
            action, accounts = _any_action(self._world, policy), self._world.start(False)
            self._pending = Pending.start(self._world, accounts, action, delay)

    @property
    def setting(self) -> Setting:
        """All that a policy may know in advance. Give it to the policy's `init`."""
        return self._world.setting

    def reset(self, key: PRNGKeyArray) -> EnvironmentState:
        """Start a run.

        Args:
            key: decides the readouts of all its circuits, and the context of every round.

        Returns:
            The state, which has `done`, `rounds`, `pulls`, `reward` and `budget_left`. With
            contexts, its `context` is that of the next round.
        """
        return _state(self._world, self._world.start(with_score=False), typed(key), self._pending)

    def step(
        self, state: EnvironmentState, action: Action, key: PRNGKeyArray
    ) -> tuple[EnvironmentState, Any]:
        """Play one round. Once a run is `done`, further steps change nothing in it.

        An impossible action raises `InputError`. Under `jit` it ends the run, whose regret is NaN.

        Args:
            state: from `reset` or the last step.
            action: the arm, and how to query it.
            key: decides this round's outcome.

        Returns:
            The next state, and what the round shows to the policy: a `Feedback` or, with a delay,
            a `LateFeedback`.
        """
        if not isinstance(action, Action | AimedAction):
            raise InputError(f"step needs a qb.Action, such as qb.Action(arm=0), not {action!r}.")
        rank = 1 if self.setting.sets else 0
        action = action._replace(arm=jnp.asarray(action.arm))
        if any(jnp.ndim(x) > rank or jnp.asarray(x).dtype.kind not in "iu" for x in action[:3]):
            raise InputError(
                "Each part of an Action must be one integer or, for a set, one for each slot. "
                "For many runs, use jax.vmap."
            )
        after, feedback = _step(self._world, state, action, typed(key))
        if concrete(after.accounts.broken):
            raise InputError(
                f"The policy took an impossible action in round {int(state.rounds) + 1:,}: "
                f"{self._fault_of(action, state.context)}."
            )
        return after, feedback

    def _fault_of(self, action: Action, context: Any) -> str:
        arms, sets = jnp.ravel(action.arm).tolist(), self.setting.sets
        if sets is not None and (fault := sets.fault_of(arms)):
            return fault
        arm, reward_run, cost_run = (int(jnp.min(jnp.asarray(part))) for part in action[:3])
        oracles = self._world.quantum
        may_pass = bool(self.setting.limits) or (self.setting.may_pass and not self._world.blind)
        if not 0 <= arm < self.setting.arms + may_pass:
            passing = f", or {self.setting.arms} to pass" * may_pass
            return f"its arm is {arm}, and must be from 0 to {self.setting.arms - 1}{passing}"
        available = self.setting.available
        if may_pass and available is not None and not available.at[context, arm].get(mode="fill"):
            return f"its arm, {arm}, is not offered in the context {context}"
        if min(reward_run, cost_run) < 0:
            return f"it asks for a negative run, of {min(reward_run, cost_run)} queries"
        if oracles is None:
            return (
                "it asks for a circuit without `circuits`. Define that method and, in your "
                "own loop, give qb.Environment the policy"
            )
        if cost_run > 0 and oracles.circuits.cost is None and self.setting.resources:
            return "it has a cost_run, but its Circuits have no `cost` estimator"
        return "an earlier one was, or the `failure` of its circuits is not above 0 and at most 1"

    def regret(self, state: EnvironmentState) -> Float[Array, ""]:
        """The regret of a run that is `done`, as `Run.regret` has it.

        Args:
            state: at the end. Before that, the rounds that are left count as lost.

        Returns:
            The regret, in the reward's units.
        """
        return _outcome(self._world, state.accounts).regret[0]

    def violation(self, state: EnvironmentState) -> Float[Array, " resources"]:
        """By how much a run that is `done` has missed each limit, as `Run.violation` has it.

        Args:
            state: at the end.

        Returns:
            The total for each resource, in its own units.
        """
        missed = _outcome(self._world, state.accounts).violation
        return jnp.zeros(self.setting.resources) if missed is None else missed

    @staticmethod
    def keys(key: PRNGKeyArray, index: ArrayLike) -> tuple[PRNGKeyArray, PRNGKeyArray]:
        """The keys that `simulate` uses in a round. With them, a loop repeats its run.

        Args:
            key: the run's, which `reset` gets too.
            index: of the round, from 0.

        Returns:
            The key for the policy's `select`, and the one for `step`.
        """
        return round_keys(typed(key), index)


def _any_action(world: World, policy: Any) -> Any:
    """With the shapes of those that will be played."""
    if policy is None:
        slots = () if world.setting.sets is None else (world.setting.sets.slots,)
        return Action(*[jnp.zeros(slots, jnp.int32)] * 3)
    policy = for_problem(informed(policy, world.problem), world.problem)
    context = told(world.any_context if world.setting.contexts else None)
    return jax.eval_shape(lambda: policy.select(policy.init(world.setting), *context, any_key())[0])


@eqx.filter_jit
def _step(
    world: World, state: EnvironmentState, action: Action, key: PRNGKeyArray
) -> tuple[EnvironmentState, Any]:
    before, pending, seen = state.accounts, state.pending, None if world.blind else state.context
    context = state.context if world.ends is None else world.context_at(key, before.rounds)
    action = world.as_played(before, action)
    shown: Any
    accounts, shown = play_round(world.keyed(state.key), before, action, key, context)
    if pending is not None:
        pending, shown = pending.exchanged(world, before.rounds, action, seen, shown)
        shown = shown._replace(arrived=shown.arrived & before.live)
    accounts = accounts._replace(live=accounts.live & (accounts.rounds < world.horizon))
    return _state(world, accounts, state.key, pending), shown


def _state(world: World, accounts: Accounts, key: PRNGKeyArray, pending: Any) -> EnvironmentState:
    context = world.context_at(key, accounts.rounds) if world.setting.contexts else None
    return EnvironmentState(accounts, key, context, world.contexts, world.arms, pending)


@eqx.filter_jit
def _outcome(world: World, accounts: Accounts) -> Curves:
    optimum = relax(world.problem)
    played, amounts = Standing.of(accounts, optimum)
    at_the_end = Standing(played[None], amounts[:, None])
    return curves(world.problem, optimum, world.horizon[None], at_the_end)
