"""The door: a policy of either protocol becomes a rule here, and nothing behind it asks which."""

import inspect
import math
import warnings
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Int, PRNGKeyArray

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.messages import Action, Circuits, Limit, Observed
from qbwk_jax.learners.setting import Setting
from qbwk_jax.policies.built_in import BuiltIn
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.memory import Memory
from qbwk_jax.policies.protocol import BasePolicy, Context, ContextualPolicy, Policy
from qbwk_jax.policies.rule import Backlog, Budget, Observation, Rule
from qbwk_jax.problems.problem import Problem, features_of, shown_contexts

_PLAYING = ("init", "select", "update", "select_block", "update_block")
_MANY_LEVELS = (
    "A built-in policy learns each arm's mean, and that tells the largest reward of a set only if "
    "every reward is 0 or one other value. Give it problem.expanded()."
)


class _Around(BasePolicy):
    policy: Any

    @property
    def batch(self) -> float | None:
        return getattr(self.policy, "batch", None)

    def init(self, setting: Setting) -> Any:
        return self.policy.init(setting)

    def circuits(self, setting: Setting) -> Circuits | None:
        return self.policy.circuits(setting)

    def report(self, state: Any) -> dict[str, Array]:
        return self.policy.report(state)

    def watch(self, state: Any) -> dict[str, Array]:
        return self.policy.watch(state)


class _Adapted(_Around, Rule):
    """A user's policy. The two protocols differ only in whether they are told the context."""

    def opening_state(self, setting: Setting) -> Any:
        return self.policy.init(setting)

    def choose_round(self, state: Any, observation: Observation, key: PRNGKeyArray) -> Any:
        return self.policy.select(state, *told(observation.context), key)

    def choose_block(
        self, state: Any, observation: Observation, key: PRNGKeyArray, limit: Limit
    ) -> Any:
        return self.policy.select_block(state, key, limit)

    def choose_query(self, state: Any, context: Any, arm: Int[Array, ""], limit: Limit) -> Action:
        if not hasattr(self.policy, "query"):
            return Action(arm)
        return self.policy.query(state, *told(context), arm, limit)

    def learn_round(self, state: Any, context: Any, action: Action, feedback: Observed) -> Any:
        return self.policy.update(state, *told(context), action, feedback)

    def learn_block(self, state: Any, context: Any, action: Action, totals: Observed) -> Any:
        return self.policy.update_block(state, *told(context), action, totals)


class Blind(_Around, ContextualPolicy):
    """A policy that is not shown the context. Its circuits see an arm over all contexts."""

    def select(self, state: Any, context: Context, key: PRNGKeyArray) -> tuple[Action, Any]:
        return self.policy.select(state, key)

    def update(self, state: Any, context: Context, action: Action, feedback: Observed) -> Any:
        return self.policy.update(state, action, feedback)

    def select_block(self, state: Any, key: PRNGKeyArray, limit: Limit) -> tuple[Any, Any]:
        return self.policy.select_block(state, key, limit)

    def update_block(self, state: Any, context: Context, action: Action, totals: Observed) -> Any:
        return self.policy.update_block(state, action, totals)


class WithContexts(_Around, ContextualPolicy):
    """A built-in rule for a user's own loop. A round may pass, so its clock moves as it chooses."""

    def init(self, setting: Setting) -> Any:
        state = self.policy.opening_state(setting)
        return state._replace(budget=Budget.start(setting), awaited=Backlog.start(setting))

    def select(self, state: Any, context: Context, key: PRNGKeyArray) -> tuple[Action, Any]:
        action, state = self.policy.choose_round(state, Observation(state.budget, context), key)
        awaited = state.awaited.joined(action.arm < state.setting.arms)
        return action, state._replace(
            budget=state.budget.after(1, state.budget.left), awaited=awaited
        )

    def update(self, state: Any, context: Context, action: Action, feedback: Observed) -> Any:
        state = self.policy.learn_when_due(state, context, action, feedback)
        left = state.awaited.left(state.setting, state.budget, feedback.budget_left)
        return state._replace(budget=state.budget.after(0, left), awaited=state.awaited.answered(1))

    def select_block(self, state: Any, key: PRNGKeyArray, limit: Limit) -> tuple[Any, Any]:
        shares, state = self.policy.choose_block(state, Observation(state.budget), key, limit)
        return shares, state._replace(budget=state.budget.after(shares.rounds, state.budget.left))

    update_block = update

    def query(self, state: Any, context: Context, arm: Int[Array, ""], limit: Limit) -> Action:
        return self.policy.choose_query(state, context, arm, limit)


