"""One run of a policy on a problem, as a pure function of a key."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from qbwk_jax.base import limits
from qbwk_jax.base.arrays import put
from qbwk_jax.base.batching import lanes, one_by_one
from qbwk_jax.base.errors import InputError, concrete
from qbwk_jax.base.loops import repeat
from qbwk_jax.base.precision import in_64_bits, widened, x64_enabled
from qbwk_jax.base.randomness import typed
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.analysis import Relaxation, relax
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.samplers import Sampler, sampler_of
from qbwk_jax.simulation.blocks import Blocks
from qbwk_jax.simulation.environment import Accounts, Environment, setting_of
from qbwk_jax.simulation.job import Job, informed, prepare
from qbwk_jax.simulation.regret import Snapshot, phase_figures, snapshot
from qbwk_jax.simulation.rounds import Progress, Rounds
from qbwk_jax.simulation.run import Ledger, Run

_LP_COUNTS = {
    "lp_solves": jnp.int32,
    "lp_unconverged": jnp.int32,
    "matrix_queries": float,
    "qram_writes": float,
    "certificate_queries": float,
}


class Scores(NamedTuple):
    """The gradient of a run's log-likelihood, and what else a gradient estimate needs."""

    draws: Any  # In `Outcomes.chances`.
    readouts: Float[Array, "coordinates arms"]  # In the scaled means.
    forfeited_mean: Int[Array, ""]


def simulate(
    problem: Problem,
    policy: Policy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    *,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
    batch: ArrayLike | None = None,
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
        batch: run in blocks, with this ρ. By default the policy's own `batch` or, beyond
            T = 1e9, 0.05.

    Returns:
        The run's record. Beyond T = 1e9 it is in float64, counts too unless JAX_ENABLE_X64 is
        set, since JAX would otherwise wrap them around in its next operation.

    Example:
        >>> problem, key = qb.load("three-arms"), jax.random.key(0)
        >>> qb.simulate(problem, qb.PrimalDual(), 1000, key, checkpoints=[100]).regret_curve.shape
        (1,)
    """
    job, known = prepare(problem, policy, horizon, checkpoints, charge, batch), concrete(horizon)
    long = jnp.asarray(horizon).dtype != jnp.int32 if known is None else known > limits.ROUNDS
    return _simulate(job, typed(key), bool(long))


@eqx.filter_jit
def _simulate(job: Job, key: PRNGKeyArray, long: bool) -> Run:
    job = _without_gradient(job)
    return play(job, relax(job.problem), key, long=long)[0]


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


def play(
    job: Job,
    optimum: Relaxation | None,
    key: PRNGKeyArray,
    with_scores: bool = False,
    long: bool = False,
) -> tuple[Run, Scores | None]:
    """The run of one key. The optimum is an argument, so that a sweep solves its LP only once.

    Blocks always run in 64 bits, and solve it again in those. Where they are not enabled, the
    result comes back in 32, or all in float64 if its counts may be too `long` for that.
    """
    batching = one_by_one if job.sequential else lanes
    run = batching(functools.partial(_play, with_scores=with_scores))
    if job.batch is None:
        return run(job, optimum, None, key)
    keep = x64_enabled()

    def in_blocks(job: Job, key: PRNGKeyArray) -> tuple[Run, Scores | None]:
        horizon, checkpoints = job.horizon.astype(jnp.int64), job.checkpoints.astype(jnp.int64)
        job = dataclasses.replace(widened(job), horizon=horizon, checkpoints=checkpoints)
        sampler = sampler_of(job.problem.outcomes, with_scores)
        played, scores = run(job, relax(job.problem), sampler, key)
        if keep:
            return played, scores
        if with_scores:  # A gradient takes differences of counts, which must not wrap around.
            played = dataclasses.replace(played, pulls=played.pulls.astype(float))
        return jax.tree.map(functools.partial(_handed_back, long), (played, scores))

    return in_64_bits(in_blocks)(job, key)


def _handed_back(long: bool, array: Array) -> Array:
    if array.dtype.itemsize < 8:
        return array
    narrow = jnp.int32 if array.dtype == jnp.int64 else jnp.float32
    return array.astype(jnp.float64 if long else narrow)


def _play(
    job: Job, optimum: Relaxation, sampler: Sampler | None, key: PRNGKeyArray, with_scores: bool
) -> tuple[Run, Scores | None]:
    problem, policy = job.problem, informed(job.policy, job.problem)
    horizon, checkpoints = jnp.asarray(job.horizon), jnp.asarray(job.checkpoints)
    setting = setting_of(problem, horizon)
    environment = Environment.of(
        problem, horizon, job.charge, policy.circuits(setting), job.registers, key
    )
    pace: Rounds | Blocks = Rounds(policy, environment, key)
    if job.batch is not None and sampler is not None:
        pace = Blocks(policy, environment, key, sampler, job.batch)

    def play_until(index: Array, carry: tuple[Progress, Snapshot]) -> tuple[Progress, Snapshot]:
        (progress, curves), stop = carry, stops[index]
        progress = lax.while_loop(
            lambda now: pace.going(now, stop), lambda now: pace.decide(now, stop), progress
        )
        taken = snapshot(problem, optimum, progress.accounts, stop, horizon, stops.size > 1)
        return progress, jax.tree.map(lambda curve, value: put(curve, index, value), curves, taken)

    stops, state = jnp.append(jnp.minimum(checkpoints, horizon), horizon), policy.init(setting)
    progress = Progress(jnp.int32(0), state, environment.start(with_scores), policy.report(state))
    zeros = jnp.zeros(stops.size)
    empty = Snapshot(zeros, zeros, jnp.zeros((setting.resources, stops.size)))
    progress, curves = repeat(stops.size, play_until, (progress, empty))
    accounts = progress.accounts
    run = _record(optimum, accounts, dict(progress.info), curves, pace.decisions(progress))
    if not with_scores:
        return run, None
    runs = accounts.runs
    readouts = jnp.zeros_like(environment.means) if runs is None else jnp.asarray(runs.score)
    return run, Scores(accounts.score, readouts, accounts.forfeited_mean)


def _record(
    optimum: Relaxation,
    accounts: Accounts,
    info: dict[str, Array],
    curves: Snapshot,
    decisions: Int[Array, ""],
) -> Run:
    regrets, budgets, rounds = curves.regret, curves.budget_left.T, accounts.rounds
    counts = {name: info.pop(name, jnp.zeros((), dtype)) for name, dtype in _LP_COUNTS.items()}
    if "phase_one_pulls" in info:
        info |= phase_figures(optimum, regrets[-1], info)
    classical = 2 * rounds - accounts.coherent.sum(dtype=rounds.dtype)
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
        decisions=decisions,
    )
