"""Checks on the numbers and names from which a problem is built."""

import collections
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from qbwk_jax.base.errors import InputError, concrete, require

Names = Sequence[str] | None
Numbers = ArrayLike | Sequence[Any]


def checked_propensity(propensity: Numbers, rows: int) -> np.ndarray:
    chances = checked_numbers("propensity", propensity, np)
    if chances.shape != (rows,):
        raise InputError(f"propensity has {chances.size} rows, but reward has {rows}.")
    require("propensity", chances, lambda x: (x > 0) & (x <= 1), "above 0 and at most 1")
    return chances


def checked_names(kind: str, names: Names, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{kind}{index}" for index in range(count))
    spelled = tuple(str(name) for name in names)
    if len(spelled) != count:
        raise InputError(f"There are {count} {kind}s, but {len(spelled)} names for them.")
    for name, uses in collections.Counter(spelled).items():
        if uses > 1:
            raise InputError(f"The {kind} name '{name}' is used {uses} times.")
    return spelled


def module_for(*values: Any) -> Any:
    """NumPy, unless a value is traced. JAX would compile and keep each small step of each shape."""
    arrays = (leaf for leaf in jax.tree.leaves(values) if isinstance(leaf, jax.Array))
    return jnp if any(concrete(array) is None for array in arrays) else np


def on_device(array: Any) -> Array:
    with np.errstate(over="ignore"):
        return jnp.asarray(array.astype(jnp.result_type(float)))


def checked_numbers(name: str, value: Numbers, module: Any = jnp) -> Any:
    try:
        return module.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers.") from error


def stacked(reward: Numbers, cost: Numbers, ndim: int, module: Any = jnp) -> Any:
    """The reward and the costs as coordinates along a first axis."""
    rewards = checked_numbers("reward", reward, module)
    costs = checked_numbers("cost", cost, module)
    if rewards.ndim != ndim or rewards.size == 0:
        raise InputError(
            f"reward must be a non-empty array of rank {ndim}, but its shape is {rewards.shape}."
        )
    if costs.size and costs.shape[1:] != rewards.shape:
        raise InputError(
            f"cost must hold one array of reward's shape {rewards.shape} for each resource, "
            f"but its shape is {costs.shape}."
        )
    return module.concatenate(
        [rewards[None], costs.reshape(costs.size // rewards.size, *rewards.shape)]
    )
