"""Families of problems that are hard for a posterior, for a block or for a shot.

All have four arms, and few shapes, so that they share their compilations.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import qbwk_jax as qb

ARMS = 4
BUDGETS = ("slack", "binding", "tiny")
HORIZONS = (10**10, 10**6, 10**12, 10**8)
_LONG_LOG, _SHORT_LOG, _LONG_TABLE, _SHORT_TABLE = 500, 10, 24, 4


class Case(NamedTuple):
    family: str
    number: int
    budget: str
    horizon: int  # For its long runs.
    problem: qb.Problem
    memory: float | None = None  # As a share of the horizon.
    delay: int = 0

    def __str__(self) -> str:
        return f"{self.family} {self.number}"


class _Means(NamedTuple):
    reward: np.ndarray
    cost: np.ndarray  # By resource and arm.
    budget: np.ndarray


def drawn_means(
    rng: Generator,
    budget: str,
    level: float,
    resources: int = 1,
    *,
    room: float = 1,
    tied: bool = False,
) -> _Means:
    """Rewards of at most `level`, which lie within the share `room` of it unless a budget is tiny.

    The gaps are from 1e-4 to 0.1. A binding budget needs the cheapest arm and the dearest.
    """
    gap = min(10 ** rng.uniform(-4, -1), level * room / 8)
    cost = np.sort(rng.uniform(0.1, 0.9, (resources, ARMS)))[:, [-1, 0, *range(1, ARMS - 1)]]
    steps = np.array([0, 0, 1, 2] if budget == "binding" else [0, 1, 2, 3]) * rng.uniform(
        1, 1.3, ARMS
    )
    gaps = gap * (np.array([0, 0, 0 if budget == "binding" else 1, 1]) if tied else steps)
    dearness, rates = cost[0] / cost[0, 0], np.full(resources, 0.95)
    reward = level - gaps
    if budget == "binding":
        reward -= rng.uniform(0.1, 0.5) * level * room * (1 - dearness)
        rates[0] = cost[0, 1] + rng.uniform(0.1, 0.9) * (cost[0, 0] - cost[0, 1])
    elif budget == "tiny":
        reward, rates[0] = reward * dearness, 10 ** rng.uniform(-3.5, -1.5)
    order = rng.permutation(ARMS)
    return _Means(reward[order], cost[:, order], rates)


def _coins(rng: Generator, budget: str, level: float, **options: float) -> qb.Problem:
    means = drawn_means(rng, budget, level, 2, **options)
    return qb.Problem.bernoulli(means.reward) if budget == "slack" else qb.Problem.bernoulli(*means)


def _near_one(rng: Generator, budget: str) -> qb.Problem:
    level = 1.0 if rng.uniform() < 0.3 else 1 - 10 ** rng.uniform(-4, -1.3)
    return _coins(rng, budget, level, room=10 ** rng.uniform(-2, 0))


def _with_means(shape: np.ndarray, chances: np.ndarray, means: np.ndarray) -> np.ndarray:
    return shape * (means / (shape * chances).sum(axis=-1))[..., None]


def _listed(
    rng: Generator,
    means: _Means,
    shape: np.ndarray,
    chances: np.ndarray | None = None,
    *,
    cost_spread: float = 0.5,
    loss: float = 0.0,
) -> qb.Problem:
    """Rewards in proportion to `shape`, and costs that partly follow. A log has no `chances`."""
    size = shape.shape[1]
    weights = np.full_like(shape, 1 / size) if chances is None else chances
    follows = rng.uniform(0, 1, (len(means.cost), 1, 1)) ** 2
    own = np.exp(cost_spread * rng.normal(size=(*means.cost.shape, size)))
    costs = (1 - follows) * own + follows * _with_means(shape, weights, np.ones(ARMS)) ** 0.5
    reward, costs = (
        _with_means(shape, weights, means.reward),
        _with_means(costs, weights, means.cost),
    )
    # The same means, with outcomes that are spread until some are losses.
    reward += loss * (reward - means.reward[:, None])
    if chances is not None:
        return qb.Problem.table(chances, reward, costs, means.budget)
    arm = np.repeat(np.arange(ARMS), size)
    return qb.Problem.log(arm, reward.ravel(), costs.reshape(len(costs), -1), means.budget)


def _table(rng: Generator, budget: str, size: int, loss: float = 0.0) -> qb.Problem:
    shape = rng.uniform(0, 1, (ARMS, size)) * (np.arange(size) > 0 if loss else 1)
    chances = rng.dirichlet(np.full(size, rng.uniform(0.5, 3)), ARMS)
    return _listed(rng, drawn_means(rng, budget, 0.6), shape, chances, loss=loss)


def _log(
    rng: Generator, budget: str, rows: int, resources: int = 1, loss: float = 0.0
) -> qb.Problem:
    shape = rng.beta(*rng.uniform(0.5, 4, (2, ARMS, 1)), (ARMS, rows))
    return _listed(rng, drawn_means(rng, budget, 0.6, resources), shape, loss=loss)


def _skewed(rng: Generator, budget: str) -> qb.Problem:
    shape = np.exp(rng.uniform(0.7, 2) * rng.normal(size=(ARMS, _LONG_LOG)))
    if rng.uniform() < 0.3:  # Mostly high, with rare failures.
        shape = 1 / (1 + shape**2 / 100)
    return _listed(rng, drawn_means(rng, budget, 0.6), shape, cost_spread=rng.uniform(0.5, 1.5))


def _nearly_constant(rng: Generator, budget: str) -> qb.Problem:
    spread = 10 ** rng.uniform(-4, -1.5)
    shape = 1 + spread * rng.normal(size=(ARMS, _LONG_LOG))
    return _listed(rng, drawn_means(rng, budget, 0.6), shape, cost_spread=spread)


def _rare_large(rng: Generator, budget: str) -> qb.Problem:
    """A jackpot carries from a tenth to nine tenths of each arm's mean."""
    size, means = rng.choice([_SHORT_TABLE, _LONG_TABLE, _LONG_LOG]), drawn_means(rng, budget, 0.6)
    shape, rows = rng.uniform(0.5, 1.5, (ARMS, size)), rng.integers(1, 11, (ARMS, 1))
    rarity, carried = rows / _LONG_LOG, rng.uniform(0.1, 0.9, (ARMS, 1))
    jackpots = np.arange(size) < (rows if size == _LONG_LOG else 1)
    shape = np.where(jackpots, carried / (1 - carried) / rarity, shape)
    chances = np.where(jackpots, rarity, (1 - rarity) / (size - 1))
    return _listed(rng, means, shape, None if size == _LONG_LOG else chances)


