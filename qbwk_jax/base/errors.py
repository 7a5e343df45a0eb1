"""The one error that bad input raises, and the checks that raise it."""

import difflib
import numbers
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

Tree = TypeVar("Tree")


class InputError(ValueError):
    """Input that the library cannot use. The message names the cause."""


class InputWarning(UserWarning):
    """Input that was read, but may not be what was meant. The message says what was assumed."""


class TailWarning(UserWarning):
    """A few seeds carry a mean regret, so its standard error cannot be trusted."""


def unknown_name(kind: str, name: str, known: Iterable[str], where: str = "") -> InputError:
    """The error for a name that is not among `known`, with the nearest one."""
    names = list(known)
    folded = {choice.casefold(): choice for choice in names}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean '{folded[nearest[0]]}'?" if nearest else ""
    choices = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    place = f"{where}: " if where else ""
    return InputError(f"{place}unknown {kind} '{name}'.{hint} Known: {choices or 'none'}.")


def concrete(value: object) -> np.ndarray | None:
    """The value on the host, or None while it is traced and so cannot be checked."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)


def require(
    name: str, value: ArrayLike, holds: Callable[[np.ndarray], np.ndarray], rule: str
) -> None:
    """Raise unless `holds` is true of every entry. NaN fails any comparison."""
    known = concrete(value)
    if known is None:
        return
    if known.dtype.kind not in "biuf":
        raise InputError(f"{name} must be {rule}, but it is {value!r}.")
    good = np.asarray(holds(known))
    if not good.all():
        index = tuple(int(i) for i in np.argwhere(~good)[0]) if good.ndim else ()
        entry = f"entry {list(index)}" if index else "it"
        raise InputError(f"{name} must be {rule}, but {entry} is {known[index]:.7g}.")


def require_index(name: str, value: ArrayLike, count: int) -> None:
    rule = f"a whole number from 0 to {count - 1}"
    require(name, value, lambda x: (x >= 0) & (x < count) & (x % 1 == 0), rule)


def require_positive(name: str, value: ArrayLike) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x > 0), "finite and above 0")


def require_non_negative(name: str, value: ArrayLike) -> None:
    require(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and at least 0")


def require_unit(name: str, value: ArrayLike) -> None:
    require(name, value, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def require_distribution(name: str, probabilities: ArrayLike) -> None:
    """Each row along the last axis must be a probability distribution."""
    require_non_negative(name, probabilities)
    known = concrete(probabilities)
    if known is not None:
        total = known.sum(axis=-1, dtype=np.float64)
        require(f"The sum of the {name}", total, lambda x: np.abs(x - 1) <= 1e-5, "1")


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """`value` as an int in a range. A whole float such as 1e6 is accepted."""
    number = value.item() if isinstance(value, np.ndarray | jax.Array) and not value.ndim else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or float(number) % 1 != 0:
        raise InputError(f"{name} must be a whole number, but it is {value!r}.")
    whole = int(float(number)) if not isinstance(number, int) else number
    if not least <= whole <= most:
        raise InputError(f"{name} must be from {least:,} to {most:,}, but it is {whole:,}.")
    return whole


def without_derivative(tree: Tree, message: str) -> Tree:
    """`tree`. Differentiating through it raises an `InputError` with this message."""

    @jax.custom_jvp
    def guard(arrays: Tree) -> Tree:
        return arrays

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(message)

    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(guard(arrays), static)
