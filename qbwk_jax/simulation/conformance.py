"""A check that a policy keeps to the protocol, for its author to run."""

import contextlib
from collections.abc import Iterator, Sequence

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.policies.protocol import Action, Feedback, Policy
from qbwk_jax.problems.catalog import from_catalog
from qbwk_jax.problems.problem import Problem
from qbwk_jax.quantum.estimator import Estimate
from qbwk_jax.simulation.engine import simulate
from qbwk_jax.simulation.environment import IMPOSSIBLE_ACTION, setting_of
from qbwk_jax.simulation.job import informed


def check_policy(
    policy: Policy, problems: Sequence[Problem] | None = None, *, horizon: int = 200
) -> None:
    """Check that a policy keeps to the protocol.

    It must trace, keep its state's shapes and types, be a pure function of its arguments, keep its
    state free of NaN, and take only possible actions.

    Args:
        policy: the one to check.
        problems: to try it on; by default coins with two resources, a table and a plain bandit.
        horizon: of the trial runs.

    Raises:
        InputError: naming the rule that is broken.
    """
    if not isinstance(policy, Policy):
        raise InputError("A policy must be an instance of a subclass of qb.Policy.")
    if problems is None:
        problems = [
            from_catalog("complementary"),
            from_catalog("pricing"),
            Problem.bernoulli([0.2, 0.7]),
        ]
    for problem in problems:
        try:
            _check_one_round(informed(policy, problem), problem, horizon)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "The policy branches in Python on a traced value. Use jnp.where or lax.cond."
            ) from error
        keys = jax.random.split(jax.random.key(0), 16)
        runs = jax.vmap(lambda key, problem=problem: simulate(problem, policy, horizon, key))(keys)
        if np.isnan(runs.regret).any():
            raise InputError(IMPOSSIBLE_ACTION)


def _check_one_round(policy: Policy, problem: Problem, horizon: int) -> None:
    setting = setting_of(problem, jnp.int32(horizon))

    def one_round(key: jax.Array) -> tuple:
        start = policy.init(setting)
        selected = policy.select(start, key)
        if not (
            isinstance(selected, tuple) and len(selected) == 2 and isinstance(selected[0], Action)
        ):
            raise InputError("select must return (qb.Action, state).")
        action, middle = selected
        with _rule("Each part of an Action must be one integer."):
            parts = [jnp.asarray(part) for part in action]
            chex.assert_rank(parts, 0)
            chex.assert_type(parts, [jnp.integer] * len(parts))
        zeros = jnp.zeros(1 + setting.resources)
        estimate = Estimate(zeros, zeros, zeros + 1, zeros.astype(jnp.int32))
        left = setting.budget_per_round * horizon
        end = policy.update(
            middle,
            action,
            Feedback(zeros[0], zeros[1:], left, estimate if policy.circuits(setting) else None),
        )
        for method, state in (("select", middle), ("update", end)):
            rule = (
                f"{method} must return a state with the structure, shapes and types that init gave."
            )
            with _rule(rule):
                chex.assert_trees_all_equal_structs(state, start)
                chex.assert_trees_all_equal_shapes_and_dtypes(
                    *jax.tree.map(jnp.asarray, (state, start))
                )
        return action, end, policy.report(end)

    # Two traces, so that randomness or mutation on the Python side shows.
    first, second = (jax.jit(lambda key: one_round(key))(jax.random.key(0)) for _ in range(2))  # noqa: PLW0108
    if any(
        jnp.issubdtype(leaf.dtype, jnp.floating) and jnp.isnan(leaf).any()
        for leaf in jax.tree.leaves(first)
    ):
        raise InputError(
            "The policy's state holds a NaN after a first round with no reward and no cost."
        )
    if not eqx.tree_equal(first, second):
        raise InputError(
            "The policy is not pure: the same state and key gave two answers. Draw from `key` "
            "alone."
        )


@contextlib.contextmanager
def _rule(words: str) -> Iterator[None]:
    try:
        yield
    except AssertionError as error:
        raise InputError(f"{words} {str(error).partition('failed: ')[2]}") from None
