"""The protocol that every policy keeps."""

import abc
import inspect
import math
from typing import Any, ClassVar

import jax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbwk_jax.base.errors import InputError, require
from qbwk_jax.base.modules import Module, overrides
from qbwk_jax.learners.messages import Action, Block, Circuits, Feedback, Limit, Setting, Totals
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.quantum.shots import is_plain_shots
from qbwk_jax.quantum.vectors import Coordinatewise, VectorEstimator

__all__ = ["Action", "Block", "Circuits", "Feedback", "Limit", "Policy", "Setting", "Totals"]


class Policy(Module):
    """The base of every policy: pure functions on a state.

    The state is any pytree of arrays whose shapes and types do not change.

    To offer a batched form, also define `select_block(state, key, limit)`, which returns a `Block`
    and the state, and `update_block(state, action, totals)`, which is called for each of the
    block's arms. Blocks may run with 64-bit types, so count in `setting.horizon.dtype`.

    To be learnt by policy gradients, also define `log_probability(state, action)`. It is given
    what `select` returned, and returns the logarithm of the chance of that choice.

    Example:
        >>> class FirstArm(qb.Policy):
        ...     def init(self, setting):
        ...         return ()
        ...
        ...     def select(self, state, key):
        ...         return qb.Action(0), state
        ...
        ...     def update(self, state, action, feedback):
        ...         return state
        >>> qb.sweep(qb.Problem.bernoulli([0.25, 0.75]), FirstArm(), 100, seeds=2).regret.tolist()
        [50.0, 50.0]
    """

    _takes_context: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, setting: Setting) -> Any:
        """Start a run.

        Args:
            setting: all that the policy may know in advance.

        Returns:
            The state before the first round.
        """

    @abc.abstractmethod
    def select(self, state: Any, key: PRNGKeyArray) -> tuple[Action, Any]:
        """Choose this round's action.

        Args:
            state: from `init` or `update`.
            key: the only source of randomness.

        Returns:
            The action, and the state.
        """

    @abc.abstractmethod
    def update(self, state: Any, action: Action, feedback: Feedback) -> Any:
        """Learn from the round.

        Args:
            state: from `select`.
            action: the one that was played.
            feedback: what it showed.

        Returns:
            The state for the next round.
        """

    def circuits(self, setting: Setting) -> Circuits | None:
        """Declare the estimators behind coherent queries.

        Args:
            setting: as for `init`.

        Returns:
            The estimators, or None for a classical policy.
        """
        return None

    def report(self, state: Any) -> dict[str, Array]:
        """Give figures for `Run.info`.

        Args:
            state: after the last round that the run played.

        Returns:
            Arrays by name.
        """
        return {}

    def watch(self, state: Any) -> dict[str, Array]:
        """Give further figures for `Trace.info`. A run without a trace never computes them.

        Args:
            state: at the end of a record.

        Returns:
            Arrays by name. `qb.plot` draws `reward_lower` and `reward_upper`, by arm, and
            `cost_lower` and `cost_upper`, by resource and arm.
        """
        return {}


def circuits_of(source: Policy | Circuits | None, setting: Setting) -> Circuits | None:
    """Those of a policy, or the given ones, checked and in the form that the engine runs."""
    circuits = source.circuits(setting) if isinstance(source, Policy) else source
    if circuits is None:
        return None
    if not isinstance(circuits, Circuits):
        raise InputError(f"circuits must be a qb.Circuits or None, not {circuits!r}.")
    reward, cost, failure = circuits
    if not isinstance(reward, QuantumEstimator):
        raise InputError(
            "Circuits needs a quantum estimator of rewards, such as qb.TaperedQAE(), not "
            f"{reward!r}."
        )
    cost = Coordinatewise(cost) if isinstance(cost, QuantumEstimator) else cost
    if not isinstance(cost, VectorEstimator | None):
        raise InputError(f"Circuits needs a quantum estimator of costs, or None, not {cost!r}.")
    if overrides(cost, "estimate"):
        raise InputError(
            f"A run never calls {type(cost).__name__}.estimate. Override `estimate` in the "
            "estimator of one coordinate, a qb.quantum.QuantumEstimator, and give that."
        )
    circuits = Circuits(
        reward, cost if setting.resources else None, None if failure is None else as_float(failure)
    )
    if bare_shots(circuits) and cost and _differ(reward, cost):
        raise InputError(
            "With Shots and no failure rate, a circuit is one shot, so costs need the same Shots. "
            "For intervals from two different estimators, give Circuits a failure rate."
        )
    return circuits


def _differ(reward: QuantumEstimator, cost: VectorEstimator) -> bool:
    own: Any = jax.tree.structure(reward)
    return own != jax.tree.structure(getattr(cost, "estimator", None))


def bare_shots(circuits: Circuits) -> bool:
    """Whether a circuit is a shot and shows its qubit, and not an estimate."""
    return is_plain_shots(circuits.reward) and circuits.failure is None


def offers_blocks(policy: Policy) -> bool:
    """A subclass that changes `select` or `update` alone has no batched form of its own."""
    methods = ("select", "update")
    return all(_depth(policy, f"{name}_block") <= _depth(policy, name) for name in methods)


def reports_log_probability(policy: Any) -> bool:
    """A method of that name counts only if it goes with `select`, and takes its arguments."""
    if _depth(policy, "log_probability") > _depth(policy, "select"):
        return False
    try:  # An action stands where `select` has its key, after the state and any context.
        arguments = ["policy", "state", *["context"] * policy._takes_context, "action"]
        inspect.signature(type(policy).log_probability).bind(*arguments)
    except TypeError:
        return False
    return True


def _depth(policy: Policy, method: str) -> float:
    classes = enumerate(type(policy).__mro__)
    return next((index for index, kind in classes if method in vars(kind)), math.inf)


def require_batch(batch: ArrayLike) -> None:
    require("batch", batch, lambda x: (x > 0) & (x <= 1) & (x.ndim == 0), "above 0 and at most 1")
