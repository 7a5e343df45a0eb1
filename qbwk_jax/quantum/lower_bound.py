"""The least degree of a polynomial that tells a low mean from every high one."""

import bisect
import functools
import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

from qbwk_jax.base.errors import InputError, require

Values = TypeVar("Values", Float[Array, " *shape"], Float[np.ndarray, " *shape"])
Points = Float[np.ndarray, " points"]
MOST_QUERIES = 2000
_NODES_OF_THE_INTEGRAL = 256
_STEPS_BETWEEN_NODES = 32
_SLACK = 1e-3  # By how much of its ceiling the polynomial may leave its band.
_MOST_EXCHANGES = 200


def query_exponent(low: Values, gap: Values) -> Values:
    """K: N queries can lower the chance to mistake a mean of low + gap for `low` to exp(-NK)."""
    turns = (np.arange(_NODES_OF_THE_INTEGRAL) + 0.5) / _NODES_OF_THE_INTEGRAL
    shares = (np.sin(turns * np.pi / 2) ** 2).reshape(-1, *[1] * low.ndim)
    rise = gap[None] * shares  # This substitution takes the integrand's singularities away.
    return np.pi * (rise / ((low[None] + rise) * (1 - low[None] - rise)) ** 0.5).mean(axis=0)


class LeastQueries(int):
    """A number of queries, with the proof that one fewer cannot do."""

    means: Points
    weights: Points
    bound: float


def least_queries(low: float, high: float, failure: float) -> LeastQueries:
    """The fewest queries with which any circuit can tell a low mean from every high one.

    The circuit must accept a coin of the mean `low` with a chance of at least ½, and every coin
    from `high` up with a chance of at most `failure`. After N queries that chance is a polynomial
    of degree N in the mean, so the least N is found by linear programs, in 64 bits on the host.

    Args:
        low: a mean, from 0 up.
        high: a larger one, below 1.
        failure: from 1e-10 to below ½.

    Returns:
        N, as an integer that also holds a certificate from the LP's dual. Every polynomial of a
        lower degree has at `low` the sum of its values at the N `means`, times the `weights`. If
        it keeps to its limits, that sum is at most `bound`, which is below ½.

    Examples:
        >>> least = qb.quantum.least_queries(0.4, 0.5, 1e-4)
        >>> int(least), least.bound < 0.5
        (29, True)
    """
    require("low", low, lambda x: (x >= 0) & (x.ndim == 0), "one number from 0 up")
    rule = "one number above low and below 1"
    require("high", high, lambda x: (x > low) & (x < 1) & (x.ndim == 0), rule)
    rule = "one number from 1e-10 to below 0.5"
    require("failure", failure, lambda x: (x >= 1e-10) & (x < 0.5) & (x.ndim == 0), rule)
    low, high, failure = float(low), float(high), float(failure)
    likeliest = functools.cache(functools.partial(_likeliest, low, high, failure))

    def is_enough(degree: int) -> bool:
        return likeliest(degree).bound >= 0.5

    guess = math.log(0.5 / failure) / float(query_exponent(np.array(low), np.array(high - low)))
    if guess > MOST_QUERIES:
        raise InputError(
            f"These means need about {guess:,.0f} queries, and the exact number is found only up "
            f"to about {MOST_QUERIES:,}."
        )
    # Far above the answer the LP is degenerate, so the bracket grows from below.
    short, step = int(guess), 1 + int(guess) // 64
    while is_enough(short):
        short = max(short - step, 0)
    while not is_enough(short + step):
        short += step
    least = short + bisect.bisect_left(range(short, short + step), True, key=is_enough)
    return likeliest(least - 1)


