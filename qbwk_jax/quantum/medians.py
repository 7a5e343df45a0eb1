"""The median of several circuits, sized by the exact binomial tail."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from qbwk_jax.numerics.loops import repeat
from qbwk_jax.numerics.randomness import derive

MOST_REPEATS = 255
Scalar = Float[Array, ""]
# One circuit: a folded angle, and the derivative in θ of the log-probability of its draw.
Reader = Callable[[PRNGKeyArray], tuple[Scalar, Scalar]]
_LEVEL_STEP, _LEVELS = 0.25, 241  # The table's grid of -ln(failure).


def _log_majority(runs: int, miss: np.ndarray) -> np.ndarray:
    """ln P(most of `runs` miss), if each does with the chance `miss`."""
    missed = np.arange(runs // 2 + 1, runs + 1)[:, None]
    ways = np.log([[float(math.comb(runs, k))] for k in missed[:, 0]])
    return np.logaddexp.reduce(ways + missed * np.log(miss) + (runs - missed) * np.log1p(-miss))


@functools.cache
def _majority_odds(success: float) -> np.ndarray:
    miss = np.array([1 - success])
    return -np.concatenate([_log_majority(runs, miss) for runs in range(1, MOST_REPEATS + 1, 2)])


def repeats_for(failure: Scalar, success: float) -> Int[Array, ""]:
    """The fewest circuits whose median misses at rate `failure`; over `MOST_REPEATS` if none do."""
    odds = jnp.asarray(_majority_odds(success).astype(failure.dtype))
    return 2 * jnp.sum(odds < -jnp.log(failure), dtype=jnp.int32) + 1


@functools.cache
def _log_miss_rates(repeats: tuple[int, ...]) -> np.ndarray:
    """By level and number of circuits. Each is lowered by what interpolation could add to it."""
    levels = _LEVEL_STEP / 2 * np.arange(2 * _LEVELS - 1)
    rates = -np.geomspace(math.log(2), 70, 2000)
    fine = np.stack(
        [np.interp(levels, -_log_majority(runs, np.exp(rates)), rates) for runs in repeats], axis=1
    )
    bulge = np.abs((fine[:-2:2] + fine[2::2]) / 2 - fine[1::2])
    bulge = np.maximum(np.pad(bulge, ((0, 1), (0, 0))), np.pad(bulge, ((1, 0), (0, 0))))
    return fine[::2] - 2 * bulge - 1e-5


def allowed_miss_rates(failure: Scalar, repeats: tuple[int, ...]) -> Float[Array, " repeats"]:
    """How often a circuit may miss, if the median of each number of them may at this rate."""
    table = jnp.asarray(_log_miss_rates(repeats).astype(failure.dtype))
    place = -jnp.log(failure) / _LEVEL_STEP
    row = jnp.clip(place.astype(jnp.int32), 0, _LEVELS - 2)
    return jnp.exp(table[row] + (place - row.astype(float)) * (table[row + 1] - table[row]))


class _Readouts(NamedTuple):
    ordered: Float[Array, " runs"]
    score: Scalar


def median_of_runs(
    read: Reader, repeats: Int[Array, ""], key: PRNGKeyArray
) -> tuple[Scalar, Scalar]:
    """The median of an odd number of readouts, and the sum of their scores."""

    def insert(run: Array, readouts: _Readouts) -> _Readouts:
        readout, score = read(derive(key, run))
        previous = jnp.concatenate([jnp.full(1, -jnp.inf), readouts.ordered[:-1]])
        ordered = jnp.minimum(readouts.ordered, jnp.maximum(previous, readout))
        return _Readouts(ordered, readouts.score + score)

    # Only the lower half can hold the median.
    start = _Readouts(jnp.full(MOST_REPEATS // 2 + 1, jnp.inf), jnp.zeros(()))
    ordered, score = repeat(repeats, insert, start)
    return ordered[repeats // 2], score
