"""The arguments of `Problem.log`, checked and sorted into pairs of a context and an arm."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, require, whole_number
from qbwk_jax.problems.arguments import (
    Names,
    Numbers,
    checked_names,
    checked_numbers,
    checked_propensity,
    stacked,
)
from qbwk_jax.problems.pairing import Pairing, offered, require_few_pairs
from qbwk_jax.problems.weighting import inverse_weights


def log_rows(
    arm: Numbers,
    reward: Numbers,
    cost: Numbers,
    arms: Names,
    propensity: Numbers | None,
    context: Numbers | None,
    of_contexts: tuple[Names, Any, Any],
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Pairing]:
    """Each row's outcome, pair and weight. `of_contexts` are their names, chances and mask."""
    rows, index = stacked(reward, cost, ndim=1, module=np).T, checked_numbers("arm", arm, np)
    if index.shape != rows.shape[:1]:
        raise InputError(f"arm has {index.size} rows, but reward has {len(rows)}.")
    whole_number("The number of rows", len(rows), 1, limits.LOG_ROWS)
    rule = f"an index below {limits.ARMS:,}"
    require("arm", index, lambda x: (x >= 0) & (x < limits.ARMS) & (x % 1 == 0), rule)
    index, width = index.astype(int), max(int(index.max()) + 1, len(arms or ()))
    if context is None and any(part is not None for part in of_contexts):
        raise InputError("A log with contexts needs `context`: the index of each row's.")
    pairing, weights = Pairing(), None
    if context is not None:
        places, named = checked_numbers("context", context, np), checked_names("arm", arms, width)
        index, pairing = _paired_rows(index, places, named, *of_contexts)
    if propensity is not None:
        weights = inverse_weights(checked_propensity(propensity, len(rows)), index)
    if pairing.available is not None:  # One row of zeros stands for each pair that is not offered.
        kept, added = np.ravel(pairing.available)[index], np.flatnonzero(~pairing.available)
        rows, index = np.pad(rows[kept], ((0, added.size), (0, 0))), np.r_[index[kept], added]
        weights = None if weights is None else np.r_[weights[kept], np.ones(added.size)]
    contexts = 1 if pairing.chances is None else pairing.chances.size
    counts = np.bincount(index, minlength=width * contexts)
    require("The number of rows of each arm", counts, lambda x: x > 0, "at least 1")
    return rows, index, weights, pairing


def _paired_rows(
    arm: np.ndarray,
    context: np.ndarray,
    arms: Sequence[str],
    names: Sequence[str] | None,
    chances: Any,
    available: Any,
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
    if available is None:
        available = offered(rows, named, arms)
    shares = rows.reshape(count, -1).sum(axis=1) / pairs.size
    pairing = Pairing.of(shares if chances is None else chances, names, available)
    pairing.require_arms(len(arms))
    if np.size(pairing.chances) != count:  # type: ignore[arg-type]
        raise InputError(f"There are {count} contexts, and context_chances needs one for each.")
    return pairs, pairing
