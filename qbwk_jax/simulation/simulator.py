"""What all seeds of a job share, and a run on it that can pause and go on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from qbwk_jax._compiler import any_lane
from qbwk_jax.learners.circuits import circuits_of
from qbwk_jax.numerics.arrays import put
from qbwk_jax.numerics.precision import widened
from qbwk_jax.policies import reports
from qbwk_jax.policies.door import entered, lifetime_of
from qbwk_jax.policies.rule import Rule
from qbwk_jax.problems.relaxation import Relaxation, relax
from qbwk_jax.problems.samplers import BlockDraws, sampler_of
from qbwk_jax.simulation.blocks import Blocks
from qbwk_jax.simulation.delays import Pending, any_key
from qbwk_jax.simulation.job import Job
from qbwk_jax.simulation.regret import Curves, Standing, by_arm, curves, first_stop
from qbwk_jax.simulation.rounds import LoopState, Rounds
from qbwk_jax.simulation.run import Ledger, Run
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.simulation.usage import Usage
from qbwk_jax.simulation.world import World


class RunState(NamedTuple):
    """A run so far."""

    loop: LoopState
    standings: Standing
    passed: Int[Array, ""]  # The number of stops behind it.


class Simulator(NamedTuple):
    rule: Rule
    world: World
    optimum: Relaxation
    stops: Int[Array, " stops"]  # The checkpoints, and then the horizon.
    sampler: BlockDraws | None
    batch: Float[Array, ""] | None
    coupled: bool = False
    keeps_usage: bool = False
    delay: int = 0

    @staticmethod
    def of(job: Job, optimum: Relaxation | None, with_scores: bool = False) -> "Simulator":
        """A job in 64 bits needs those to be enabled, and an optimum that was found in them."""
        count_type, in_blocks = jnp.int64 if job.in_64_bits else jnp.int32, job.batch is not None
        horizon, checkpoints = job.horizon.astype(count_type), job.checkpoints.astype(count_type)
        if job.in_64_bits:
            job = widened(job)
        sampler = sampler_of(job.problem.outcomes, with_scores) if in_blocks else None
        problem, (rule, sees_contexts) = job.problem, entered(job.policy, job.problem)
        setting = setting_of(problem, horizon, in_blocks)
        circuits, lifetime = circuits_of(rule, setting), lifetime_of(job.policy, setting)
        optimum, quantum = optimum or relax(problem), (circuits, job.registers, job.faults)
        return Simulator(
            rule,
            World.of(problem, setting, job.charge, *quantum, sees_contexts, optimum, lifetime),
            optimum,
            jnp.append(jnp.minimum(checkpoints, horizon), horizon),
            sampler,
            job.batch,
            job.coupled,
            job.keeps_usage,
            job.delay,
        )

    def start(self, with_scores: bool = False) -> RunState:
        state, accounts = self.rule.opening_state(self.world.setting), self.world.start(with_scores)
        if self.keeps_usage and accounts.circuits is not None:
            accounts = accounts._replace(usage=Usage.before(accounts.circuits))
        empty = jax.tree.map(
            lambda x: jnp.zeros((*x.shape, self.stops.size), x.dtype),
            jax.eval_shape(Standing.of, accounts, self.optimum),
        )
        loop = LoopState(jnp.int32(0), state, accounts, self.rule.report(state))
        if self.delay:
            seen = self.world.observed(accounts, loop.step, self.world.any_context)
            action = jax.eval_shape(lambda: self.rule.choose_round(state, seen, any_key())[0])
            loop = loop._replace(pending=Pending.start(self.world, accounts, action, self.delay))
        return RunState(loop, empty, first_stop(self.stops))

    def pace(self, key: PRNGKeyArray) -> Rounds | Blocks:
        world = self.world.keyed(key, self.coupled)
        if self.batch is None or self.sampler is None:
            return Rounds(self.rule, world, key)
        return Blocks(self.rule, world, key, self.sampler, self.batch)

    def advance(
        self, run_state: RunState, key: PRNGKeyArray, pause: Array | None = None
    ) -> RunState:
        """Play to the end, or until the run has made `pause` decisions."""
        pace, stops = self.pace(key), self.stops

        def to_next_stop(carry: tuple[RunState, Array]) -> tuple[RunState, Bool[Array, ""]]:
            (loop, standings, passed), _ = carry
            stop = stops[passed]
            loop = pace.play(loop, stop, lambda now: True if pause is None else now.step < pause)
            standing = Standing.of(loop.accounts, self.optimum)
            standings = jax.tree.map(lambda x, value: put(x, passed, value), standings, standing)
            arrived = jnp.array(True) if pause is None else ~any_lane(pace.going(loop, stop))
            return RunState(loop, standings, passed + arrived.astype(jnp.int32)), arrived

        return lax.while_loop(
            lambda carry: carry[1] & (carry[0].passed < stops.size),
            to_next_stop,
            (run_state, jnp.array(True)),
        )[0]

    def ended(self, loop: LoopState) -> Run:
        """The record of a run without checkpoints, which the caller has played to its end."""
        standing = jax.tree.map(lambda x: x[..., None], Standing.of(loop.accounts, self.optimum))
        return self.record(loop, self.curves(RunState(loop, standing, jnp.int32(1))))

    def curves(self, run_state: RunState) -> Curves:
        return curves(self.world.problem, self.optimum, self.stops, run_state.standings)

    def record(self, loop: LoopState, curves: Curves) -> Run:
        step, _, accounts, info, *_ = loop
        regrets, budgets, rounds = curves.regret, curves.budget_left, accounts.rounds
        counts, info = reports.read(info, self.optimum, regrets[-1])
        pulls = by_arm(accounts.pulls, self.optimum)
        classical = 2 * pulls[0].sum(dtype=rounds.dtype) - accounts.coherent.sum(dtype=rounds.dtype)
        return Run(
            regret=regrets[-1],
            reward=accounts.reward,
            pulls=pulls[0],
            rounds=rounds,
            budget_left=budgets[-1],
            regret_curve=regrets[:-1],
            budget_curve=budgets[:-1],
            ledger=Ledger(classical, accounts.coherent[0], accounts.coherent[1], **counts),
            info=info if accounts.usage is None else info | accounts.usage.figures(),
            locked_regret_curve=curves.locked_regret[:-1],
            decisions=rounds if self.batch is None else step.astype(rounds.dtype),
            checkpoints=self.stops[:-1],
            context_pulls=pulls[1],
            passes=pulls[2],
            missed=curves.violation,
        )
