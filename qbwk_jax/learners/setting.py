"""What a policy knows before the first round. Nothing here holds an arm's probabilities."""

import copy
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from qbwk_jax.base import features
from qbwk_jax.base.errors import (
    InputError,
    concrete,
    require,
    require_unit,
    whole_number,
)
from qbwk_jax.base.limits import ARMS, HORIZON, ROUNDS
from qbwk_jax.base.modules import Module
from qbwk_jax.base.settings import x64_enabled
from qbwk_jax.numerics.arrays import as_float, pick
from qbwk_jax.problems.kinds import (
    AVERAGE,
    FLOOR,
    WITHHOLDING,
    Kinds,
    among,
    checked_kinds,
    features_in,
)
from qbwk_jax.problems.outcomes import Support
from qbwk_jax.problems.pairing import Pairing
from qbwk_jax.problems.sets import Groups, Sets

_ROUNDING = 2.0**-14  # Ten costs of 0.1 must fit a stock of 1.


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
        limits: each resource's kind. The attribute is None if all are `"stop"`. A policy sees a
            floor as an `"average"` of the shortfall from the largest value.
        idle_cost: under an `"average"`, what a round that passes is shown to cost: 1 for such a
            shortfall, and above 0 where costs can be negative.
        largest_cost: under `"sell-out"` or `"refill"`, the most that one pull can take, by
            resource and arm; by default 1.

    Examples:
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
    limits: Kinds = eqx.field(static=True)
    idle_cost: Float[Array, " resources"] | None
    largest_cost: Float[Array, "resources arms"] | None
    per_sale: Float[Array, "coordinates arms"] | None = eqx.field(repr=False)  # Of Poisson sales.
    lifetime: Int[Array, ""] | None = eqx.field(repr=False)  # Of a learner that starts afresh.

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
        limits: Sequence[str] | None = None,
        idle_cost: Any = None,
        largest_cost: Any = None,
    ) -> None:
        self.arms = whole_number("arms", arms, 1, ARMS)
        pairing = Pairing.of(context_chances, None, available)
        pairing.require_arms(self.arms)
        self.sets = Sets.of(list(map(str, range(self.arms))), slots, groups, combine)
        self.context_chances = pairing.chances
        self.available = jax.tree.map(jnp.asarray, pairing.available)
        self.supports = self.own_chance = self.per_sale = self.lifetime = None
        self.horizon = checked_horizon(horizon)
        self.budget_per_round = as_float(budget_per_round)
        self.limits = kinds = checked_kinds(limits, size := self.budget_per_round.size)
        if among(kinds, FLOOR).any():
            raise InputError(
                "In a Setting, a floor of f is the limit 'average' with a budget of 1 - f and an "
                "idle_cost of 1, and each cost is 1 less the service. qb.Environment does that."
            )
        soft, withholds = among(kinds, AVERAGE), among(kinds, *WITHHOLDING)
        rule = "finite and above 0"
        require(
            "budget_per_round",
            self.budget_per_round,
            lambda x: np.isfinite(x) & (soft | (x > 0)),
            rule,
        )
        self.idle_cost = _shares("idle_cost", idle_cost, 0.0, soft, (size,))
        self.largest_cost = _shares("largest_cost", largest_cost, 1.0, withholds, (size, self.arms))
        wanted = [features.SETS] * bool(self.sets) + [features.CONTEXTS] * pairing.axes
        features.require_together(*wanted, *features_in(kinds))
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
        return bool(self.contexts or self.sets or self.limits)

    @property
    def idle(self) -> Float[Array, " coordinates"]:
        """What a round that passes is shown as."""
        costs = jnp.zeros(self.resources) if self.idle_cost is None else self.idle_cost
        return jnp.append(0.0 if self.break_even is None else self.break_even, costs)

    def offered(self, budget_left: Float[Array, " resources"]) -> Bool[Array, " arms"]:
        """Which arms a round may play. One that might overdraw a stock is withheld.

        Args:
            budget_left: as the last feedback gave it.

        Returns:
            For each arm, whether it is offered.
        """
        if self.largest_cost is None:
            return jnp.ones(self.arms, bool)
        fits = as_float(budget_left)[:, None] >= self.largest_cost * (1 - _ROUNDING)
        return (fits | ~among(self.limits, *WITHHOLDING)[:, None]).all(axis=0)

    def for_a_learner(self) -> "Setting":
        """One that starts afresh has a shorter horizon."""
        if self.lifetime is None:
            return self
        return self.changed(horizon=jnp.minimum(self.horizon, self.lifetime), lifetime=None)

    def in_context(self, context: ArrayLike) -> "Setting":
        """The setting of one context's rounds, for a learner that sees no others.

        Args:
            context: its index.

        Returns:
            A setting without contexts.
        """
        parts = self.supports, self.context_chances
        support, chance = jax.tree.map(lambda part: pick(part, jnp.asarray(context)), parts)
        return self.for_a_learner().without_contexts().changed(support=support, own_chance=chance)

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


def _shares(name: str, given: Any, default: float, rows: np.ndarray, shape: tuple[int, ...]) -> Any:
    """They are 0 in all but these `rows`, and None if there is no such row."""
    if not rows.any():
        return None
    values = jnp.full(shape, default) if given is None else as_float(given)
    if values.shape != shape:
        raise InputError(f"{name} needs the shape {shape}, but has {values.shape}.")
    require_unit(name, values)
    return jnp.where(rows.reshape(-1, *[1] * (len(shape) - 1)), values, 0.0)


def with_losses(means: Float[Array, "coordinates arms"], break_even: Array | None) -> Array:
    """`means`, with each reward measured from what a run that has ended earns."""
    return means if break_even is None else jnp.concatenate([means[:1] - break_even, means[1:]])


def checked_horizon(horizon: ArrayLike) -> Int[Array, ""]:
    """In 32 bits, unless it comes as an array of 64 or needs them."""
    in_64_bits = isinstance(horizon, jax.Array) and horizon.dtype == jnp.int64
    if concrete(horizon) is not None:
        most = HORIZON if x64_enabled() else ROUNDS
        horizon = whole_number("horizon", horizon, 1, most)
        in_64_bits |= horizon > ROUNDS
    return jnp.asarray(horizon).astype(jnp.int64 if in_64_bits else jnp.int32)
