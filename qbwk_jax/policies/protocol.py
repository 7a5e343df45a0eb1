"""The protocol that every policy keeps."""

import abc
import math
from typing import Any

from jaxtyping import Array, ArrayLike, PRNGKeyArray

from qbwk_jax.base.errors import require
from qbwk_jax.base.modules import Module
from qbwk_jax.learners.messages import Action, Block, Circuits, Feedback, Limit, Setting, Totals

__all__ = ["Action", "Block", "Circuits", "Feedback", "Limit", "Policy", "Setting", "Totals"]


class Policy(Module):
    """The base of every policy: pure functions on a state.

    The state is any pytree of arrays whose shapes and types do not change.

    To offer a batched form, also define `select_block(state, key, limit)`, which returns a `Block`
    and the state, and `update_block(state, action, totals)`, which is called for each of the
    block's arms. Blocks may run with 64-bit types, so count in `setting.horizon.dtype`.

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


def offers_blocks(policy: Policy) -> bool:
    """A subclass that changes `select` or `update` alone has no batched form of its own."""

    def depth(method: str) -> float:
        classes = enumerate(type(policy).__mro__)
        return next((index for index, kind in classes if method in vars(kind)), math.inf)

    return all(depth(f"{method}_block") <= depth(method) for method in ("select", "update"))


def require_batch(batch: ArrayLike) -> None:
    require("batch", batch, lambda x: (x > 0) & (x <= 1) & (x.ndim == 0), "above 0 and at most 1")
