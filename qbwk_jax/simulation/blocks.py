"""In blocks: the policy commits to many pulls, and sees their totals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane
from qbwk_jax.learners.messages import Action, Limit, Totals
from qbwk_jax.numerics.arrays import either, first, overwrite, pick, ratio
from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.rule import Rule
from qbwk_jax.problems.kinds import AVERAGE, among
from qbwk_jax.problems.problem import by_context
from qbwk_jax.problems.samplers import BlockDraws, Sums
from qbwk_jax.simulation.accounts import Accounts, Pull
from qbwk_jax.simulation.dealing import dealt
from qbwk_jax.simulation.rounds import LoopState, Unpaused, blank, recorded
from qbwk_jax.simulation.sets import closed
from qbwk_jax.simulation.world import World, round_keys

Count = Int[Array, ""]


class _Waiting(NamedTuple):
    pulls: Int[Array, " pairs"]
    state: Any
    accounts: Accounts
    largest: Any  # For a trace: the action with the most pulls, its totals and its context.


class _ArmPulls(NamedTuple):
    """One arm's part of a block."""

    waiting: Count
    sums: Sums
    accounts: Accounts


class Blocks(NamedTuple):
    """Each seed keeps its own clock."""

    rule: Rule
    world: World
    key: PRNGKeyArray
    sampler: BlockDraws
    batch: Float[Array, ""]

    def going(self, loop: LoopState, stop: Count) -> Bool[Array, ""]:
        return (loop.accounts.rounds < stop) & loop.accounts.live

    def play(self, loop: LoopState, stop: Count, unpaused: Unpaused) -> LoopState:
        def going(now: LoopState) -> Bool[Array, ""]:
            return self.going(now, stop) & unpaused(now)

        def play_block(now: LoopState) -> LoopState:
            """A seed that is done gets no pulls, which is less work than to undo them."""
            return self._play_block(now, stop, going(now))

        return lax.while_loop(lambda now: any_lane(going(now)), play_block, loop)

    def shown(self, accounts: Accounts, action: Action, context: Any) -> Totals:
        return self._play(accounts, action, accounts.rounds, self.key, context)[1]

    def _play_block(self, loop: LoopState, stop: Count, going: Bool[Array, ""]) -> LoopState:
        (step, state, accounts, _, last, _), world = loop, self.world
        accounts = world.renewed(accounts)
        (choosing, key), limit = round_keys(self.key, step), self._limit(accounts, stop)
        observation = world.observed(accounts, accounts.rounds, None)
        block, chosen = self.rule.choose_block(state, observation, choosing, limit)
        entries, legal, action_of, sets = dealt(self.rule, world, accounts, block, limit, key)
        state, entries = either(going, chosen, state), jnp.where(going & legal, entries, 0)
        pairs = world.means.shape[1]
        before = accounts = accounts.refused_unless(legal | ~going)
        if world.kinds_of_passing:
            passed = jnp.pad(entries[pairs:], (pairs, 0))
            accounts = accounts._replace(pulls=accounts.pulls + passed)

        def play_pair(index: Array, now: _Waiting) -> _Waiting:
            pair = first(now.pulls > 0)
            context, arm = divmod(pair, world.arms) if world.contexts else (None, pair)
            seen = None if world.blind else context
            action, wanted = action_of(now.state, seen, arm), pick(now.pulls, pair)
            own = derive(key, index if world.setting.may_pass else arm)
            accounts, totals = self._play(now.accounts, action, wanted, own, context)
            state = self.rule.learn_block(now.state, seen, action, totals)
            if (largest := now.largest) is not None:
                this = recorded(action, entries.dtype), totals, context
                largest = either(totals.pulls > largest[1].pulls, this, largest)
            # Pulls stop at the end of a circuit, unless their rounds have already arrived.
            rest = wanted - totals.pulls if world.setting.may_pass else 0
            return self._offered(
                _Waiting(overwrite(now.pulls, pair, rest), state, accounts, largest)
            )

        if last is not None:  # A block in which no arm is pulled has passed.
            action, *rest = blank(last)
            last = either(going, (action._replace(arm=jnp.int32(world.arms)), *rest), last)
        _, state, accounts, last = counted_while(
            lambda _, now: (now.pulls > 0).any() & now.accounts.live,
            play_pair,
            self._offered(_Waiting(entries[:pairs], state, accounts, last)),
        )
        if sets is not None:
            accounts = closed(world, before, accounts, either(going, sets, blank(sets)))
        return LoopState(
            step + going.astype(step.dtype), state, accounts, self.rule.report(state), last
        )

    def _offered(self, now: _Waiting) -> _Waiting:
        """The pulls of an arm that has sold out pass."""
        world, accounts = self.world, now.accounts
        if world.setting.largest_cost is None:
            return now
        pulls = now.pulls.reshape(-1, world.arms)
        kept = jnp.where(
            world.setting.offered(world.left(accounts))[None] | ~accounts.live, pulls, 0
        )
        passed = jnp.pad((pulls - kept).sum(axis=1, dtype=pulls.dtype), (pulls.size, 0))
        return now._replace(
            pulls=kept.ravel(), accounts=accounts._replace(pulls=accounts.pulls + passed)
        )

    def _limit(self, accounts: Accounts, stop: Count) -> Limit:
        """No block can overdraw a budget that is in use, so a run ends in single rounds."""
        world, rounds, count_type = self.world, accounts.rounds, accounts.pulls.dtype
        # Without this, a policy that has stopped spending its last unit would go round by round.
        unused = self.batch * (rounds - accounts.last_use).astype(float)
        lasting = self._lasting(accounts) if world.setting.limits else world.left(accounts)
        affordable = jnp.maximum(lasting, unused).min(initial=jnp.inf)
        if world.ends is not None:
            stop = jnp.minimum(stop, jnp.where(world.ends > rounds, world.ends, stop).min())
        if world.setting.sets:  # Their blocks are cut when they are dealt.
            affordable = jnp.full((), jnp.inf)
        most = jnp.minimum(self.batch * (world.horizon - rounds).astype(float), affordable)
        pulls = by_context(world.problem, accounts.pulls[: world.means.shape[1]])
        pulls = pulls.sum(axis=0) if world.blind else pulls
        growth = (self.batch * pulls.astype(float)).astype(count_type)
        most = jnp.clip(most.astype(count_type), 1, stop - rounds)
        return Limit(most, jnp.maximum(growth, 1), self.batch)

    def _lasting(self, accounts: Accounts) -> Float[Array, " resources"]:
        """Where most rounds may pass: half of those for which each budget lasts, at its pace."""
        setting, left = self.world.setting, self.world.left(accounts)
        spent = setting.budget_per_round * setting.horizon.astype(float) - left
        pace = jnp.maximum(
            spent / jnp.maximum(accounts.rounds, 1).astype(float), setting.budget_per_round
        )
        lasting = ratio(left, jnp.minimum(2 * pace, 1))
        return jnp.where(among(setting.limits, AVERAGE), jnp.inf, lasting)

    def _play(
        self, accounts: Accounts, action: Action, wanted: Count, key: PRNGKeyArray, context: Any
    ) -> tuple[Accounts, Totals]:
        world = self.world
        before, pull = world.admit(accounts, action, context)
        wanted = jnp.minimum(wanted, world.until_a_circuit_ends(before, pull))

        def going(_: Array, part: _ArmPulls) -> Bool[Array, ""]:
            goes = (part.waiting > 0) & part.accounts.live
            if world.setting.largest_cost is None:
                return goes
            return goes & (world.as_played(part.accounts, action).arm < world.arms)

        _, sums, accounts = counted_while(
            going,
            lambda step, part: self._draw(part, pull, derive(key, step)),
            _ArmPulls(wanted, self.sampler.start(before.score), before._replace(score=None)),
        )
        played = accounts.pulled - before.pulled
        accounts, estimate = world.pay_circuits(accounts._replace(score=sums.score), pull, played)
        total, squares = (
            jnp.where(pull.coherent, 0.0, value)
            for value in world.shown_sums(sums.total, sums.squares, played)
        )
        counts = jax.tree.map(
            lambda counts: jnp.where(pull.coherent.any(), 0, counts.astype(played.dtype)),
            sums.counts,
        )
        scatter = sums.scatter(played.astype(float), pick(world.means, pull.arm))
        if scatter is not None:
            scale = jnp.where(pull.coherent, 0.0, world.scale)
            scatter = scatter * scale[:, None] * scale[None]
        left = world.left(accounts)
        return accounts, Totals(
            played, total[0], total[1:], squares[0], squares[1:], counts, left, estimate, scatter
        )

    def _draw(self, part: _ArmPulls, pull: Pull, key: PRNGKeyArray) -> _ArmPulls:
        """As many of the waiting pulls as cannot overdraw, or else one."""
        waiting, old, accounts = part
        largest, setting = pick(self.sampler.largest, pull.arm)[1:], self.world.setting
        if setting.largest_cost is not None:
            listed = pick(setting.largest_cost, pull.oracle) * self.world.unit[1:]
            largest = jnp.maximum(largest, listed)
        if setting.limits:
            largest = jnp.where(among(setting.limits, AVERAGE), 0.0, largest)
        safe = ratio(accounts.balance.value[1:], largest, jnp.inf).min(initial=jnp.inf)
        pulls = jnp.clip(jnp.floor(safe), 1, waiting.astype(float))
        fresh = old._replace(total=jnp.zeros_like(old.total))
        span = self.world.span(accounts, pull.arm, pulls)
        sums = self.sampler.add(fresh, pull.arm, pulls, key, ~pull.averaged, span)
        values = jnp.where(pull.averaged, pulls * pick(self.world.means, pull.arm), sums.total)
        pulls = pulls.astype(waiting.dtype)
        accounts = self.world.book(accounts, pull, pulls, values)
        last_use = jnp.where(values[1:] > 0, accounts.rounds, accounts.last_use)
        sums = sums._replace(total=old.total + sums.total)
        return _ArmPulls(waiting - pulls, sums, accounts._replace(last_use=last_use))
