"""The outcomes of every set of arms, as those of one ordinary arm."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.outcomes import Outcomes
from qbwk_jax.problems.sets import Sets
from qbwk_jax.problems.table import Mixed, Table

Law = tuple[np.ndarray, np.ndarray]  # The chances, and a row of values for each.
_MOST_PAIRS = 10**7  # Of two laws' outcomes, before equal ones are merged.


def expansion(sets: Sets, outcomes: Any, may_lose: bool) -> tuple[list[tuple[int, ...]], Outcomes]:
    """Where rewards can be losses, the empty set is among them."""
    _require(sets.count, limits.ARMS, "sets")
    chosen = [*[()] * may_lose, *sets]
    if sets.shared_rows:
        rows = np.asarray(outcomes.rows, float).reshape(sets.arms, outcomes.longest, -1)
        _require(len(chosen) * outcomes.longest, limits.LOG_ROWS, "rows")
        parts = [_combined(sets, rows[list(arms)]) for arms in chosen]
        arm = np.repeat(np.arange(len(parts)), outcomes.longest)
        return chosen, Log.of(np.concatenate(parts), arm, None)
    size = len(outcomes.means())
    single = [_merged(*_law(outcomes, arm)) for arm in range(sets.arms)]
    laws: dict[tuple[int, ...], Law] = {(): (np.ones(1), np.zeros((1, size)))}
    most = 1
    for arms in sets:
        laws[arms] = _joint(sets, laws[arms[:-1]], single[arms[-1]])
        most = max(most, laws[arms][0].size)
        _require(most, limits.OUTCOMES, "outcomes for one set")
        _require(most * len(chosen) * size, limits.TABLE_ENTRIES, "numbers")
    table = np.zeros((1 + size, most, len(chosen)))
    for index, (chances, values) in enumerate(laws[arms] for arms in chosen):
        table[:, : chances.size, index] = np.vstack([chances, values.T])
    counts = jnp.array([laws[arms][0].size for arms in chosen], jnp.int32)
    return chosen, Table(as_float(table[0]), as_float(table[1:]), counts)


def _law(outcomes: Any, arm: int) -> Law:
    if isinstance(outcomes, Mixed):
        if outcomes.tabulated[arm]:
            return _law(outcomes.table, arm)
        chances, values = _law(outcomes.coins, arm)
        return chances, values * np.array(outcomes.tossed)[None]  # Or a small range would widen.
    if isinstance(outcomes, Bernoulli):
        means = np.asarray(outcomes.mean, float)[:, arm]
        _require(2**means.size, limits.OUTCOMES, "outcomes for one arm")
        values = np.array(list(itertools.product((0.0, 1.0), repeat=means.size)))
        return np.where(values > 0, means, 1 - means).prod(axis=1), values
    chances, values = (np.asarray(part, float) for part in outcomes.marginals(jnp.int32(arm)))
    count = int(outcomes.counts[arm])
    return chances[0, :count], values.T[:count]


def _combined(sets: Sets, values: np.ndarray) -> np.ndarray:
    """Over the first axis. The reward is the first entry of the last."""
    total = values.sum(axis=0)
    if sets.combine == "max":
        total[..., 0] = values[..., 0].max(axis=0, initial=0)
    return total


def _joint(sets: Sets, one: Law, other: Law) -> Law:
    _require(one[0].size * other[0].size, _MOST_PAIRS, "pairs of outcomes for one set")
    pairs = np.stack(np.broadcast_arrays(one[1][:, None], other[1][None]))
    chances = np.outer(one[0], other[0]).ravel()
    return _merged(chances, _combined(sets, pairs).reshape(chances.size, -1))


def _merged(chances: np.ndarray, values: np.ndarray) -> Law:
    distinct, index = np.unique(values.astype(jnp.result_type(float)), axis=0, return_inverse=True)
    return np.bincount(index.ravel(), chances), distinct.astype(float)


def _require(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The expanded problem would have {count:,} {what}, and the limit is {most:,}. Play "
            "the sets as they are, or take fewer slots or arms."
        )
