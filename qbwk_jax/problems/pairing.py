"""The contexts of a problem that is being built, and the pairs that they make with its arms."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, require, require_distribution, whole_number
from qbwk_jax.numerics.arrays import as_float


class Pairing(NamedTuple):
    chances: Float[Array, " contexts"] | None = None
    names: Sequence[str] | None = None

    @staticmethod
    def of(chances: Any, names: Sequence[str] | None) -> "Pairing":
        if chances is None:
            if names is not None:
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
        return Pairing(chances, names)

    @property
    def axes(self) -> int:
        return int(self.chances is not None)

    def joined(self, array: Array, axis: int) -> Array:
        """With the contexts at this axis and the arms after it as one axis of pairs."""
        if self.chances is None:
            return array
        if array.shape[axis] != self.chances.size:
            raise InputError(
                f"There are {self.chances.size} context_chances, but reward has "
                f"{array.shape[axis]} contexts. They come before the arms: reward[context][arm]."
            )
        return array.reshape(*array.shape[:axis], -1, *array.shape[axis + 2 :])


def require_few_pairs(contexts: int, arms: int, where: str = "") -> None:
    if contexts > limits.CONTEXTS or contexts * arms > limits.PAIRS:
        raise InputError(
            f"{where}There are {contexts:,} contexts{f' and {arms:,} arms' * (arms > 1)}. The "
            f"limits are {limits.CONTEXTS:,} contexts, and {limits.PAIRS:,} pairs of a context and "
            "an arm. Group the contexts into fewer kinds."
        )
    whole_number("The number of contexts", contexts, 1, limits.CONTEXTS)


def require_every_pair(
    rows: np.ndarray, contexts: Sequence[str], arms: Sequence[str], where: str = ""
) -> None:
    """`rows` counts those of each pair."""
    if (empty := np.flatnonzero(rows == 0)).size:
        context, arm = divmod(int(empty[0]), len(arms))
        more = f", nor have {empty.size - 1:,} other pairs" * (empty.size > 1)
        raise InputError(
            f"{where}The arm '{arms[arm]}' has no rows in the context '{contexts[context]}'{more}. "
            "Every arm needs some in every context: add them, or join that context to another."
        )


def paired_rows(
    arm: np.ndarray,
    context: np.ndarray,
    arms: Sequence[str],
    names: Sequence[str] | None,
    chances: Any,
) -> tuple[np.ndarray, Pairing]:
    """Each row's pair, from the indices of its arm and its context."""
    if context.shape != arm.shape:
        raise InputError(f"context has {context.size} rows, but arm has {arm.size}.")
    require("context", context, lambda x: (x >= 0) & (x % 1 == 0), "an index")
    count = max(int(context.max()) + 1, len(names or ()))
    require_few_pairs(count, len(arms))
    pairs = context.astype(int) * len(arms) + arm
    rows = np.bincount(pairs, minlength=count * len(arms))
    named = names if names and len(names) == count else [f"context{i}" for i in range(count)]
    require_every_pair(rows, named, arms)
    shares = rows.reshape(count, -1).sum(axis=1) / pairs.size
    pairing = Pairing.of(shares if chances is None else chances, names)
    if np.size(pairing.chances) != count:  # type: ignore[arg-type]
        raise InputError(f"There are {count} contexts, and context_chances needs one for each.")
    return pairs, pairing
