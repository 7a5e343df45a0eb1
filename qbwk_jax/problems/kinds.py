"""The kinds of limit that a resource can have, and the numbers that each allows."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputError, InputWarning, concrete, require, unknown_name
from qbwk_jax.problems.arguments import checked_numbers

STOP, SELL_OUT, REFILL, AVERAGE, FLOOR = KINDS = "stop", "sell-out", "refill", "average", "floor"
WITHHOLDING = SELL_OUT, REFILL  # An arm that might overdraw one of these is not offered.
SOFT = AVERAGE, FLOOR  # A run may miss one of these, and goes on.
Kinds = tuple[str, ...] | None  # None if every limit stops the run.
NO_REFUNDS = (
    "A cost cannot be negative where the run ends, or arms are withheld, when a budget is spent. "
    "For a cost that can be, give its resource the limit 'average'"
)


def checked_kinds(limits: Sequence[str] | str | None, resources: int) -> Kinds:
    if limits is None:
        return None
    if not isinstance(limits, str | Sequence | np.ndarray):
        raise InputError(f"limits must be a list with one kind for each resource, not {limits!r}.")
    kinds = (limits,) * resources if isinstance(limits, str) else tuple(map(str, limits))
    for kind in (limits,) if isinstance(limits, str) else kinds:
        if kind not in KINDS:
            raise unknown_name("kind of limit", kind, KINDS)
    if len(kinds) != resources:
        raise InputError(f"There are {resources} rows of costs, but {len(kinds)} limits.")
    return None if set(kinds) <= {STOP} else kinds


def kinds_by_name(
    given: Mapping[str, str], resources: Sequence[str], others: Sequence[str] | None = None
) -> list[str]:
    for name, kind in given.items():
        if name not in resources:
            raise unknown_name("resource", name, resources, "limits")
        if kind not in KINDS:
            raise unknown_name("kind of limit", kind, KINDS)
    usual = others or [STOP] * len(resources)
    return [given.get(name, own) for name, own in zip(resources, usual, strict=True)]


def among(kinds: Kinds, *wanted: str) -> np.ndarray:
    """By resource. Without kinds it is one value for all."""
    return np.isin(STOP if kinds is None else kinds, wanted)


def features_in(kinds: Kinds) -> list[str]:
    return [features.LIMITS] * bool(kinds) + [features.REFILL] * bool(among(kinds, REFILL).any())


def checked_budget(
    budget_per_round: Any, resources: int, kinds: Kinds = None
) -> Float[Array, " resources"]:
    budget = jnp.atleast_1d(checked_numbers("budget_per_round", budget_per_round))
    if budget.shape != (resources,):
        raise InputError(f"There are {resources} rows of costs, but {budget.size} budgets.")
    soft = among(kinds, *SOFT)
    require("budget_per_round", budget, lambda x: soft | (x > 0), "above 0")
    bounded = "finite, or infinite for an 'average'"
    endless = ~among(kinds, FLOOR)
    require("A limit", budget, lambda x: np.isfinite(x) | (endless & (x > 0)), bounded)
    return budget


def require_outcomes(values: Any, kinds: Kinds = None) -> None:
    """The reward is in the first row, and each cost in one of its own."""
    require("reward", values[0], np.isfinite, "finite")
    if (costs := concrete(values[1:])) is not None:
        if (hard := costs[~np.broadcast_to(among(kinds, *SOFT), len(costs))]).min(initial=0) < 0:
            raise InputError(f"cost must be at least 0, but one is {hard.min():g}. {NO_REFUNDS}.")
        require("cost", costs, np.isfinite, "finite and at least 0" if kinds is None else "finite")


def warn_if_violable(kinds: Kinds, shown: str) -> None:
    if among(kinds, *SOFT).any():
        warnings.warn(
            f"{shown} counts regret alone, and a policy can lower that by missing an average or a "
            "floor. Look at `violation` too, as compare and qbwk run show it.",
            InputWarning,
            stacklevel=3,
        )
