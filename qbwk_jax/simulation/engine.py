"""One run of a policy on a problem, as a pure function of a key."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbwk_jax._compiler import CPU_WIDTH, in_64_bits, lanes, target, targeting
from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import InputError, concrete, whole_number, without_derivative
from qbwk_jax.base.settings import x64_enabled, x64_scope
from qbwk_jax.numerics.randomness import typed
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.problem import Problem, features_of
from qbwk_jax.problems.relaxation import Relaxation, relax
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.simulation.job import Job, TraceSize, most_pulls, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.scores import Scores, scored
from qbwk_jax.simulation.simulator import Simulator
from qbwk_jax.simulation.tracing import traced

_RECORDS_OF_BLOCKS = 4096


def simulate(
    problem: Problem,
    policy: BasePolicy,
    horizon: ArrayLike,
    key: PRNGKeyArray,
    *,
    checkpoints: ArrayLike | Sequence[int] | None = None,
    charge: str = "sample",
    batch: ArrayLike | None = None,
    trace: bool = False,
    stride: int = 1,
    qpu: QPU | None = None,
    delay: int = 0,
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
        trace: record each round or block in `Run.trace`. The run itself is the same. Under `jit`
            or `vmap` a trace of blocks has 4,096 records, and the last takes in all that is left.
        stride: how many rounds or blocks share one record of the trace.
        qpu: the true faults of the processor. By default they are those that the policy assumes.
        delay: how many further rounds are chosen before a round's feedback arrives.

    Returns:
        The run's record. Beyond T = 1e9 it is in float64, counts too unless JAX_ENABLE_X64 is
        set, since JAX would otherwise wrap them around in its next operation.

    Examples:
        >>> problem, key = qb.load("three-arms"), jax.random.key(0)
        >>> qb.simulate(problem, qb.PrimalDual(), 1000, key, checkpoints=[100]).regret_curve.shape
        (1,)
    """
    job = prepare(problem, policy, horizon, checkpoints, charge, batch, qpu, delay)
    known = concrete(horizon)
    long = (
        jnp.asarray(horizon).dtype != jnp.int32
        if known is None
        else most_pulls(problem, known) > limits.ROUNDS
    )
    tracing = trace_size_of(job, horizon, trace, stride)

    run = functools.partial(play_compiled, job, typed(key), bool(long))
    return run(tracing) if tracing is None or job.batch is None else with_every_block(run, tracing)


def trace_size_of(job: Job, horizon: ArrayLike, trace: bool, stride: int) -> TraceSize | None:
    if not isinstance(trace, bool):
        raise InputError(f"trace must be True or False, not {trace!r}. To thin it, give `stride`.")
    stride, known = whole_number("stride", stride, 1, limits.ROUNDS), concrete(horizon)
    if not trace:
        if stride != 1:
            raise InputError("stride thins a trace, so it needs trace=True.")
        return None
    features.require_together(features.TRACES, *features_of(job.problem))
    if job.batch is not None:
        return TraceSize(stride, min(_RECORDS_OF_BLOCKS, -(-limits.ROUNDS // stride)))
    if known is None:
        raise InputError("A trace needs a horizon that is not traced, since that sets its length.")
    return TraceSize(stride, -(-int(known) // stride))


def with_every_block(run: Callable[[TraceSize], Run], tracing: TraceSize) -> Run:
    """Nobody knows beforehand how many blocks a run has, so a long one is played twice."""
    played = run(tracing)
    if (decisions := concrete(played.decisions)) is None:
        return played
    records = max(-(-int(decisions.max()) // tracing.stride), 1)
    if records > tracing.records:
        played = run(tracing._replace(records=records))
    kept = (*[slice(None)] * decisions.ndim, slice(records))
    with x64_scope(True):  # Or float64 would be cut to float32.
        return dataclasses.replace(played, trace=jax.tree.map(lambda x: x[kept], played.trace))


def play_compiled(job: Job, key: PRNGKeyArray, long: bool, tracing: TraceSize | None) -> Run:
    with targeting(target()):  # So that `jit` tells the programs apart.
        return _simulate(job, key, long, tracing)


@eqx.filter_jit
def _simulate(job: Job, key: PRNGKeyArray, long: bool, tracing: TraceSize | None) -> Run:
    job = without_derivative(
        job,
        "A single run has no useful derivative: its choices and draws are discrete. Use "
        "qb.expected_regret.",
    )
    return play(job, relax(job.problem), key, long=long, tracing=tracing)[0]


def play(
    job: Job,
    optimum: Relaxation | None,
    key: PRNGKeyArray,
    with_scores: bool = False,
    long: bool = False,
    tracing: TraceSize | None = None,
) -> tuple[Run, Scores | None]:
    """The run of one key. The optimum is an argument, so that a sweep solves its LP only once.

    A job in 64 bits solves it again in those. Where they are not enabled, the
    result comes back in 32, or all in float64 if its counts may be too `long` for that.
    """

    def whole(simulator: Simulator, key: PRNGKeyArray) -> tuple[Run, Scores | None]:
        if with_scores:
            return scored(simulator, key)
        run_state = simulator.advance(simulator.start(), key)
        return simulator.record(run_state.loop, simulator.curves(run_state)), None

    def with_trace(simulator: Simulator, key: PRNGKeyArray) -> tuple[Run, Scores | None]:
        assert tracing is not None
        run_state, trace = traced(simulator, key, tracing, tile)
        run = simulator.record(run_state.loop, simulator.curves(run_state))
        return dataclasses.replace(run, trace=trace), None

    tile = None if any(job.registers) else 1 if job.plays_games else CPU_WIDTH
    run = lanes(whole, tile) if tracing is None else with_trace
    if not job.in_64_bits:
        return run(Simulator.of(job, optimum, with_scores), key)
    keep = x64_enabled()

    def in_blocks(job: Job, key: PRNGKeyArray) -> tuple[Run, Scores | None]:
        played, scores = run(Simulator.of(job, None, with_scores), key)
        if keep:
            return played, scores
        if with_scores:  # A gradient takes differences of counts, which must not wrap around.
            counts = {name: getattr(played, name) for name in ("pulls", "context_pulls")}
            played = dataclasses.replace(played, **jax.tree.map(lambda x: x.astype(float), counts))
        return jax.tree.map(functools.partial(handed_back, long), (played, scores))

    return in_64_bits(in_blocks)(job, key)


def handed_back(long: bool, array: Array) -> Array:
    if array.dtype.itemsize < 8:
        return array
    narrow = jnp.int32 if array.dtype == jnp.int64 else jnp.float32
    return array.astype(jnp.float64 if long else narrow)
