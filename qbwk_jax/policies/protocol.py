"""The two protocols in which a user writes a policy: without contexts, and with them."""

import abc
from typing import Any, cast

from jaxtyping import Array, Int, PRNGKeyArray

from qbwk_jax.base.modules import Module
from qbwk_jax.learners.messages import Action, Circuits, Feedback, Limit
from qbwk_jax.learners.setting import Setting

Context = Int[Array, ""]


class BasePolicy(Module):
    """What the two protocols share."""

    @abc.abstractmethod
    def init(self, setting: Setting) -> Any:
        """Start a run.

        Args:
            setting: all that the policy may know in advance.

        Returns:
            The state before the first round.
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


class Policy(BasePolicy):
    """The base of every policy: pure functions on a state.

    The state is any pytree of arrays whose shapes and types do not change.

    To offer a batched form, also define `select_block(state, key, limit)`, which returns a `Block`
    and the state, and `update_block(state, action, totals)`, which is called for each of the
    block's arms. Blocks may run with 64-bit types, so count in `setting.horizon.dtype`.

    To be learnt by policy gradients, also define `log_probability(state, action)`. It is given
    what `select` returned, and returns the logarithm of the chance of that choice.

    Examples:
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


class ContextualPolicy(BasePolicy):
    """The base of a policy that sees each round's context, and may let the round pass.

    It has the methods of `Policy`, with the context's index after the state. `init` finds the
    contexts' chances in its setting. A circuit belongs to a context and an arm, and goes on
    when that context comes again. A `log_probability` takes (state, context, action).

    To offer a batched form, also define `select_block(state, key, limit)`, which returns `Shares`
    and the state, and `update_block(state, context, action, totals)`, which is called for the
    pulls of each pair. `limit.pulls` has a row for each context.

    Examples:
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

    @abc.abstractmethod
    def select(self, state: Any, context: Context, key: PRNGKeyArray) -> tuple[Action, Any]:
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
    def update(self, state: Any, context: Context, action: Action, feedback: Feedback) -> Any:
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


# It cannot stand in for a `Policy`, but released programs test for either with that name.
abc.ABCMeta.register(Policy, cast(type, ContextualPolicy))
