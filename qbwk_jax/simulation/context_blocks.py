"""Blocks with contexts. The contexts of a block's rounds are a multinomial draw."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from qbwk_jax.numerics.arrays import first, one_hot, pick, whole_or_negative
from qbwk_jax.numerics.binomial import shared_out
from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import apportion, derive
from qbwk_jax.policies.protocol import Limit
from qbwk_jax.simulation.blocks import Blocks, Count, Progress, unpacked
from qbwk_jax.simulation.rounds import LoopState, blank, either, recorded
from qbwk_jax.simulation.truth import Accounts, round_keys

# The pulls of each pair, each context's passes, whether all is possible, and a pair's action.
Dealt = tuple[Int[Array, " pairs"], Int[Array, " contexts"], Bool[Array, ""], Callable[..., Any]]


class ContextBlocks(Blocks):
    __slots__ = ()

    def _pulls(self, accounts: Accounts) -> Int[Array, "*contexts arms"]:
        pulls = accounts.pulls[: self.truth.means.shape[1]].reshape(self.truth.contexts, -1)
        return pulls.sum(axis=0) if self.truth.blind else pulls

    def _play_block(self, loop: LoopState, stop: Count) -> LoopState:
        step, state, accounts, _, last = loop
        (choosing, key), limit = round_keys(self.key, step), self._limit(accounts, stop)
        block, state = self.policy.select_block(state, choosing, limit)
        deal = self._deal_pulls if self.truth.blind else self._deal_shares
        pulls, passes, legal, action_of = deal(block, limit, accounts, derive(key, 0, 1))
        passed = jnp.pad(jnp.where(legal, passes, 0), (pulls.size, 0))
        accounts = accounts._replace(live=legal, broken=~legal, pulls=accounts.pulls + passed)

        def play_pair(index: Array, now: Progress) -> Progress:
            pair = first(now.waiting > 0)
            context, arm = pair // self.truth.arms, pair % self.truth.arms
            action = action_of(now.state, context, arm)._replace(arm=arm)
            wanted, own = pick(now.waiting, pair), derive(key, index)
            accounts, totals = self._play(now.accounts, action, wanted, own, context)
            state = self.policy.update_block(now.state, context, action, totals)
            if (largest := now.largest) is not None:
                this = recorded(action, pulls.dtype), totals, context
                largest = either(totals.pulls > largest[1].pulls, this, largest)
            # The rounds have arrived, so those beyond the end of a circuit are played too.
            waiting = now.waiting - jnp.where(one_hot(pair, pulls.size), totals.pulls, 0)
            return Progress(waiting, state, accounts, largest)

        if last is not None:  # A block in which no arm is pulled has passed.
            action, *rest = blank(last)
            last = action._replace(arm=jnp.int32(self.truth.arms)), *rest
        _, state, accounts, last = counted_while(
            lambda _, now: (now.waiting > 0).any() & now.accounts.live,
            play_pair,
            Progress(pulls, state, accounts, last),
        )
        return LoopState(step + 1, state, accounts, self.policy.report(state), last)

    def _deal_shares(self, block: Any, limit: Limit, _: Accounts, key: PRNGKeyArray) -> Dealt:
        rounds = whole_or_negative(block.rounds, limit.rounds.dtype)
        shares = jnp.broadcast_to(jnp.asarray(block.shares, float), limit.pulls.shape)
        used = shares.sum(axis=1, keepdims=True)
        legal = (
            (rounds >= 1) & (rounds <= limit.rounds) & (shares >= 0).all() & (used < 1.001).all()
        )
        # What is only rounding must not pass.
        rest = jnp.where(used < 1 - 16 * jnp.finfo(used.dtype).eps, 1 - used, 0.0)
        weights = jnp.where(legal, jnp.concatenate([shares, rest], axis=1), 1.0)
        arrivals = self._arrivals(jnp.where(legal, rounds, 0), key)
        keys = jax.vmap(lambda context: derive(key, context, 2))(jnp.arange(len(shares)))
        dealt = jax.vmap(apportion)(keys, weights, arrivals)

        def action_of(state: Any, context: Count, arm: Count) -> Any:
            return self.policy.query(state, context, arm, limit)

        return dealt[:, :-1].ravel(), dealt[:, -1], legal, action_of

    def _deal_pulls(self, block: Any, limit: Limit, accounts: Accounts, key: PRNGKeyArray) -> Dealt:
        """Of a blind policy, whose pulls of an arm still stop when its circuit ends."""
        pulls, legal, action_of = unpacked(block, limit)

        def room(arm: Count) -> Count:
            return self.truth.until_a_run_ends(
                *self.truth.admit(accounts, action_of(arm), jnp.int32(0))
            )

        pulls = jnp.minimum(pulls, jax.vmap(room)(jnp.arange(pulls.size, dtype=jnp.int32)))
        dealt = self._arrivals(jnp.where(legal, pulls, 0), key).T
        return dealt.ravel(), 0 * dealt[:, 0], legal, lambda state, context, arm: action_of(arm)

    def _arrivals(
        self, rounds: Int[Array, " *shape"], key: PRNGKeyArray
    ) -> Int[Array, "*shape contexts"]:
        chances = jnp.asarray(self.truth.problem.context_chances)
        return shared_out(key, rounds.astype(float), chances).astype(rounds.dtype)
