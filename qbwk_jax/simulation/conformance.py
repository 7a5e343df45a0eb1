"""A check that a policy keeps to the protocol, for its author to run."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.policies.protocol import Action, Feedback, Policy
from qbwk_jax.problems.catalog import from_catalog
from qbwk_jax.problems.problem import Problem
from qbwk_jax.quantum.estimator import Estimate
from qbwk_jax.simulation.engine import informed, simulate
from qbwk_jax.simulation.environment import setting_of


def check_policy(
    policy: Policy, problems: Sequence[Problem] | None = None, *, horizon: int = 200
) -> None:
    """Raise `InputError`, naming the rule, if `policy` breaks the protocol.

    It must trace, keep its state's shapes and types, be a pure function of its arguments, keep its
    state free of NaN, and take only possible actions. By default it is tried on coins with two
    resources, on a table, and on a plain bandit.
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


IMPOSSIBLE_ACTION = (
    "The policy took an impossible action: an arm outside 0 … arms - 1, a negative run, or a "
    "coherent query to an oracle that its `circuits` do not cover."
)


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
        if any(
            jnp.ndim(part) or not jnp.issubdtype(jnp.result_type(part), jnp.integer)
            for part in action
        ):
            raise InputError("Each part of an Action must be one integer.")
        zeros = jnp.zeros(1 + setting.resources)
        estimate = Estimate(zeros, zeros, zeros + 1, zeros.astype(jnp.int32))
        left = setting.budget_per_round * horizon
        end = policy.update(
            middle,
            action,
            Feedback(zeros[0], zeros[1:], left, estimate if policy.circuits(setting) else None),
        )
        for method, state in (("select", middle), ("update", end)):
            if _signature(state) != _signature(start):
                raise InputError(
                    f"{method} must return a state with the structure, shapes and types that init "
                    "gave."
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


def _signature(state: object) -> tuple:
    leaves, structure = jax.tree.flatten(state)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
