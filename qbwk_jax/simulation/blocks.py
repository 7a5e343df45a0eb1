"""In blocks: the policy commits to many pulls, and sees their totals."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax.learners.messages import Aim, AimedAction
from qbwk_jax.numerics.arrays import first, one_hot, pick, ratio, whole_or_negative
from qbwk_jax.numerics.loops import counted_while
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.policies.protocol import Action, Limit, Totals
from qbwk_jax.problems.samplers import Sampler, Sums
from qbwk_jax.simulation.rounds import LoopState, Unpaused, blank, either, recorded
from qbwk_jax.simulation.truth import Accounts, Pull, Truth, round_keys

Count = Int[Array, ""]


class Progress(NamedTuple):
    waiting: Int[Array, " arms"]
    state: Any
    accounts: Accounts
    largest: Any  # For a trace: the action with the most pulls, and its totals.


class _ArmPulls(NamedTuple):
    """One arm's part of a block."""

    waiting: Count
    sums: Sums
    accounts: Accounts


def unpacked(block: Any, limit: Limit) -> tuple[Array, Bool[Array, ""], Callable[[Count], Any]]:
    """A `Block`'s pulls, whether they are possible, and each arm's action."""
    pulls, *runs = (
        jnp.broadcast_to(whole_or_negative(part, limit.pulls.dtype), limit.pulls.shape)
        for part in block[:3]
    )

    def action_of(arm: Count) -> Any:
        action = Action(arm, *(pick(run, arm) for run in runs))
        if (aim := getattr(block, "aim", None)) is None:
            return action
        return AimedAction._make([*action, Aim._make(pick(part, arm) for part in aim)])

    return pulls, (pulls >= 0).all() & (pulls.sum() >= 1) & (pulls.sum() <= limit.rounds), action_of


class Blocks(NamedTuple):
    """Each seed keeps its own clock."""

    policy: Any  # One that offers blocks.
    truth: Truth
    key: PRNGKeyArray
    sampler: Sampler
    batch: Float[Array, ""]

    def going(self, loop: LoopState, stop: Count) -> Bool[Array, ""]:
        return (loop.accounts.rounds < stop) & loop.accounts.live

    def play(self, loop: LoopState, stop: Count, unpaused: Unpaused) -> LoopState:
        return lax.while_loop(
            lambda now: self.going(now, stop) & unpaused(now),
            lambda now: self._play_block(now, stop),
            loop,
        )

    def nothing(self, accounts: Accounts) -> Any:
        """What stands for the last block before the first."""
        action = recorded(Action(jnp.int32(0)), accounts.pulls.dtype)
        context = (jnp.int32(0),) * bool(self.truth.contexts)
        played = jax.eval_shape(
            lambda: self._play(accounts, action, accounts.rounds, self.key, *context)
        )
        return action, blank(played[1]), *context

    def _play_block(self, loop: LoopState, stop: Count) -> LoopState:
        step, state, accounts, _, last = loop
        choosing, key = round_keys(self.key, step)
        limit = self._limit(accounts, stop)
        block, state = self.policy.select_block(state, choosing, limit)
        pulls, legal, action_of = unpacked(block, limit)

        def play_arm(block: Progress) -> Progress:
            arm = first(block.waiting > 0)
            action = action_of(arm)
            accounts, totals = self._play(
                block.accounts, action, pick(block.waiting, arm), derive(key, arm)
            )
            state = self.policy.update_block(block.state, action, totals)
            if (largest := block.largest) is not None:
                own = recorded(action, pulls.dtype), totals
                largest = either(totals.pulls > largest[1].pulls, own, largest)
            waiting = jnp.where(one_hot(arm, pulls.size), 0, block.waiting)
            return Progress(waiting, state, accounts, largest)

        _, state, accounts, last = lax.while_loop(
            lambda block: (block.waiting > 0).any() & block.accounts.live,
            play_arm,
            Progress(pulls, state, accounts._replace(live=legal, broken=~legal), blank(last)),
        )
        return LoopState(step + 1, state, accounts, self.policy.report(state), last)

    def _pulls(self, accounts: Accounts) -> Int[Array, " arms"]:
        """In the shape in which the policy knows them."""
        return accounts.pulls

    def _limit(self, accounts: Accounts, stop: Count) -> Limit:
        """No block can overdraw a budget that is in use, so a run ends in single rounds."""
        truth, rounds, count_type = self.truth, accounts.rounds, accounts.pulls.dtype
        # Without this, a policy that has stopped spending its last unit would go round by round.
        unused = self.batch * (rounds - accounts.last_use).astype(float)
        affordable = jnp.maximum(truth.left(accounts), unused).min(initial=jnp.inf)
        most = jnp.minimum(self.batch * (truth.horizon - rounds).astype(float), affordable)
        growth = (self.batch * self._pulls(accounts).astype(float)).astype(count_type)
        most = jnp.clip(most.astype(count_type), 1, stop - rounds)
        return Limit(most, jnp.maximum(growth, 1), self.batch)

    def _play(
        self,
        accounts: Accounts,
        action: Action,
        wanted: Count,
        key: PRNGKeyArray,
        context: Count | None = None,
    ) -> tuple[Accounts, Totals]:
        truth = self.truth
        before, pull = truth.admit(accounts, action, context)
        wanted = jnp.minimum(wanted, truth.until_a_run_ends(before, pull))
        _, sums, accounts = counted_while(
            lambda _, part: (part.waiting > 0) & part.accounts.live,
            lambda step, part: self._draw(part, pull, derive(key, step)),
            _ArmPulls(wanted, self.sampler.start(before.score), before._replace(score=None)),
        )
        played = accounts.rounds - before.rounds
        accounts, estimate = truth.pay_runs(accounts._replace(score=sums.score), pull, played)
        total, squares = (
            jnp.where(pull.coherent, 0.0, value)
            for value in truth.shown_sums(sums.total, sums.squares, played)
        )
        counts = jax.tree.map(
            lambda counts: jnp.where(pull.coherent.any(), 0, counts.astype(played.dtype)),
            sums.counts,
        )
        scatter = sums.scatter(played.astype(float), pick(truth.means, pull.arm))
        if scatter is not None:
            scale = jnp.where(pull.coherent, 0.0, 1 / truth.unit)
            scatter = scatter * scale[:, None] * scale[None]
        left = truth.left(accounts)
        return accounts, Totals(
            played, total[0], total[1:], squares[0], squares[1:], counts, left, estimate, scatter
        )

    def _draw(self, part: _ArmPulls, pull: Pull, key: PRNGKeyArray) -> _ArmPulls:
        """As many of the waiting pulls as cannot overdraw, or else one."""
        waiting, old, accounts = part
        largest = pick(self.sampler.largest, pull.arm)[1:]
        safe = ratio(accounts.balance.value[1:], largest, jnp.inf).min(initial=jnp.inf)
        pulls = jnp.clip(jnp.floor(safe), 1, waiting.astype(float))
        fresh = old._replace(total=jnp.zeros_like(old.total))
        span = self.truth.span(accounts, pull.arm, pulls)
        sums = self.sampler.add(fresh, pull.arm, pulls, key, ~pull.averaged, span)
        values = jnp.where(pull.averaged, pulls * pick(self.truth.means, pull.arm), sums.total)
        pulls = pulls.astype(waiting.dtype)
        accounts = self.truth.book(accounts, pull, pulls, values)
        last_use = jnp.where(values[1:] > 0, accounts.rounds, accounts.last_use)
        sums = sums._replace(total=old.total + sums.total)
        return _ArmPulls(waiting - pulls, sums, accounts._replace(last_use=last_use))
