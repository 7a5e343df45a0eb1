"""A round pulls each arm of its set in turn, and is then closed. One arm needs no closing."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.base.errors import InputError
from qbwk_jax.learners.messages import Action, Feedback
from qbwk_jax.numerics.arrays import Sum, one_hot, whole_or_negative
from qbwk_jax.numerics.loops import scan
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.problems.sets import Sets
from qbwk_jax.simulation.accounts import Accounts, SetAccounts
from qbwk_jax.simulation.world import World


class Played(NamedTuple):
    """Of some rounds, in all."""

    rounds: Int[Array, ""]
    lost: Float[Array, ""]
    reward: Float[Array, ""]  # Booked only where the largest counts.
    at_stake: Float[Array, ""]  # The mean reward of the rounds that cost anything.


def play_round(
    world: World, accounts: Accounts, action: Any, key: PRNGKeyArray, context: Array | None
) -> tuple[Accounts, Feedback]:
    accounts = world.renewed(accounts)
    if (menu := world.menu) is None:
        return world.pull_once(accounts, action, key, context)
    sets, is_single = cast(Sets, world.setting.sets), jnp.ndim(action.arm) == 0
    arms = checked_arms(sets, jnp.atleast_1d(jnp.asarray(action.arm)), 1)
    items = jax.tree.map(lambda x: jnp.broadcast_to(x, arms.shape), action._replace(arm=arms))
    before = accounts.refused_unless(sets.allows(arms))

    def pull(now: Accounts, own: Action) -> tuple[Accounts, Feedback]:
        is_empty, luck = own.arm == sets.arms, key if sets.shared_rows else derive(key, own.arm)
        own = own._replace(arm=jnp.minimum(own.arm, sets.arms - 1))
        new, shown = world.pull_once(now._replace(live=now.live & ~is_empty), own, luck)
        reward, cost = (jnp.where(is_empty, 0.0, part) for part in shown[:2])
        shown = shown._replace(reward=reward, cost=cost, budget_left=jnp.zeros(0))
        return new._replace(live=now.live & ~new.broken), shown

    accounts, shown = scan(pull, before, items)
    members = sets.members(arms)
    is_coherent = ((items.reward_run > 0) & (arms < sets.arms)).any()
    reward = jnp.where(is_coherent, menu.means_of(members)[0], world.unit[0] * shown.reward.max())
    gap = menu.gap_of(members, jnp.asarray(world.prices))
    accounts = closed(world, before, accounts, Played(jnp.int32(1), gap, reward, reward))
    shown = jax.tree.map(lambda part: part[0], shown) if is_single else shown
    return accounts, shown._replace(budget_left=world.left(accounts))


def checked_arms(sets: Sets, arms: Array, rank: int) -> Int[Array, "*sets slots"]:
    if arms.dtype == bool or arms.ndim != rank or not 1 <= arms.shape[-1] <= sets.slots:
        raise InputError(
            f"A set is an array of the indices of up to {sets.slots} arms, in which {sets.arms} "
            f"leaves a slot empty. The policy gave {arms.dtype} values of the shape {arms.shape}."
        )
    return whole_or_negative(arms, jnp.int32)


def closed(world: World, before: Accounts, accounts: Accounts, played: Played) -> Accounts:
    """A budget can be overdrawn only if one round alone cost anything. That counts as the last."""
    (rounds, lost), live, balance = cast(SetAccounts, before.sets), accounts.live, accounts.balance
    if cast(Sets, world.setting.sets).combine == "max":
        is_reward = one_hot(jnp.int32(0), balance.high.size)
        balance = balance.add(jnp.where(is_reward & live, played.reward, 0.0))
    earned = Sum(*(new[0] - old[0] for new, old in zip(balance, before.balance, strict=True)))
    forfeited = jnp.where(played.rounds == 1, earned.value, played.at_stake)
    overdrawn = live & world.is_overdrawn(balance)
    return accounts._replace(
        live=live & ~overdrawn,
        balance=balance,
        forfeited=jnp.where(overdrawn, forfeited, accounts.forfeited),
        sets=SetAccounts(
            rounds + jnp.where(live, played.rounds, 0).astype(rounds.dtype),
            lost.add(jnp.where(live, played.lost, 0.0)),
        ),
    )
