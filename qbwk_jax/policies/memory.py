"""Forgetting: what a rule saw `memory` rounds ago counts for about 1/e.

Samples fade. Bounds that were intersected cannot, and neither can shots: a filter that a change has
moved to the wrong fringe stays there. Such a learner starts afresh from time to time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from qbwk_jax.base.errors import InputError, concrete, require
from qbwk_jax.learners import by_context
from qbwk_jax.learners.abstract import Belief
from qbwk_jax.learners.messages import Limit
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import as_float, either

Scalar = Float[Array, ""]
_STEPS = 32  # In one memory. A factor for each round would be too near 1 for a float32.
_LIFE = 1 / (1 - math.exp(-1))  # In memories. A round that far back is then kept with chance 1/e.


class Recall(NamedTuple):
    era: Int[Array, ""]  # The steps of fading, or the fresh starts, so far.
    pulls: Float[Array, "*contexts arms"] | None  # In blocks: those that still count.

    def after(self, context: Any, arm: Int[Array, ""], pulls: ArrayLike) -> "Recall":
        if self.pulls is None:
            return self
        place = arm if context is None else (context, arm)
        return self._replace(pulls=self.pulls.at[place].add(as_float(pulls)))


class Memory(NamedTuple):
    rounds: Scalar
    learner: Any

    @property
    def fades(self) -> bool:
        return hasattr(self.learner, "faded")

    @property
    def length(self) -> Scalar:
        """Of an era, in rounds."""
        return jnp.maximum(jnp.round(self.rounds * (1 / _STEPS if self.fades else _LIFE)), 1)

    def lifetime(self, setting: Setting) -> Int[Array, ""] | None:
        return None if self.fades else self._era(setting)

    def require_longer_than(self, delay: int) -> None:
        if not self.fades and (life := concrete(self.length)) is not None and life.min() <= delay:
            raise InputError(
                f"This policy starts afresh every {life.min():,.0f} rounds, so feedback that is "
                f"{delay:,} rounds late would never reach it. Give it a far longer memory."
            )

    def start(self, setting: Setting) -> tuple[Belief, Recall]:
        belief, era = by_context.start(self.learner, setting), 0 * setting.horizon
        shape = (setting.contexts,) * bool(setting.contexts) + (setting.arms,)
        recall = Recall(era, jnp.zeros(shape) if setting.in_blocks else None)
        return self.learner.faded(belief, jnp.ones(())) if self.fades else belief, recall

    def aged(
        self, setting: Setting, belief: Belief, recall: Recall, played: Int[Array, ""]
    ) -> tuple[Belief, Recall]:
        era = (played // (length := self._era(setting))).astype(recall.era.dtype)
        if self.fades:
            factor = jnp.exp((recall.era - era).astype(float) * length.astype(float) / self.rounds)
            belief = self.learner.faded(belief, factor)
        else:
            factor = (era == recall.era).astype(float)
            belief = either(era == recall.era, belief, by_context.start(self.learner, setting))
        return belief, Recall(era, None if recall.pulls is None else recall.pulls * factor)

    def within(self, recall: Recall, limit: Limit) -> Limit:
        """A block may add the share ρ to what is remembered, and not to all that was seen."""

        def share(amount: Any, most: Array) -> Array:
            return jnp.clip(limit.batch * amount, 1, most.astype(float)).astype(most.dtype)

        rounds = jnp.minimum(share(self.rounds, limit.rounds), limit.rounds)
        return Limit(rounds, share(recall.pulls, limit.pulls), limit.batch)

    def _era(self, setting: Setting) -> Int[Array, ""]:
        length = jnp.minimum(self.length, 2 * setting.horizon.astype(float))
        return length.astype(setting.count_type)


def checked_memory(memory: ArrayLike | None) -> Scalar | None:
    if memory is None:
        return None
    rule = "a finite number of rounds, and at least 1"
    require("memory", memory, lambda x: (x >= 1) & (x < math.inf) & (x.ndim == 0), rule)
    return as_float(memory)
