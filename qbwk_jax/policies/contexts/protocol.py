"""The protocol of a policy that sees contexts, and the form in which any other plays with them."""

import abc
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.policies.protocol import Action, Circuits, Feedback, Limit, Policy, Setting, Totals

Context = Int[Array, ""]


class Shares(NamedTuple):
    """A block with contexts. Its rounds arrive by the contexts' chances, and are shared out.

    Attributes:
        rounds: how many, from 1 to `limit.rounds`.
        shares: of each context's rounds, for each arm. What is missing to 1 passes.
    """

    rounds: Int[Array, ""]
    shares: Float[Array, "contexts arms"]


class ContextualPolicy(Policy):
    """The base of a policy that sees each round's context, and may let the round pass.

    It has the methods of `Policy`, with the context's index after the state. `init` finds the
    contexts' chances in its setting. A circuit belongs to a context and an arm, and goes on
    when that context comes again. A `log_probability` takes (state, context, action).

    To offer a batched form, also define `select_block(state, key, limit)`, which returns `Shares`
    and the state, and `update_block(state, context, action, totals)`, which is called for the
    pulls of each pair. `limit.pulls` has a row for each context.

    Example:
        >>> class ByTable(qb.ContextualPolicy):
        ...     def init(self, setting):
        ...         return ()
        ...
        ...     def select(self, state, context, key):
        ...         return qb.Action(context), state
        ...
        ...     def update(self, state, context, action, feedback):
        ...         return state
        >>> problem = qb.Problem.bernoulli([[1, 0], [0, 1]], context_chances=[0.5, 0.5])
        >>> float(qb.simulate(problem, ByTable(), 100, jax.random.key(0)).reward)
        100.0
    """

    _takes_context: ClassVar[bool] = True

    @abc.abstractmethod
    def select(self, state: Any, context: Context, key: PRNGKeyArray) -> tuple[Action, Any]:  # type: ignore[override]
        """Choose this round's action.

        Args:
            state: from `init` or `update`.
            context: this round's.
            key: the only source of randomness.

        Returns:
            The action, and the state. The arm `setting.arms`, one past the last, lets the round
            pass, so that it earns and spends nothing.
        """

    @abc.abstractmethod
    def update(self, state: Any, context: Context, action: Action, feedback: Feedback) -> Any:  # type: ignore[override]
        """Learn from the round, also from one that passed.

        Args:
            state: from `select`.
            context: the round's.
            action: the one that was played.
            feedback: what it showed.

        Returns:
            The state for the next round.
        """

    def query(self, state: Any, context: Context, arm: Int[Array, ""], limit: Limit) -> Action:
        """Choose how to query a pair's pulls in a block. By default they are sampled.

        It is asked again for the pulls that are left when a circuit ends.

        Args:
            state: the current one.
            context: of the pair.
            arm: likewise.
            limit: that of the block.

        Returns:
            An action for that arm.
        """
        return Action(arm)


class Blind(ContextualPolicy):
    """A policy that is not shown the context. Its circuits see an arm over all contexts."""

    policy: Any

    def init(self, setting: Setting) -> Any:
        return self.policy.init(setting)

    def select(self, state: Any, context: Context, key: PRNGKeyArray) -> tuple[Action, Any]:  # type: ignore[override]
        return self.policy.select(state, key)

    def update(self, state: Any, context: Context, action: Action, feedback: Feedback) -> Any:  # type: ignore[override]
        return self.policy.update(state, action, feedback)

    def circuits(self, setting: Setting) -> Circuits | None:
        return self.policy.circuits(setting)

    def report(self, state: Any) -> dict[str, Array]:
        return self.policy.report(state)

    def watch(self, state: Any) -> dict[str, Array]:
        return self.policy.watch(state)


class BlindInBlocks(Blind):
    """Its blocks are those of its policy: pulls of each arm, whatever their contexts."""

    @property
    def batch(self) -> float | None:
        return getattr(self.policy, "batch", None)

    def select_block(self, state: Any, key: PRNGKeyArray, limit: Limit) -> tuple[Any, Any]:
        return self.policy.select_block(state, key, limit)

    def update_block(self, state: Any, context: Context, action: Action, totals: Totals) -> Any:
        return self.policy.update_block(state, action, totals)


def sees_contexts(policy: object) -> bool:
    return isinstance(policy, ContextualPolicy) and not isinstance(policy, Blind)
