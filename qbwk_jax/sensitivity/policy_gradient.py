"""The unbiased gradient in the parameters of a policy that reports its log probabilities."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from qbwk_jax._compiler import targeting
from qbwk_jax.base.errors import InputError
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.circuits import circuits_of
from qbwk_jax.policies.door import entered, told, unwrapped
from qbwk_jax.sensitivity.baselines import advantages
from qbwk_jax.sensitivity.parameters import with_leaves
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.regret import lost_so_far
from qbwk_jax.simulation.rounds import LoopState, Rounds
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.simulation.simulator import Simulator

Leaves = dict[int, Array]
Stride = Callable[[LoopState], tuple[LoopState, Float[Array, ""]]]
_FAN_OUT = 256  # The most states that one level of checkpoints keeps.


def acts_through_choices(job: Job, index: int) -> bool:
    """False for a leaf that reaches the policy's circuits, and so changes what they measure."""
    if not overrides(job.policy, "circuits"):
        return True

    def circuits(leaf: Array) -> Any:
        policy = with_leaves(job, {index: leaf}).policy
        return eqx.filter(circuits_of(policy, setting_of(job.problem, jnp.int32(2))), eqx.is_array)

    try:  # `vmap` refuses to give one answer for a batch on which it depends.
        jax.eval_shape(jax.vmap(circuits, out_axes=None), jax.tree.leaves(job)[index][None])
    except ValueError:
        return False
    return True


def policy_gradient(
    job: Job, rounds: int, keys: PRNGKeyArray, chosen: Sequence[int], groups: int = 1
) -> tuple[Float[Array, " seeds"], Leaves]:
    """Each seed's regret, and the gradient in the chosen leaves from each group of seeds.

    A group has its own copy of the parameters, so one backward pass also gives their spread.
    """
    leaves, seeds = jax.tree.leaves(job), keys.shape[0]
    size = -(-seeds // groups)
    places = jnp.arange(groups * size).reshape(size, groups).T

    def of_groups(copies: Leaves) -> tuple[Array, tuple[Array, Array]]:
        def of_group(own: Leaves, keys: PRNGKeyArray) -> Any:
            return jax.vmap(lambda key: staged_log_probabilities(job, own, rounds, key))(keys)

        found = jax.vmap(of_group)(copies, keys[jnp.minimum(places, seeds - 1)])
        return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:seeds], found)

    copies = {i: jnp.broadcast_to(leaves[i], (groups, *leaves[i].shape)) for i in chosen}
    with targeting("plain"):  # The library's own batching has no reverse mode.
        _, backward, aside = jax.vjp(of_groups, copies, has_aux=True)
        regrets, lost = aside
        return regrets, backward(advantages(regrets, lost) * (groups / seeds))[0]


def staged_log_probabilities(
    job: Job, parameters: Leaves, rounds: int, key: PRNGKeyArray
) -> tuple[Float[Array, " stages"], tuple[Float[Array, ""], Float[Array, " stages"]]]:
    """The log probability of each stage's choices, then the regret and each stage's loss so far."""
    rule = entered(with_leaves(job, parameters).policy, job.problem).rule
    simulator = Simulator.of(job, None)._replace(rule=rule)
    pace = Rounds(rule, simulator.world.keyed(key), key)

    def one_round(loop: LoopState) -> tuple[LoopState, Float[Array, ""]]:
        live = loop.accounts.live & (loop.step < rounds)
        loop = loop._replace(accounts=loop.accounts._replace(live=live))
        loop, (state, context, action) = pace.with_choice(loop)
        loop = loop._replace(accounts=lax.stop_gradient(loop.accounts))
        if jnp.shape(term := unwrapped(rule).log_probability(state, *told(context), action)) != ():
            raise InputError(
                f"log_probability must give one number, for the action that was chosen, but its "
                f"shape is {jnp.shape(term)}."
            )
        return loop, jnp.where(live, term, 0.0)

    levels = max(math.ceil(math.log(rounds, _FAN_OUT) - 1e-9), 1)
    fan = math.ceil(rounds ** (1 / levels) - 1e-9)
    stage: Stride = jax.checkpoint(one_round, prevent_cse=False)
    for _ in range(levels - 1):
        stage = _repeated(stage, fan)

    def recorded(loop: LoopState, _: None) -> tuple[LoopState, tuple[Array, Array]]:
        loop, log_probability = stage(loop)
        return loop, (log_probability, lost_so_far(loop.accounts, simulator.optimum))

    stages = -(-rounds // fan ** (levels - 1))
    end, (log_probabilities, lost) = lax.scan(recorded, simulator.start().loop, length=stages)
    return log_probabilities, (simulator.ended(end).regret, lost)


def _repeated(stride: Stride, times: int) -> Stride:
    """Its states are not kept, but played again on the way back."""

    def longer(loop: LoopState) -> tuple[LoopState, Float[Array, ""]]:
        loop, terms = lax.scan(lambda loop, _: stride(loop), loop, length=times)
        return loop, terms.sum()

    return jax.checkpoint(longer, prevent_cse=False)
