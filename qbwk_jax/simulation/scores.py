"""A run that also records the gradient of its log-likelihood, stage by stage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.arrays import put
from qbwk_jax.numerics.loops import repeat
from qbwk_jax.problems.relaxation import pooled_means
from qbwk_jax.problems.scales import scaled_means
from qbwk_jax.simulation.accounts import Accounts
from qbwk_jax.simulation.regret import lost_so_far
from qbwk_jax.simulation.rounds import LoopState, Rounds
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.simulator import Simulator

_STAGES = 16
_MOST_ENTRIES = 2**14  # For one seed. A large problem has fewer stages.


class Scores(NamedTuple):
    """As they stood at the end of each stage, which is the last axis."""

    draws: Any  # In `Outcomes.chances`.
    readouts: Float[Array, "coordinates arms stages"]  # In the scaled means.
    lost: Float[Array, " stages"]
    forfeited_mean: Int[Array, " stages"]


def scored(simulator: Simulator, key: PRNGKeyArray) -> tuple[Run, Scores]:
    """The same run as without scores. Early stages are short, since most is learnt in them."""
    start, pace = simulator.start(with_scores=True).loop, simulator.pace(key)
    now, horizon = _scores(simulator, start.accounts), simulator.stops[-1]
    stages = min(max(_MOST_ENTRIES // sum(x.size for x in jax.tree.leaves(now)), 1), _STAGES)

    def play_stage(index: Array, carry: tuple[LoopState, Scores]) -> tuple[LoopState, Scores]:
        loop, records = carry
        share = ((index + 1).astype(float) / stages) ** 2
        mark = (horizon.astype(float) * share).astype(horizon.dtype)
        mark = jnp.where(index + 1 < stages, mark, horizon)
        if isinstance(pace, Rounds):
            loop = pace.play(loop, mark, lambda _: True)
        else:  # A stop would cut a block short, and so change the run.
            loop = pace.play(loop, horizon, lambda now: now.accounts.rounds < mark)
        latest = _scores(simulator, loop.accounts)
        return loop, jax.tree.map(lambda whole, x: put(whole, index, x), records, latest)

    empty = jax.tree.map(lambda x: jnp.zeros((*x.shape, stages), x.dtype), now)
    end, records = repeat(stages, play_stage, (start, empty))
    return simulator.ended(end), records


def _scores(simulator: Simulator, accounts: Accounts) -> Scores:
    world, runs = simulator.world, accounts.circuits
    readouts = jnp.zeros_like(world.means) if runs is None else jnp.asarray(runs.score)
    means = jnp.clip(scaled_means(world.problem), 0.0, 1.0)
    pooled = world.blind and runs is not None
    if world.quantum is not None and world.quantum.faults is not None:
        readouts *= world.quantum.faults.turned(
            pooled_means(world.problem, as_shown=True) if pooled else means
        )[1]
    if pooled:
        chances = jnp.asarray(world.problem.context_chances)
        readouts = (readouts[:, None] * chances[None, :, None]).reshape(means.shape)
    lost = lost_so_far(accounts, simulator.optimum)
    return Scores(accounts.score, readouts, lost, accounts.forfeited_mean)
