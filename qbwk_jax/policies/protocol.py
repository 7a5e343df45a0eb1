"""The protocol that every policy keeps."""

import abc
from typing import Any

from jaxtyping import Array, PRNGKeyArray

from qbwk_jax.base.modules import Module
from qbwk_jax.learners.messages import Action, Circuits, Feedback, Setting

__all__ = ["Action", "Circuits", "Feedback", "Policy", "Setting"]


class Policy(Module):
    """The base of every policy: pure functions on a state.

    The state is any pytree of arrays whose shapes and types do not change.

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
