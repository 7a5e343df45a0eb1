"""A learner's beliefs about every context. It needs to know nothing of contexts itself."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from qbwk_jax._compiler import materialise
from qbwk_jax.base.errors import require_index
from qbwk_jax.learners.abstract import Belief, Learner
from qbwk_jax.learners.messages import Setting
from qbwk_jax.numerics.arrays import overwrite, pick


class _TheSetting(NamedTuple):
    """Stands where a belief keeps its setting, which would else be copied for each context."""


def _is_setting(node: Any) -> bool:
    return isinstance(node, _TheSetting)


class Beliefs(NamedTuple):
    setting: Setting
    stacked: Any  # With the contexts in the last axis.

    @staticmethod
    def start(learner: Learner, setting: Setting) -> "Beliefs":
        def of(context: Int[Array, ""]) -> Belief:
            own = setting.in_context(context)
            return jax.tree.map(
                lambda node: _TheSetting() if node is own else jnp.asarray(node),
                learner.init(own),
                is_leaf=lambda node: node is own,
            )

        contexts = jnp.arange(setting.contexts, dtype=jnp.int32)
        return Beliefs(setting, jax.vmap(of, out_axes=-1)(contexts))

    def of(self, context: Int[Array, ""]) -> Belief:
        require_index("The context", context, self.setting.contexts)
        return self._whole(
            jax.tree.map(lambda part: materialise(pick(part, context)), self.stacked), context
        )

    def updated(
        self, context: Int[Array, ""], change: Callable[[Belief], Belief], wanted: Bool[Array, ""]
    ) -> "Beliefs":
        old = self.of(context)

        def written(whole: Any, old: Any, new: Any) -> Any:
            return (
                whole
                if _is_setting(whole) or new is old
                else overwrite(whole, context, jnp.where(wanted, new, old))
            )

        stacked = jax.tree.map(written, self.stacked, old, change(old), is_leaf=_is_setting)
        return Beliefs(self.setting, stacked)

    def each(self, function: Callable[..., Any], *more: Any) -> Any:
        """`function(belief, context, *more)` for all contexts. They are last in `more` too."""

        def of(own: Any, context: Int[Array, ""], *more: Any) -> Any:
            return function(self._whole(own, context), context, *more)

        contexts = jnp.arange(self.setting.contexts, dtype=jnp.int32)
        return jax.vmap(of, in_axes=-1, out_axes=-1)(self.stacked, contexts, *more)

    def _whole(self, own: Any, context: Int[Array, ""]) -> Belief:
        setting = self.setting.in_context(context)
        return jax.tree.map(lambda x: setting if _is_setting(x) else x, own, is_leaf=_is_setting)
