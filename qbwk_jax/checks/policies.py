"""A check that a policy keeps to the protocol."""

import functools
import itertools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.base.modules import overrides
from qbwk_jax.base.settings import x64_enabled, x64_scope
from qbwk_jax.checks.log_probability import check_log_probability
from qbwk_jax.checks.rules import pure_result, rule, traceable
from qbwk_jax.learners.circuits import bare_shots, circuits_of
from qbwk_jax.learners.messages import (
    Action,
    AimedAction,
    AimedBlock,
    Block,
    Feedback,
    Limit,
    Readout,
    Shares,
    Totals,
)
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.precision import widened
from qbwk_jax.policies.door import (
    Blind,
    for_problem,
    informed,
    offers_blocks,
    reports_log_probability,
)
from qbwk_jax.policies.protocol import BasePolicy, ContextualPolicy, Policy
from qbwk_jax.problems.catalog import from_catalog
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.samplers import sampler_of
from qbwk_jax.quantum.estimator import Estimate
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.simulation.engine import simulate
from qbwk_jax.simulation.environment import Environment
from qbwk_jax.simulation.job import batch_of
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.simulation.world import IMPOSSIBLE_ACTION

_BATCH = 0.5  # Large, so that a short trial has long blocks.


def check_policy(
    policy: BasePolicy,
    problems: Sequence[Problem] | None = None,
    *,
    horizon: int = 200,
    progress: Callable[[str, int, int], None] | None = None,
) -> None:
    """Check that a policy keeps to the protocol.

    It must trace, keep its state's shapes and types, be a pure function of its arguments, keep its
    state free of NaN, and take only possible actions. If it offers blocks, so must those. A
    `log_probability` must be that of the choices that `select` makes.

    Args:
        policy: the one to check.
        problems: to try it on; by default coins with two resources, a table and a plain bandit,
            or for a `ContextualPolicy` a table and coins with contexts.
        horizon: of the trial runs.
        progress: called with the trial that starts, the trials done and their total. By default
            each is named on standard error, since compiling it takes seconds.

    Raises:
        InputError: naming the rule that is broken.
    """
    if not isinstance(policy, Policy):
        raise InputError("A policy must be an instance of a subclass of qb.Policy.")
    if problems is None and isinstance(policy, ContextualPolicy):
        coins = Problem.bernoulli(
            [[0.2, 0.7], [0.6, 0.5], [0.1, 0.3]], context_chances=[0.5, 0.3, 0.2]
        )
        problems = [from_catalog("routing"), coins]
    if problems is None:
        problems = [
            from_catalog("complementary"),
            from_catalog("pricing"),
            Problem.bernoulli([0.2, 0.7]),
        ]
    if any(problem.sets for problem in problems):
        raise InputError(
            "check_policy does not cover sets of arms. qb.Environment checks each set."
        )
    if any(problem.phased or problem._kinds for problem in problems):
        raise InputError(
            "check_policy covers neither phases nor limits other than 'stop'. qb.Environment "
            "checks each action on those."
        )
    if hasattr(policy, "select_block") != hasattr(policy, "update_block"):
        raise InputError("A batched form needs both select_block and update_block.")
    batches = [batch_of(policy, horizon)]
    if batches == [None] and offers_blocks(policy):
        batches.append(_BATCH)
    trials, report = list(itertools.product(problems, batches)), progress or _announce
    for done, (problem, batch) in enumerate(trials):
        form = "rounds" if batch is None else "blocks"
        report(f"check_policy: {form} on problem {done // len(batches) + 1}", done, len(trials))
        with traceable("The policy"), x64_scope(x64_enabled() or batch is not None):
            trial = (policy, problem) if batch is None else widened((policy, problem))
            _check_one_decision(_deciding(*trial), trial[1], horizon, batch)
        run = functools.partial(simulate, problem, policy, horizon, batch=batch)
        keys = jax.random.split(jax.random.key(0), 16)
        if (broken := np.isnan(jax.vmap(run)(keys).regret)).any():
            if batch is None:
                _replay(_deciding(policy, problem), problem, horizon, keys[int(broken.argmax())])
            raise InputError(IMPOSSIBLE_ACTION)
        if batch is None and reports_log_probability(policy):
            check_log_probability(policy, problem, horizon)
    report("check_policy: passed", len(trials), len(trials))


def _announce(stage: str, done: int, total: int) -> None:
    print(f"{stage} ({done} of {total} done)", file=sys.stderr, flush=True)


def _deciding(policy: BasePolicy, problem: Problem) -> BasePolicy:
    """The policy whose methods choose. One that is blind to contexts does so as without them."""
    form = for_problem(informed(policy, problem), problem)
    return form.policy if isinstance(form, Blind) else form


def _replay(policy: Any, problem: Problem, horizon: int, key: jax.Array) -> None:
    """Step by step, so that the environment can name the round and the action."""
    blind = bool(problem.contexts) and not isinstance(policy, ContextualPolicy)
    world = Environment(problem, horizon, Blind(policy) if blind else policy)
    select, update = eqx.filter_jit(policy.select), eqx.filter_jit(policy.update)
    state, truth = policy.init(world.setting), world.reset(key)
    for index in range(horizon):
        choosing, drawing = world.keys(key, index)
        context = (truth.context,) * isinstance(policy, ContextualPolicy)
        action, state = select(state, *context, choosing)
        truth, feedback = world.step(truth, action, drawing)
        state = update(state, *context, action, feedback)


