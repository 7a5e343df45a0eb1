"""The contexts of a problem that is being built, and the pairs that they make with its arms."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from qbwk_jax.base import limits
from qbwk_jax.base.errors import (
    InputError,
    InputWarning,
    concrete,
    require,
    require_distribution,
    whole_number,
)
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.arguments import checked_numbers, module_for


class Pairing(NamedTuple):
    chances: Float[Array, " contexts"] | None = None
    names: Sequence[str] | None = None
    available: Bool[Array, "contexts arms"] | None = None

    @staticmethod
    def of(chances: Any, names: Sequence[str] | None, available: Any = None) -> "Pairing":
        if chances is None:
            if names is not None or available is not None:
                raise InputError("Contexts need context_chances: how often each of them comes.")
            return Pairing()
        try:
            chances = as_float(chances)
        except (TypeError, ValueError) as error:
            raise InputError("context_chances must be a list of numbers.") from error
        if chances.ndim != 1:
            raise InputError("context_chances must be a list with one number for each context.")
        require_few_pairs(chances.size, 1)
        require("context_chances", chances, lambda x: x > 0, "above 0")
        require_distribution("context_chances", chances[None])
        return Pairing(
            chances, names, None if available is None else _mask(available, chances.size)
        )

    @property
    def axes(self) -> int:
        return int(self.chances is not None)

    def joined(self, array: Array, axis: int, absent: float = 0.0) -> Array:
        """With the contexts at this axis and the arms after it as one axis of pairs."""
        if self.chances is None:
            return array
        if array.shape[axis] != self.chances.size:
            raise InputError(
                f"There are {self.chances.size} context_chances, but reward has "
                f"{array.shape[axis]} contexts. They come before the arms: reward[context][arm]."
            )
        if self.available is not None:
            self.require_arms(array.shape[axis + 1])
            mask = self.available.reshape(*self.available.shape, *[1] * (array.ndim - axis - 2))
            array = jnp.where(jnp.broadcast_to(mask, array.shape), array, absent)
        return array.reshape(*array.shape[:axis], -1, *array.shape[axis + 2 :])

    def require_arms(self, arms: int) -> None:
        if self.available is not None and (size := self.available.shape[1]) != arms:
            raise InputError(f"There are {arms} arms, but available has {size} in each context.")


def _mask(available: Any, contexts: int) -> Any:
    """None where every arm is offered everywhere, which then costs nothing."""
    mask = checked_numbers("available", available, module_for(available))
    if mask.ndim != 2 or len(mask) != contexts:
        raise InputError(
            f"available needs a row of arms for each of the {contexts} contexts, but its shape is "
            f"{mask.shape}."
        )
    require("available", mask, lambda x: (x == 0) | (x == 1), "True or False")
    require(
        "The number of contexts that offer each arm", mask.sum(axis=0), lambda x: x > 0, "above 0"
    )
    known = concrete(mask)
    return None if known is not None and known.all() else mask > 0


def require_few_pairs(contexts: int, arms: int, where: str = "") -> None:
    if contexts > limits.CONTEXTS or contexts * arms > limits.PAIRS:
        raise InputError(
            f"{where}There are {contexts:,} contexts{f' and {arms:,} arms' * (arms > 1)}. The "
            f"limits are {limits.CONTEXTS:,} contexts, and {limits.PAIRS:,} pairs of a context and "
            "an arm. Group the contexts into fewer kinds."
        )
    whole_number("The number of contexts", contexts, 1, limits.CONTEXTS)


def offered(
    rows: np.ndarray, contexts: Sequence[str], arms: Sequence[str], where: str = ""
) -> np.ndarray:
    """By context and arm, from the `rows` of each pair, with a note on those that have none."""
    if (empty := np.flatnonzero(rows == 0)).size:
        context, arm = divmod(int(empty[0]), len(arms))
        more = f" The same holds for {empty.size - 1:,} other pairs." * (empty.size > 1)
        warnings.warn(
            f"{where}The arm '{arms[arm]}' does not appear in the context '{contexts[context]}', "
            f"so it is not offered there.{more}",
            InputWarning,
            stacklevel=4,
        )
    return rows.reshape(len(contexts), len(arms)) > 0