def for_contexts(policy: BasePolicy, *, blind: bool = False) -> ContextualPolicy:
    """The form in which a policy plays a problem with contexts. A run takes it by itself.

    A built-in policy sees the context. One of your own does not, unless it is a
    `ContextualPolicy`, and neither does a subclass that changes how a built-in one plays.

    Args:
        policy: any.
        blind: hide the context from a built-in policy too, to see what knowing it gains.

    Returns:
        A policy whose methods take the context, as your own loop needs.

    Examples:
        >>> blind = qb.for_contexts(qb.policy("thompson"), blind=True)
    """
    require_policy(policy)
    if isinstance(policy, ContextualPolicy):
        if blind and not isinstance(policy, Blind):
            raise InputError(f"{type(policy).__name__} needs the context, so it cannot be blind.")
        return policy
    if blind or not _plays_as_built(policy):
        return Blind(policy)
    features.require_together(features.CONTEXTS, *features_of_policy(policy))
    return WithContexts(policy)


class Entered(NamedTuple):
    rule: Rule
    sees_contexts: bool


def for_problem(policy: BasePolicy, problem: Problem) -> BasePolicy:
    """`policy`, in the protocol that the problem needs."""
    require_policy(policy)
    if shown_contexts(problem):
        return for_contexts(policy)
    if isinstance(policy, ContextualPolicy):
        name = type(unwrapped(policy)).__name__
        raise InputError(f"This {name} needs a problem with contexts, and this one has none.")
    features.require_together(*features_of(problem), *features_of_policy(policy))
    if isinstance(policy, BuiltIn) and problem.sets and len(problem.sets.levels) > 1:
        raise InputError(_MANY_LEVELS)
    return policy


def entered(policy: BasePolicy, problem: Problem) -> Entered:
    policy = for_problem(informed(policy, problem), problem)
    own, is_blind = unwrapped(policy), isinstance(policy, Blind)
    rule = own if _plays_as_built(own) and not is_blind else _Adapted(own)
    return Entered(rule, bool(shown_contexts(problem)) and not is_blind)


def warn_if_misled(policy: BasePolicy | None, problem: Problem) -> None:
    sets = problem.sets
    if sets and sets.shared_rows and sets.combine == "max" and isinstance(policy, BuiltIn):
        warnings.warn(
            "These arms share their rows, but a built-in policy takes them to be independent. It "
            "can settle on a set whose arms succeed together, and then loses in proportion to T. "
            "On problem.expanded() it learns each set's true reward.",
            InputWarning,
            stacklevel=4,
        )


def require_policy(policy: object) -> None:
    if not isinstance(policy, Policy):
        raise InputError(f"A Policy is needed, such as qb.policy('thompson'), not {policy!r}.")


def unwrapped(policy: BasePolicy | None) -> Any:
    return policy.policy if isinstance(policy, _Around) else policy


def told(context: Context | None) -> tuple[Context, ...]:
    return () if context is None else (context,)


def informed(policy: Any, problem: Problem) -> Any:
    """`policy`. Only a clairvoyant that has no means yet is given this problem's."""
    if not isinstance(own := unwrapped(policy), Clairvoyant) or own.means is not None:
        return policy
    means = Clairvoyant(problem).means
    return eqx.tree_at(lambda x: unwrapped(x).means, policy, means, is_leaf=lambda x: x is None)


def offers_blocks(policy: BasePolicy) -> bool:
    """A subclass that changes `select` or `update` alone has no batched form of its own."""
    own, methods = unwrapped(policy), ("select", "update")
    return all(_depth(own, f"{name}_block") <= _depth(own, name) for name in methods)


def own_batch(policy: BasePolicy) -> float | None:
    """In a policy that knows nothing of blocks, a field of this name means something else."""
    field = vars(type(policy))["__dataclass_fields__"].get("batch")
    ours = field is BuiltIn.__dataclass_fields__["batch"]
    return getattr(policy, "batch", None) if ours or offers_blocks(policy) else None


def reports_log_probability(policy: Any) -> bool:
    """A method of that name counts only if it goes with `select`, and takes its arguments."""
    if _depth(policy, "log_probability") > _depth(policy, "select"):
        return False
    try:  # An action stands where `select` has its key, after the state and any context.
        context = ["context"] * isinstance(policy, ContextualPolicy)
        inspect.signature(type(policy).log_probability).bind("self", "state", *context, "action")
    except TypeError:
        return False
    return True


def _plays_as_built(policy: BasePolicy) -> bool:
    return isinstance(policy, BuiltIn) and not overrides(policy, *_PLAYING)


def features_of_policy(policy: BasePolicy | None) -> list[str]:
    return own._features if isinstance(own := unwrapped(policy), BuiltIn) else []


def memory_of(policy: BasePolicy | None) -> Memory | None:
    return (
        own._memory if isinstance(own := unwrapped(policy), BuiltIn) and own._has_memory else None
    )


def lifetime_of(policy: BasePolicy | None, setting: Setting) -> Int[Array, ""] | None:
    """When a learner starts afresh, the world drops its open circuits and its late feedback."""
    return own._lifetime(setting) if isinstance(own := unwrapped(policy), BuiltIn) else None


def _depth(policy: BasePolicy, method: str) -> float:
    classes = enumerate(type(policy).__mro__)
    return next((index for index, kind in classes if method in vars(kind)), math.inf)
