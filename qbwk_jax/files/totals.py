"""A problem from rows that each hold the totals of many pulls."""

import itertools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cautions import warn
from qbwk_jax.problems.problem import Problem

_MOST_COLUMNS = 12  # A table lists every combination of their values.


class Rows(NamedTuple):
    """Those of a table of totals."""

    pairs: np.ndarray  # The arm or, with contexts, the pair.
    values: np.ndarray  # The reward and each cost.
    trials: np.ndarray
    weights: np.ndarray | float
    averaged: Collection[int]  # The values that are the mean of a row's pulls, and not their total.
    chances: Collection[int]  # Those that are the chance of a 1, if they lie in [0, 1].


def pooled(
    where: str, columns: Sequence[str], rows: Rows, budget: Sequence[float], names: dict[str, Any]
) -> Problem:
    """Each arm's means are its totals over its trials. `names` are keywords of the problem."""
    pairs, values, trials, weights = rows[:4]
    totals, late = values.copy(), trials == 0
    whole = totals % 1 == 0
    for number in rows.averaged:
        totals[number] *= trials
        rounding = trials * _last_digit(values[number]) / 2
        whole[number] = np.abs(totals[number] - np.round(totals[number])) <= rounding
    whole[list(rows.chances)] = True
    pulls = np.bincount(pairs, weights * trials)
    means, arrears = (
        np.stack([np.bincount(pairs, weights * total * kept) for total in totals]) / pulls
        for kept in (True, late)
    )
    averages = totals[:, ~late] / trials[~late] + arrears[:, pairs[~late]]
    counted = ((totals >= 0) & (late | (totals <= trials)) & whole).all(axis=1)
    counted &= (means <= 1 + 1e-9).all(axis=1)

    def split(array: np.ndarray, axis: int) -> np.ndarray:
        shape = *array.shape[:axis], -1, len(names["arms"]), *array.shape[axis + 1 :]
        return array.reshape(shape) if "contexts" in names else array

    if counted.all():
        means = split(np.minimum(means, 1), 1)
        return Problem.bernoulli(means[0], means[1:], budget, **names)
    if len(totals) > _MOST_COLUMNS or 2 ** len(totals) * means.size > limits.TABLE_ENTRIES:
        raise InputError(
            f"{where}: totals that are not counts of successes can have at most "
            f"{_MOST_COLUMNS - 1} resources, and fewer with thousands of arms."
        )
    # Every arm gets the same two values, or those would show a policy the means.
    low = np.where(counted, 0.0, averages.min(axis=1, initial=0.0))[:, None]
    high = np.where(counted, 1.0, averages.max(axis=1, initial=0.0))[:, None]
    chance = np.clip((means - low) / (high - low), 0, 1)
    highs = np.array(list(itertools.product((False, True), repeat=len(totals)))).T[:, None]
    probabilities = np.where(highs, chance[..., None], 1 - chance[..., None]).prod(axis=0)
    outcomes = np.where(highs, high[..., None], low[..., None]).repeat(means.shape[1], axis=1)
    assumed = (
        f"a '{columns[index]}' of {low[index, 0]:g} or {high[index, 0]:.4g}"
        for index in np.flatnonzero(~counted).tolist()
    )
    warn(
        f"{where}: totals do not show the spread of single pulls. Each pull is assumed to have "
        f"{', and '.join(assumed)}, which span the rows' averages, independently and with the "
        "arm's own mean. OPT and the shares do not depend on this assumption, but regret does."
    )
    outcomes = split(outcomes, 1)
    return Problem.table(split(probabilities, 0), outcomes[0], outcomes[1:], budget, **names)


def _last_digit(column: np.ndarray) -> float:
    """The unit to which the column was rounded, as a rate of successes mostly is."""
    return next((10.0**-k for k in range(1, 7) if (np.round(column, k) == column).all()), 1e-6)
