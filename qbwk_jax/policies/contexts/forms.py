"""The form in which each policy plays a problem with contexts."""

from qbwk_jax.base.errors import InputError
from qbwk_jax.base.modules import overrides
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.contexts.primal_dual import Weighing
from qbwk_jax.policies.contexts.protocol import Blind, BlindInBlocks, ContextualPolicy
from qbwk_jax.policies.contexts.resolving import Informed, Resolving, Sampling
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.protocol import Policy, offers_blocks
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.policies.ucb import UCB
from qbwk_jax.problems.analysis import require_own_simplex

_FORMS = {Thompson: Sampling, UCB: Resolving, PrimalDual: Weighing, Clairvoyant: Informed}
_RULE = ("init", "select", "update", "select_block", "update_block", "report", "watch", "_plan")


def for_contexts(policy: Policy, *, blind: bool = False) -> ContextualPolicy:
    """The form in which a policy plays a problem with contexts. A run takes it by itself.

    A built-in policy sees the context. One of your own does not, unless it is a
    `ContextualPolicy`, and neither does a subclass that changes how a built-in one plays.

    Args:
        policy: any.
        blind: hide the context from a built-in policy too, to see what knowing it gains.

    Returns:
        A policy whose methods take the context, as your own loop needs.

    Example:
        >>> blind = qb.for_contexts(qb.policy("thompson"), blind=True)
    """
    if isinstance(policy, ContextualPolicy):
        if blind and not isinstance(policy, Blind):
            raise InputError(f"{type(policy).__name__} needs the context, so it cannot be blind.")
        return policy
    if not isinstance(policy, Policy):
        raise InputError(f"A Policy is needed, such as qb.policy('thompson'), not {policy!r}.")
    if not blind and not overrides(policy, *_RULE):
        if isinstance(policy, TwoPhase):
            raise InputError(
                "The two-phase policies do not take contexts: their first phase identifies one "
                "set of optimal arms. Use thompson, q-shots, ucb, q-ucb or a primal-dual policy."
            )
        for kind, form in _FORMS.items():
            if isinstance(policy, kind):
                require_own_simplex(getattr(policy, "solver", None))
                return form(policy)
    return (BlindInBlocks if offers_blocks(policy) else Blind)(policy)