def _warn_if_it_reads_empty_intervals(policy: Any, setting: Setting) -> None:
    zeros, one = jnp.zeros(1 + setting.resources), jnp.ones((), setting.count_type)

    def after(reach: float) -> Any:
        action, state = policy.select(policy.init(setting), jax.random.key(0))
        ends = zeros + 0.5, zeros + 0.5 - reach, zeros + 0.5 + reach
        estimate = Estimate(*ends, jnp.full(zeros.size, 99 * one))
        feedback = Feedback(zeros[0], zeros[1:], setting.budget_per_round, estimate)
        return policy.update(state, action._replace(reward_run=99 * one), feedback)

    if not eqx.tree_equal(after(0.5), after(0.1)):
        warnings.warn(
            "The policy reads an estimate's interval, but its Circuits have no `failure`, so every "
            "interval is [0, 1]. Give qb.Circuits the rate at which an interval may miss.",
            InputWarning,
            stacklevel=4,
        )


def _check_one_decision(
    policy: Any, problem: Problem, horizon: int, batch: ArrayLike | None
) -> None:
    rounds = jnp.asarray(horizon, jnp.int32 if batch is None else jnp.int64)
    setting = setting_of(problem, rounds, batch is not None)
    one, zeros = jnp.ones((), setting.count_type), jnp.zeros(1 + setting.resources)
    circuits, none = circuits_of(policy, setting), zeros.astype(one.dtype)
    estimate: Any = circuits and Estimate(zeros, zeros, zeros + 1, none)
    if circuits is not None and bare_shots(circuits):
        estimate = Readout(zeros, none, none)
    shown = setting.budget_per_round * horizon, estimate
    context = (jnp.int32(0),) * isinstance(policy, ContextualPolicy)
    suffix = "" if batch is None else "_block"

    def in_a_round(start: Any, key: jax.Array) -> tuple:
        action, middle = _checked_choice("select", policy.select(start, *context, key), Action)
        with rule("Each part of an Action must be one integer."):
            chex.assert_rank([jnp.asarray(part) for part in action[:3]], 0)
        return (
            action,
            middle,
            policy.update(middle, *context, action, Feedback(zeros[0], zeros[1:], *shown)),
        )

    def in_a_block(start: Any, key: jax.Array) -> tuple:
        limit = Limit(one, jnp.full(setting.arms, one), jnp.asarray(batch))
        block, middle = _checked_choice(
            "select_block", policy.select_block(start, key, limit), Block
        )
        with rule("A Block needs the pulls of each arm, and runs for all arms or for each."):
            chex.assert_shape(block.pulls, (setting.arms,))
            for run in block[1:3]:
                chex.assert_shape(jnp.asarray(run), (setting.arms,) * min(jnp.ndim(run), 1))
        return block, middle, after_a_pull(middle)

    def in_shares(start: Any, key: jax.Array) -> tuple:
        pairs = setting.contexts, setting.arms
        returned = policy.select_block(
            start, key, Limit(one, jnp.full(pairs, one), jnp.asarray(batch))
        )
        if not (
            isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], Shares)
        ):
            raise InputError("select_block must return (qb.Shares, state).")
        with rule("Shares needs one number of rounds, and a share for each context and arm."):
            chex.assert_shape([jnp.asarray(part) for part in returned[0]], [(), pairs])
        return *returned, after_a_pull(returned[1])

    def after_a_pull(middle: Any) -> Any:
        sums = sampler_of(problem.outcomes, False).start(None)
        counts = None if sums.counts is None else sums.counts.astype(one.dtype).at[0].set(1)
        nothing = zeros[0], zeros[1:]
        totals = Totals(one, *nothing, *nothing, counts, *shown, sums.products)
        return policy.update_block(middle, *context, Action(jnp.int32(0), 0 * one, 0 * one), totals)

    def decide(key: jax.Array) -> tuple:
        start = policy.init(setting)
        choice, middle, end = (
            in_a_round if batch is None else in_shares if context else in_a_block
        )(start, key)
        for method, state in ((f"select{suffix}", middle), (f"update{suffix}", end)):
            words = (
                f"{method} must return a state with the structure, shapes and types that init gave."
            )
            with rule(words):
                chex.assert_trees_all_equal_structs(state, start)
                chex.assert_trees_all_equal_shapes_and_dtypes(
                    *jax.tree.map(jnp.asarray, (state, start))
                )
        return choice, end, policy.report(end) | policy.watch(end)

    first = pure_result("The policy", decide, jax.random.key(0))
    if (
        circuits
        and circuits.failure is None
        and not (batch or context)
        and overrides(policy, "update")
    ):
        reward = circuits.reward
        if isinstance(reward, PhaseEstimator) and not overrides(reward, "estimate"):
            _warn_if_it_reads_empty_intervals(policy, setting)
    if any(
        jnp.issubdtype(leaf.dtype, jnp.floating) and jnp.isnan(leaf).any()
        for leaf in jax.tree.leaves(first)
    ):
        raise InputError(
            "The policy's state holds a NaN after a first round with no reward and no cost."
        )


def _checked_choice(method: str, returned: Any, kind: type) -> tuple[Any, Any]:
    kinds = (kind, AimedAction if kind is Action else AimedBlock)
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[0], kinds)):
        raise InputError(f"{method} must return (qb.{kind.__name__}, state).")
    parts = [jnp.asarray(part) for part in returned[0][:3]]  # type: ignore[index]
    words = "an Action must be one integer" if kind is Action else "a Block must hold integers"
    with rule(f"Each part of {words}."):
        chex.assert_type(parts, [jnp.integer] * len(parts))
    return returned
