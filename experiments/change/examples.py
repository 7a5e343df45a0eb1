"""The problems for which other code has found the optimum, and Thompson's regret."""

from typing import Any

import numpy as np

import qbwk_jax as qb

PRICES, DEMAND = np.array([29.9, 34.9, 39.9, 44.9]), [0.8, 0.6, 0.3, 0.1]
REWARD, SERVICE = [0.9, 0.6, 0.3], [0.4, 0.7, 0.95]


def pricing(demand: list[float] = DEMAND, **options: Any) -> qb.Problem:
    chances, sold = np.stack([1 - np.array(demand), demand], axis=1), np.tile([0.0, 1.0], (4, 1))
    return qb.Problem.table(chances, PRICES[:, None] * sold, sold[None], [0.25], **options)


COINS = qb.Problem.bernoulli([0.7, 0.5, 0.3])
REVERSED = qb.Problem.phases([COINS, qb.Problem.bernoulli([0.3, 0.5, 0.7])], shares=[0.5, 0.5])
SHIFT = qb.Problem.phases([pricing(), pricing([0.9, 0.8, 0.7, 0.5])])
FLOOR = qb.Problem.bernoulli(REWARD, [SERVICE], [0.75], limits=["floor"])
FLOOR_AND_STOP = qb.Problem.bernoulli(
    REWARD, [SERVICE, [0.8, 0.5, 0.2]], [0.75, 0.35], limits=["floor", "stop"]
)
RETURNS = qb.Problem.bernoulli([0.8, 0.1, 0], [[0.6, -0.7, -0.9]], [0], limits=["average"])
SALES = qb.Problem.poisson(DEMAND, PRICES, [[1, 1, 1, 1]], [0.25])
# The first arm's stock lasts for a fifth of the rounds, and the second takes from the other.
PRODUCTS = qb.Problem.bernoulli([0.9, 0.4], [[1, 0], [0, 0.5]], [0.2, 0.45], limits="sell-out")