def _likeliest(low: float, high: float, failure: float, degree: int) -> LeastQueries:
    """The most that a polynomial can be at `low`, by Remez's exchanges on the LP's dual.

    Any degree + 1 means give a bound. The polynomial that attains it is at its ceiling where a
    mean's weight is positive and at 0 elsewhere, and the means move to where it leaves its band.
    """

    def ceiling(means: Points) -> Points:
        return np.where(means >= high, failure, 1.0)

    nodes = _spread(low, high, degree)
    for _ in range(_MOST_EXCHANGES):
        weights = _lagrange(nodes, low)
        values = np.where(weights > 0, ceiling(nodes), 0.0)
        means = _between(np.union1d(nodes, [0, low, high, 1]))
        means = means[means != low]
        height = _interpolated(nodes, values, means) / ceiling(means)
        if (excess := np.maximum(height - 1, -height)).max() <= _SLACK:
            break
        worst = excess.argmax()
        nodes = _moved(nodes, weights > 0, means, height, low)
        nodes = _exchanged(nodes, means[worst], height[worst] > 0, low)
    else:
        raise ArithmeticError(f"The LP of degree {degree} did not converge.")
    found = LeastQueries(degree + 1)
    found.means, found.weights, found.bound = nodes, weights, float(weights @ values)
    return found


def _spread(low: float, high: float, degree: int) -> Points:
    """As the extremes of the best polynomial lie when its degree is large."""
    if degree == 0:
        return np.array([high])
    shares, parts = np.sin(np.linspace(0, np.pi / 2, 16 * degree + 2)) ** 2, []
    for start, end in np.arcsin(np.sqrt([[0, low], [high, 1]])):
        angles = start + (end - start) * shares
        middles = np.sin((angles[1:] + angles[:-1]) / 2) ** 2
        density = np.sqrt(np.abs(middles - low) / np.maximum(np.abs(middles - high), 1e-300))
        parts.append((np.append(0, np.cumsum(density * np.diff(angles))), np.sin(angles) ** 2))
    (below, lower), (above, upper) = parts
    count = min(round(degree * 2 / np.pi * below[-1]), degree)
    left = np.interp(np.linspace(0, below[-1], count, endpoint=False), below, lower)
    right = np.interp(np.linspace(0, above[-1], degree + 1 - count), above, upper)
    return np.concatenate([left, [high], right[1:]])


def _between(ends: Points) -> Points:
    steps = np.arange(_STEPS_BETWEEN_NODES) / _STEPS_BETWEEN_NODES
    return np.unique(np.append(ends[:-1, None] + np.diff(ends)[:, None] * steps, ends[-1]))


def _barycentric(nodes: Points) -> Points:
    """Every polynomial of a degree below len(nodes) - 1 is orthogonal to these."""
    logs = np.log(np.abs(nodes[:, None] - nodes) + np.eye(nodes.size)).sum(axis=1)
    return (-1.0) ** np.arange(nodes.size) * np.exp(logs.min() - logs)


def _lagrange(nodes: Points, mean: float) -> Points:
    place = int(np.searchsorted(nodes, mean))
    terms = _barycentric(np.insert(nodes, place, mean))
    return -np.delete(terms, place) / terms[place]


def _interpolated(nodes: Points, values: Points, means: Points) -> Points:
    terms, found = _barycentric(nodes), np.interp(means, nodes, values)
    for part in np.array_split(np.flatnonzero(~np.isin(means, nodes)), _STEPS_BETWEEN_NODES):
        ratios = terms / (means[part, None] - nodes)
        found[part] = ratios @ values / ratios.sum(axis=1)
    return found


def _moved(nodes: Points, is_top: np.ndarray, means: Points, height: Points, low: float) -> Points:
    """Each node goes to the extreme of the stretch in which the band is left beside it."""
    side = np.where(height >= 1, 1, np.where(height <= 0, -1, 0)) + 3 * (means > low)
    stretch = np.append(0, np.cumsum(side[1:] != side[:-1]))
    own = stretch[np.searchsorted(means, nodes)]
    spans = zip(*(np.searchsorted(stretch, own, end) for end in ("left", "right")), strict=True)
    extremes = [
        start + (height[start:end].argmax() if top else height[start:end].argmin())
        for top, (start, end) in zip(is_top, spans, strict=True)
    ]
    return means[extremes]


def _exchanged(nodes: Points, entering: float, is_top: bool, low: float) -> Points:
    """A pivot of the dual simplex: the first node whose weight falls to 0 makes room."""
    if entering in nodes:
        return nodes
    falling = _lagrange(nodes, entering) / _lagrange(nodes, low) * (1 if is_top else -1)
    return np.sort(np.append(np.delete(nodes, falling.argmax()), entering))