def _negative(rng: Generator, budget: str) -> qb.Problem:
    loss = 10 ** rng.uniform(0, 1)
    if rng.uniform() < 0.5:
        return _table(rng, budget, _SHORT_TABLE, loss)
    return _log(rng, budget, _LONG_LOG, loss=loss)


FAMILIES: dict[str, Callable[[Generator, str], qb.Problem]] = {
    "coins near 0": lambda rng, budget: _coins(rng, budget, 10 ** rng.uniform(-3, -1.3)),
    "coins near 1": _near_one,
    "tied coins": lambda rng, budget: _coins(rng, budget, rng.uniform(0.1, 0.9), tied=True),
    "other coins": lambda rng, budget: _coins(rng, budget, rng.uniform(0.1, 0.9)),
    "short tables": lambda rng, budget: _table(rng, budget, _SHORT_TABLE),
    "long tables": lambda rng, budget: _table(rng, budget, _LONG_TABLE),
    "short logs": lambda rng, budget: _log(rng, budget, _SHORT_LOG),
    "long logs": lambda rng, budget: _log(rng, budget, _LONG_LOG, resources=2),
    "skewed logs": _skewed,
    "nearly constant logs": _nearly_constant,
    "rare large rewards": _rare_large,
    "negative rewards": _negative,
}


def case(seed: int, family: str, number: int) -> Case:
    """The same problem for the same arguments. Budgets and horizons go round with `number`."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), number])
    budget, horizon = BUDGETS[number % len(BUDGETS)], HORIZONS[number % len(HORIZONS)]
    return Case(family, number, budget, horizon, FAMILIES[family](rng, budget))


def cases(seed: int, each: int) -> Iterator[Case]:
    return (case(seed, family, number) for family in FAMILIES for number in range(each))
