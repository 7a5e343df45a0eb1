"""What a policy knows before the first round. Nothing here holds an arm's probabilities."""

import copy
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qbwk_jax.base import features, limits
from qbwk_jax.base.errors import (
    concrete,
    require_positive,
    whole_number,
)
from qbwk_jax.base.modules import Module
from qbwk_jax.base.settings import x64_enabled
from qbwk_jax.numerics.arrays import as_float, pick
from qbwk_jax.problems.outcomes import Support
from qbwk_jax.problems.pairing import Pairing
from qbwk_jax.problems.sets import Groups, Sets


class Setting(Module):
    """All that a policy knows before the first round.

    Args:
        arms: how many there are.
        horizon: T.
        budget_per_round: for each resource, in units of its largest cost.
        binary: whether rewards and costs are independent coins.
        support: the values of each arm's outcomes, where a problem tabulates them.
        break_even: where rewards can be negative, what a reward of 0 is shown as. A run that has
            ended earns that, so subtract it before weighing a reward against a cost.
        in_blocks: whether the run goes in blocks, and not round by round.
        context_chances: where rounds have contexts, how often each comes.
        available: whether each context offers each arm, or None if all do.
        slots: the most arms that a round plays. With more than one, `sets` has these three.
        groups: as for `Problem.with_sets`.
        combine: likewise.

    Example:
        >>> qb.Setting(arms=3, horizon=1000, budget_per_round=[0.5]).resources
        1
    """

    arms: int = eqx.field(static=True)
    horizon: Int[Array, ""]
    budget_per_round: Float[Array, " resources"]
    binary: bool = eqx.field(static=True)  # Rewards and costs are independent coins.
    support: Support | None  # The values of each arm's outcomes, where they are tabulated.
    break_even: Float[Array, ""] | None
    in_blocks: bool = eqx.field(static=True)
    context_chances: Float[Array, " contexts"] | None
    # With the contexts in a last axis. `support` is then None, since it differs among them.
    supports: Support | None = eqx.field(repr=False)
    available: Bool[Array, "contexts arms"] | None
    own_chance: Float[Array, ""] | None = eqx.field(repr=False)  # In a setting of one context.
    sets: Sets | None = eqx.field(static=True)

    def __init__(
        self,
        arms: int,
        horizon: ArrayLike,
        budget_per_round: Any = (),
        *,
        binary: bool = False,
        support: Support | None = None,
        break_even: ArrayLike | None = None,
        in_blocks: bool = False,
        context_chances: Any = None,
        available: Any = None,
        slots: int | None = None,
        groups: Groups = None,
        combine: str = "sum",
    ) -> None:
        self.arms = whole_number("arms", arms, 1, limits.ARMS)
        pairing = Pairing.of(context_chances, None, available)
        pairing.require_arms(self.arms)
        self.sets = Sets.of(list(map(str, range(self.arms))), slots, groups, combine)
        if self.sets and pairing.axes:
            features.require_together(features.SETS, features.CONTEXTS)
        self.context_chances = pairing.chances
        self.available = jax.tree.map(jnp.asarray, pairing.available)
        self.supports = self.own_chance = None
        self.horizon = checked_horizon(horizon)
        self.budget_per_round = as_float(budget_per_round)
        require_positive("budget_per_round", self.budget_per_round)
        self.binary, self.support, self.in_blocks = binary, support, in_blocks
        self.break_even = None if break_even is None else as_float(break_even)

    @property
    def resources(self) -> int:
        """How many there are, without time."""
        return self.budget_per_round.size

    @property
    def contexts(self) -> int:
        """How many there are, or 0."""
        return 0 if self.context_chances is None else self.context_chances.size

    @property
    def may_pass(self) -> bool:
        """Whether a round may play no arm."""
        return bool(self.contexts or self.sets)

    def in_context(self, context: ArrayLike) -> "Setting":
        """The setting of one context's rounds, for a learner that sees no others.

        Args:
            context: its index.

        Returns:
            A setting without contexts.
        """
        parts = self.supports, self.context_chances
        support, chance = jax.tree.map(lambda part: pick(part, jnp.asarray(context)), parts)
        return self.without_contexts().changed(support=support, own_chance=chance)

    @property
    def within_context(self) -> bool:
        """Whether it is the setting of one context's rounds."""
        return self.own_chance is not None

    def without_contexts(self) -> "Setting":
        """For a policy that does not see them."""
        return self.changed(supports=None, context_chances=None, available=None)

    def changed(self, **fields: Any) -> "Setting":
        new = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(new, name, value)
        return new

    @property
    def count_type(self) -> Any:
        """The integer type that holds any count of rounds."""
        return self.horizon.dtype


def with_losses(means: Float[Array, "coordinates arms"], break_even: Array | None) -> Array:
    """`means`, with each reward measured from what a run that has ended earns."""
    return means if break_even is None else jnp.concatenate([means[:1] - break_even, means[1:]])


def checked_horizon(horizon: ArrayLike) -> Int[Array, ""]:
    """In 32 bits, unless it comes as an array of 64 or needs them."""
    in_64_bits = isinstance(horizon, jax.Array) and horizon.dtype == jnp.int64
    if concrete(horizon) is not None:
        most = limits.HORIZON if x64_enabled() else limits.ROUNDS
        horizon = whole_number("horizon", horizon, 1, most)
        in_64_bits |= horizon > limits.ROUNDS
    return jnp.asarray(horizon).astype(jnp.int64 if in_64_bits else jnp.int32)
