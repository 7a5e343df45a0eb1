"""One run of a policy on a problem, as a pure function of a key."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base.arrays import put
from qbwk_jax.base.batching import any_lane, lanes, one_by_one
from qbwk_jax.base.errors import InputError, concrete, require, unknown_name
from qbwk_jax.base.loops import repeat
from qbwk_jax.base.randomness import derive, typed
from qbwk_jax.learners.messages import checked_horizon
from qbwk_jax.lp import Game
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.analysis import Relaxation, relax
from qbwk_jax.problems.problem import Problem, anonymous, units
from qbwk_jax.simulation.coherent import Oracles, Registers
from qbwk_jax.simulation.environment import CHARGES, Accounts, Environment, setting_of, total_budget
from qbwk_jax.simulation.regret import Snapshot, phase_figures, snapshot
from qbwk_jax.simulation.run import Ledger, Run

_LP_COUNTS = {
    "lp_solves": jnp.int32,
    "lp_unconverged": jnp.int32,
    "matrix_queries": float,
    "qram_writes": float,
    "certificate_queries": float,
}


class Job(eqx.Module):
    """A checked request: everything about a run but its key."""

    problem: Problem
    policy: Policy
    horizon: Int[Array, ""]
    checkpoints: Int[Array, " checkpoints"]
    charge: str = eqx.field(static=True)
    registers: Registers = eqx.field(static=True)

    @property
    def sequential(self) -> bool:
        """Whether seeds run one after another.

        A statevector is too large to carry in lanes that do not need it. A game is rare and long,
        and a CPU's lanes would all wait for it.
        """
        plays_games = isinstance(getattr(self.policy, "solver", None), Game)
        return any(self.registers) or (plays_games and jax.default_backend() == "cpu")


class Scores(NamedTuple):
    """The gradient of a run's log-likelihood, and what else a gradient estimate needs."""

    draws: Any  # In `Outcomes.chances`.
    readouts: Float[Array, "coordinates arms"]  # In the scaled means.
    forfeited_mean: Int[Array, ""]


class _Progress(NamedTuple):
    clock: Int[Array, ""]
    state: Any
    accounts: Accounts
    info: dict[str, Array]


def simulate(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    *,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
) -> Run:
    """Run `policy` on `problem` for one seed. Works under `jit` and `vmap`.

    Args:
        problem: the truth, which the policy never sees.
        policy: a built-in one or your own.
        horizon: T. It may be traced, except on the statevector back end.
        key: the run depends on nothing else that is random.
        checkpoints: rising rounds at which to record the regret and the budget left.
        charge: what a coherent consumption query costs: a fresh `"sample"`, or its `"mean"`.
            The second shows the exact mean in `budget_left`. No built-in policy reads it there,
            and yours must not, or it learns for free.

    Returns:
        The run's record.

    Example:
        >>> problem, key = qb.load("three-arms"), jax.random.key(0)
        >>> qb.simulate(problem, qb.PrimalDual(), 1000, key, checkpoints=[100]).regret_curve.shape
        (1,)
    """
    return _simulate(prepare(problem, policy, horizon, checkpoints, charge), typed(key))


def prepare(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
) -> Job:
    if not isinstance(problem, Problem):
        raise InputError(f"A Problem is needed, such as qb.load('pricing'), not {problem!r}.")
    if not isinstance(policy, Policy):
        raise InputError(f"A Policy is needed, such as qb.policy('thompson'), not {policy!r}.")
    if charge not in CHARGES:
        raise unknown_name("charge", charge, CHARGES)
    rounds, marks = checked_horizon(horizon), () if checkpoints is None else checkpoints
    if (known := concrete(marks)) is not None and concrete(horizon) is not None:
        rising = known.ndim == 1 and (known[1:] >= known[:-1]).all()
        rule = "a rising list of whole rounds from 0 to the horizon"
        require(
            "checkpoints",
            known,
            lambda x: rising & (x >= 0) & (x <= concrete(horizon)) & (x % 1 == 0),
            rule,
        )
    registers = registers_of(problem, policy, horizon, rounds)
    return Job(
        anonymous(problem), policy, rounds, jnp.asarray(marks).astype(jnp.int32), charge, registers
    )


def registers_of(
    problem: Problem, policy: Policy, horizon: ArrayLike, rounds: Int[Array, ""]
) -> Registers:
    """The phase register that each of the policy's estimators needs on the statevector back end."""
    shapes = eqx.filter_eval_shape(lambda: policy.circuits(setting_of(problem, rounds)))
    if shapes is None:
        return Registers()
    estimators = (shapes.reward, getattr(shapes.cost, "estimator", None))
    if all(getattr(estimator, "backend", "law") == "law" for estimator in estimators):
        return Registers()
    outcomes = jax.eval_shape(lambda: problem.outcomes.marginals(jnp.int32(0)))[0].shape[1]
    reward, cost, _ = policy.circuits(setting_of(problem, rounds)) or shapes
    return Registers(
        reward.register(horizon, outcomes),
        None if cost is None else cost.register(horizon, outcomes),
    )


