"""A run that pauses after every few decisions, and writes down what happened since."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PRNGKeyArray

from qbwk_jax._compiler import lanes
from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.learners.messages import Action
from qbwk_jax.simulation.accounts import arrivals
from qbwk_jax.simulation.job import TraceSize
from qbwk_jax.simulation.regret import by_arm
from qbwk_jax.simulation.rounds import blank, recorded
from qbwk_jax.simulation.run import Trace
from qbwk_jax.simulation.simulator import RunState, Simulator


def traced(
    simulator: Simulator, key: PRNGKeyArray, tracing: TraceSize, tile: int | None
) -> tuple[RunState, Trace]:
    """The end of the run, and its trace. The last record takes in all that is left."""
    stride, records = tracing
    start = jax.tree.map(jnp.asarray, simulator.start())
    accounts, context = start.loop.accounts, simulator.world.any_context
    action = recorded(Action(jnp.int32(0)), accounts.pulls.dtype)
    nothing = blank(jax.eval_shape(lambda: simulator.pace(key).shown(accounts, action, context)))
    start = start._replace(loop=start.loop._replace(last=(action, nothing, context)))

    def until(before: RunState, pause: Int[Array, ""]) -> tuple[RunState, Trace]:
        after = lanes(Simulator.advance, tile)(simulator, before, key, pause)
        return after, _record(simulator, before, after)

    shapes = jax.eval_shape(lambda: _record(simulator, start, start))
    require_room(shapes, records, "A trace", f"a stride above {stride:,}")
    pauses = (stride * jnp.arange(1, records + 1, dtype=jnp.int32)).at[-1].set(2**31 - 1)
    return lax.scan(until, start, pauses)


def require_room(shapes: Any, copies: int, subject: str, remedy: str) -> None:
    size = copies * sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(shapes))
    if size > limits.TRACE_BYTES:
        raise InputError(
            f"{subject} would take {size / 2**30:,.1f} GiB, which is "
            f"{math.ceil(size / limits.TRACE_BYTES):,} times the limit of "
            f"{limits.TRACE_BYTES / 2**30:g} GiB. Choose {remedy}."
        )


def _record(simulator: Simulator, before: RunState, after: RunState) -> Trace:
    old, new, loop = before.loop.accounts, after.loop.accounts, after.loop
    (action, feedback, context), pulls = loop.last, new.pulls - old.pulls
    played = pulls.sum(dtype=pulls.dtype)
    # Part by part, since a rounded total would hide a small amount beside a large one.
    change = (new.balance.high - old.balance.high) + (new.balance.low - old.balance.low)
    if (arriving := arrivals(simulator.world.problem)) is not None:
        change -= jnp.append(0.0, arriving) * played.astype(float)
    reward_queries, cost_queries = new.coherent - old.coherent
    steps = (loop.step - before.loop.step).astype(played.dtype)
    return Trace(
        round=new.rounds,
        decisions=played if simulator.batch is None else steps,
        arm=jnp.where(played > 0, action.arm, -1),
        reward_run=jnp.where(played > 0, action.reward_run, 0),
        cost_run=jnp.where(played > 0, action.cost_run, 0),
        feedback=feedback,
        pulls=by_arm(pulls, simulator.optimum)[0],
        coherent_reward_queries=reward_queries,
        coherent_cost_queries=cost_queries,
        reward=change[0] - (new.forfeited - old.forfeited),
        cost=0 - change[1:],
        budget_left=new.balance.value[1:],
        info=jax.tree.map(jnp.asarray, loop.info | simulator.rule.watch(loop.state)),
        context=None if context is None else jnp.where(played > 0, context, -1),
    )
