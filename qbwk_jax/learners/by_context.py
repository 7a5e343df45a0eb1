"""A learner's beliefs about every context, stacked in a last axis. It need not know of contexts.

Without contexts, each function here acts on the one belief as it is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from qbwk_jax._compiler import materialise
from qbwk_jax.base.errors import require_index
from qbwk_jax.learners.abstract import Belief, Learner
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import either, overwrite, pick


class _TheSetting(NamedTuple):
    """Stands where a belief keeps its setting, which would else be copied for each context."""


def _is_setting(node: Any) -> bool:
    return isinstance(node, _TheSetting)


def _is_common(node: Any) -> bool:
    """A part that says so is kept once, and every context reads it and learns into it."""
    return getattr(node, "is_common", False)


def _by_part(own: Callable[..., Any], common: Callable[..., Any], *beliefs: Belief) -> Any:
    def apply(*parts: Any) -> Any:
        if _is_setting(parts[0]):
            return parts[0]
        return jax.tree.map(common, *parts) if _is_common(parts[0]) else own(*parts)

    return jax.tree.map(apply, *beliefs, is_leaf=lambda x: _is_setting(x) or _is_common(x))


def start(learner: Learner, setting: Setting) -> Belief:
    def first(context: Array) -> Belief:
        own = setting.in_context(context)
        return jax.tree.map(
            lambda node: _TheSetting() if node is own else jnp.asarray(node),
            learner.init(own),
            is_leaf=lambda node: node is own,
        )

    if not setting.contexts:
        return learner.init(setting.for_a_learner())
    stacked = jax.vmap(first, out_axes=-1)(jnp.arange(setting.contexts, dtype=jnp.int32))
    return _by_part(lambda part: part, lambda part: part[..., 0], stacked)


def of(beliefs: Belief, setting: Setting, context: Array | None) -> Belief:
    if context is None:
        return beliefs
    require_index("The context", context, setting.contexts)
    own = _by_part(lambda part: materialise(pick(part, context)), lambda part: part, beliefs)
    return _whole(own, setting, context)


def updated(
    beliefs: Belief,
    setting: Setting,
    context: Array | None,
    change: Callable[[Belief], Belief],
    wanted: ArrayLike,
) -> Belief:
    old = of(beliefs, setting, context)
    if context is None:
        return change(old) if wanted is True else either(jnp.asarray(wanted), change(old), old)

    def written(whole: Any, old: Any, new: Any) -> Any:
        return whole if new is old else overwrite(whole, context, jnp.where(wanted, new, old))

    return _by_part(
        written, lambda _, old, new: jnp.where(wanted, new, old), beliefs, old, change(old)
    )


def each(beliefs: Belief, setting: Setting, function: Callable[..., Any], *more: Any) -> Any:
    """`function(belief, context, *more)` for all contexts. They are last in `more` too."""

    def one(own: Any, context: Array, *more: Any) -> Any:
        return function(_whole(own, setting, context), context, *more)

    if not setting.contexts:
        return function(beliefs, None, *more)
    axes = _by_part(lambda _: -1, lambda _: None, beliefs), *[-1] * (1 + len(more))
    return jax.vmap(one, axes, -1)(beliefs, jnp.arange(setting.contexts, dtype=jnp.int32), *more)


def averaged(beliefs: Belief, setting: Setting, function: Callable[[Belief], Any]) -> Any:
    """Over the contexts, by their chances."""
    figures, chances = each(beliefs, setting, lambda own, _: function(own)), setting.context_chances
    if chances is None:
        return figures
    return jax.tree.map(lambda x: (x * jnp.broadcast_to(chances, x.shape)).sum(axis=-1), figures)


def _whole(own: Any, setting: Setting, context: Array) -> Belief:
    inner = setting.in_context(context)
    return jax.tree.map(lambda x: inner if _is_setting(x) else x, own, is_leaf=_is_setting)