@eqx.filter_jit
def _simulate(job: Job, key: PRNGKeyArray) -> Run:
    job = _without_gradient(job)
    return play(job, relax(job.problem), key)[0]


def _without_gradient(job: Job) -> Job:
    @jax.custom_jvp
    def guard(arrays: Job) -> Job:
        return arrays

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(
            "A single run has no useful derivative: its choices and draws are discrete. Use "
            "qb.expected_regret."
        )

    arrays, static = eqx.partition(job, eqx.is_array)
    return eqx.combine(guard(arrays), static)


def informed(policy: Policy, problem: Problem) -> Policy:
    """`policy`. Only a clairvoyant that has no means yet is given this problem's."""
    if not isinstance(policy, Clairvoyant) or policy.means is not None:
        return policy
    means = Clairvoyant(problem).means
    return eqx.tree_at(lambda tree: tree.means, policy, means, is_leaf=lambda leaf: leaf is None)


def play(
    job: Job, optimum: Relaxation, key: PRNGKeyArray, with_scores: bool = False
) -> tuple[Run, Scores | None]:
    """The run of one key. The optimum is an argument, so that a sweep solves its LP only once."""
    batching = one_by_one if job.sequential else lanes
    return batching(functools.partial(_play, with_scores=with_scores))(job, optimum, key)


def _play(
    job: Job, optimum: Relaxation, key: PRNGKeyArray, with_scores: bool
) -> tuple[Run, Scores | None]:
    problem, policy, horizon = job.problem, informed(job.policy, job.problem), job.horizon
    setting, unit, means = setting_of(problem, horizon), units(problem), problem.outcomes.means()
    circuits, oracles = policy.circuits(setting), None
    if circuits is not None:
        scaled = jnp.minimum(means / unit[:, None], 1.0)
        oracles = Oracles(
            circuits, problem.outcomes, unit, scaled, job.registers, derive(key, 0, 2)
        )
    environment = Environment(
        problem, means, unit, total_budget(problem, horizon), job.charge, oracles
    )

    def play_round(progress: _Progress) -> _Progress:
        clock, state, before, info = progress
        action, state = policy.select(state, derive(key, clock, 0))
        accounts, feedback = environment.step(before, action, derive(key, clock, 1))
        state = policy.update(state, action, feedback)
        info = jax.tree.map(
            lambda new, old: jnp.where(before.live, new, old), policy.report(state), info
        )
        return _Progress(clock + 1, state, accounts, info)

    def play_until(index: Array, carry: tuple[_Progress, Snapshot]) -> tuple[_Progress, Snapshot]:
        (progress, curves), stop = carry, stops[index]
        progress = lax.while_loop(
            lambda now: (now.clock < stop) & any_lane(now.accounts.live), play_round, progress
        )
        taken = snapshot(problem, optimum, progress.accounts, stop, horizon, stops.size > 1)
        return progress, jax.tree.map(lambda curve, value: put(curve, index, value), curves, taken)

    stops, state = jnp.append(jnp.minimum(job.checkpoints, horizon), horizon), policy.init(setting)
    progress = _Progress(jnp.int32(0), state, environment.start(with_scores), policy.report(state))
    zeros = jnp.zeros(stops.size)
    empty = Snapshot(zeros, zeros, jnp.zeros((setting.resources, stops.size)))
    (_, _, accounts, info), curves = repeat(stops.size, play_until, (progress, empty))
    run = _record(optimum, accounts, dict(info), curves)
    if not with_scores:
        return run, None
    readouts = jnp.zeros_like(means) if accounts.runs is None else jnp.asarray(accounts.runs.score)
    return run, Scores(accounts.score, readouts, accounts.forfeited_mean)


def _record(
    optimum: Relaxation, accounts: Accounts, info: dict[str, Array], curves: Snapshot
) -> Run:
    regrets, budgets = curves.regret, curves.budget_left.T
    rounds = accounts.pulls.sum(dtype=jnp.int32)
    counts = {name: info.pop(name, jnp.zeros((), dtype)) for name, dtype in _LP_COUNTS.items()}
    if "phase_one_pulls" in info:
        info |= phase_figures(optimum, regrets[-1], info)
    classical = 2 * rounds - accounts.coherent.sum(dtype=jnp.int32)
    return Run(
        regret=regrets[-1],
        reward=accounts.balance.high[0] + (accounts.balance.low[0] - accounts.forfeited),
        pulls=accounts.pulls,
        rounds=rounds,
        budget_left=budgets[-1],
        regret_curve=regrets[:-1],
        budget_curve=budgets[:-1],
        ledger=Ledger(classical, accounts.coherent[0], accounts.coherent[1], **counts),
        info=info,
        locked_regret_curve=curves.locked_regret[:-1],
    )
