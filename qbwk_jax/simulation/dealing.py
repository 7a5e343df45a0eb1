"""From a block's action to the pulls of each pair. Its rounds' contexts are a multinomial draw."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from qbwk_jax.base.errors import InputError
from qbwk_jax.learners.messages import Action, AimedAction, Limit, SetBlock, Shares
from qbwk_jax.learners.tally import of_arm
from qbwk_jax.numerics.arrays import one_hot, pick, ratio, whole_or_negative
from qbwk_jax.numerics.binomial import shared_out
from qbwk_jax.numerics.randomness import apportion, derive
from qbwk_jax.policies.rule import Rule
from qbwk_jax.problems.menu import Menu
from qbwk_jax.simulation.accounts import Accounts
from qbwk_jax.simulation.sets import Played, checked_arms
from qbwk_jax.simulation.world import World


class Dealt(NamedTuple):
    entries: Int[Array, " entries"]  # As in `Accounts.pulls`.
    legal: Bool[Array, ""]
    action_of: Callable[[Any, Any, Array], Any]  # A state, a context and an arm.
    sets: Played | None = None


def dealt(
    rule: Rule, world: World, accounts: Accounts, block: Any, limit: Limit, key: PRNGKeyArray
) -> Dealt:
    if (world.contexts and not world.blind) or (world.setting.limits and isinstance(block, Shares)):
        return _of_shares(rule, world, accounts, block, limit, derive(key, 0, 1))
    if world.menu is not None:
        return _of_sets(rule, world, accounts, block, limit, derive(key, 0, 1))
    pulls, *runs = (
        jnp.broadcast_to(whole_or_negative(part, limit.pulls.dtype), limit.pulls.shape)
        for part in block[:3]
    )
    legal = (pulls >= 0).all() & (pulls.sum() >= 1) & (pulls.sum() <= limit.rounds)

    def action_of(state: Any, context: Any, arm: Array) -> Any:
        action = Action(arm, *(pick(run, arm) for run in runs))
        if (aim := getattr(block, "aim", None)) is None:
            return action
        return AimedAction._make([*action, of_arm(aim, arm)])

    def room(arm: Array) -> Array:
        admitted = world.admit(accounts, action_of(None, None, arm), world.any_context)
        return world.until_a_circuit_ends(*admitted)

    if world.setting.may_pass:  # Only the pulls before the end of their circuit get rounds.
        pulls = jnp.minimum(pulls, jax.vmap(room)(jnp.arange(pulls.size, dtype=jnp.int32)))
    if world.contexts:
        pulls = _arrivals(world, accounts, jnp.where(legal, pulls, 0), derive(key, 0, 1)).T.ravel()
    return Dealt(jnp.pad(pulls, (0, world.kinds_of_passing)), legal, action_of)


def _of_shares(
    rule: Rule, world: World, accounts: Accounts, block: Any, limit: Limit, key: PRNGKeyArray
) -> Dealt:
    rounds = whole_or_negative(block.rounds, limit.rounds.dtype)
    shares = jnp.broadcast_to(jnp.asarray(block.shares, float), limit.pulls.shape)
    shares = jnp.broadcast_to(shares, (world.kinds_of_passing, world.arms))
    used = shares.sum(axis=1, keepdims=True)
    legal = (rounds >= 1) & (rounds <= limit.rounds) & (shares >= 0).all() & (used < 1.001).all()
    if world.setting.available is not None:
        legal &= (world.setting.available | (shares == 0)).all()
    # What is only rounding must not pass.
    rest = jnp.where(used < 1 - 16 * jnp.finfo(used.dtype).eps, 1 - used, 0.0)
    weights = jnp.where(legal, jnp.concatenate([shares, rest], axis=1), 1.0)
    keys = jax.vmap(lambda context: derive(key, context, 2))(jnp.arange(len(shares)))
    arrived = _arrivals(world, accounts, jnp.where(legal, rounds, 0), key)
    pulls = jax.vmap(apportion)(keys, weights, arrived)
    return Dealt(jnp.append(pulls[:, :-1], pulls[:, -1]), legal, _asking(rule, limit))


def _of_sets(
    rule: Rule, world: World, accounts: Accounts, block: Any, limit: Limit, key: PRNGKeyArray
) -> Dealt:
    if not isinstance(block, SetBlock):
        raise InputError(
            f"With sets of arms, a block is a qb.SetBlock, not {type(block).__name__}."
        )
    menu, prices = cast(Menu, world.menu), jnp.asarray(world.prices)
    arms = checked_arms(menu.sets, jnp.asarray(block.arms), 2)
    rounds = jnp.broadcast_to(whole_or_negative(block.rounds, limit.rounds.dtype), arms.shape[:1])
    legal = (rounds >= 0).all() & (rounds.sum() >= 1) & (rounds.sum() <= limit.rounds)
    members = jax.vmap(menu.sets.members)(arms)
    rounds = _affordable(world, accounts, members, jnp.where(legal, rounds, 0), key)
    gaps, means = jax.vmap(lambda own: (menu.gap_of(own, prices), menu.means_of(own)))(members)
    amounts = gaps, means[:, 0], jnp.where(means[:, 1:].sum(axis=1) > 0, means[:, 0], 0.0)
    return Dealt(
        jnp.where(members, rounds[:, None], 0).sum(axis=0, dtype=rounds.dtype),
        legal & jax.vmap(menu.sets.allows)(arms).all(),
        _asking(rule, limit),
        Played(rounds.sum(), *((rounds.astype(float) * own).sum() for own in amounts)),
    )


def _affordable(
    world: World, accounts: Accounts, members: Array, rounds: Array, key: PRNGKeyArray
) -> Int[Array, " sets"]:
    """The first rounds of a block: as many as cannot overdraw, or else up to one that could."""
    uses = (members[:, None] & (world.means[1:] > 0)[None]).sum(axis=2).astype(float)
    is_costly = uses.sum(axis=1) > 0
    costly = jnp.where(is_costly, rounds, 0).astype(float)
    most = jnp.where(costly[:, None] > 0, uses, 0.0).max(axis=0)
    safe = jnp.maximum(
        jnp.floor(ratio(world.left(accounts), most, jnp.inf).min(initial=jnp.inf)), 1
    )
    kept = jnp.minimum(ratio(safe, costly.sum(), 1.0), 1)
    fewer = apportion(key, costly + 1e-30, jnp.minimum(safe, costly.sum()).astype(rounds.dtype))
    free = jnp.round(kept * rounds.astype(float)).astype(rounds.dtype)
    return jnp.where(kept < 1, jnp.where(is_costly, fewer, free), rounds)


def _asking(rule: Rule, limit: Limit) -> Callable[[Any, Any, Array], Any]:
    def action_of(state: Any, context: Any, arm: Array) -> Any:
        return rule.choose_query(state, context, arm, limit)._replace(arm=arm)

    return action_of


def _arrivals(
    world: World, accounts: Accounts, rounds: Array, key: PRNGKeyArray
) -> Int[Array, "*shape contexts"]:
    if not world.setting.contexts:  # A block lies within one phase.
        phase = world.context_at(key, accounts.rounds)
        is_now = one_hot(jnp.int32(0) if phase is None else phase, max(world.contexts, 1))
        return jnp.where(
            jnp.broadcast_to(is_now, (*rounds.shape, is_now.size)), rounds[..., None], 0
        )
    chances = jnp.asarray(world.setting.context_chances)
    return shared_out(key, rounds.astype(float), chances).astype(rounds.dtype)
