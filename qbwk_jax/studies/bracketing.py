"""Narrowing the horizon at which a saving turns positive, by running more horizons."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qbwk_jax.studies.statistics import Mean

# Each seed's saving at a horizon, with this many times the usual seeds.
Savings = Callable[[int, int], np.ndarray]
_SURE = 2.6  # Standard errors. A sign is looked at up to three times, at several horizons.
_MORE_SEEDS = (1, 4, 16)
_FINEST_STEP = 1.15
_MOST_REFINEMENTS = 8


class Bracket(NamedTuple):
    """Both ends are horizons that were run: a clear loss or the shortest, and a clear win."""

    low: int
    horizon: float
    high: int | None  # None if not even the longest horizon is a clear win.
    tried: tuple[int, ...]


class _Sign(NamedTuple):
    saving: float
    wins: bool
    loses: bool  # An exact tie is no win, and counts here.


def bracket(horizons: Sequence[int], savings: Savings) -> Bracket:
    """Where the saving turns positive for good, given that it is positive at the last horizon."""
    signs: dict[int, _Sign] = {}

    def run(horizon: int) -> _Sign:
        for factor in _MORE_SEEDS:
            if factor * horizon > 4 * horizons[-1]:  # No horizon costs more than four longest.
                break
            saving, se = map(float, Mean.of(savings(horizon, factor)))
            signs[horizon] = _Sign(saving, saving > _SURE * se, saving <= -_SURE * se)
            if signs[horizon].wins or signs[horizon].loses:
                break
        return signs[horizon]

    for horizon in reversed(horizons):
        if run(horizon).loses:
            break
    for _ in range(_MOST_REFINEMENTS):
        low, high = _ends(signs)
        inside = [h for h in sorted(signs) if low <= h <= (high or horizons[-1])]
        gaps = list(itertools.pairwise(inside))
        # Only the gaps at the two ends can move an end, and a tie at the shortest cannot move.
        movable = gaps[: signs[low].loses] + (gaps[-1:] if high else [])
        left, right = max(movable, key=lambda gap: gap[1] / gap[0], default=(1, 1))
        if right <= _FINEST_STEP * left:
            break
        run(round(math.sqrt(left * right)))
    low, high = _ends(signs)
    return Bracket(low, _last_change_of_sign(signs), high, tuple(sorted(signs)))


def _ends(signs: dict[int, _Sign]) -> tuple[int, int | None]:
    low = max((horizon for horizon, sign in signs.items() if sign.loses), default=min(signs))
    unwon = max((horizon for horizon, sign in signs.items() if not sign.wins), default=0)
    return low, min((horizon for horizon in signs if horizon > unwon), default=None)


def _last_change_of_sign(signs: dict[int, _Sign]) -> float:
    before = max((horizon for horizon, sign in signs.items() if sign.saving <= 0), default=None)
    if before is None or before == max(signs):
        return float(before or min(signs))
    after = min(horizon for horizon in signs if horizon > before)
    along = signs[before].saving / (signs[before].saving - signs[after].saving)
    return before * (after / before) ** along
