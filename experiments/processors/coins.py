"""Four coins, evenly spaced and in shuffled order, and a regret on them over `thompson`'s."""

import functools
import warnings

import numpy as np

import qbwk_jax as qb
from experiments.measures import Measure, mean, sweep

RANKS = np.array([2, 0, 3, 1])
WORSE = (RANKS > 0).astype(float)  # Turning these up is what misleads most.


def coins(best: float, gap: float) -> qb.Problem:
    return qb.Problem.bernoulli(best - gap * RANKS)


def regrets(
    problem: qb.Problem, policy: qb.Policy, horizon: int, seeds: int, qpu: qb.QPU | None = None
) -> np.ndarray:
    """Tails are expected here, and the tables count them."""
    with warnings.catch_warnings(action="ignore", category=qb.TailWarning):
        return sweep(problem, policy, horizon, seeds, batch=0.05, qpu=qpu).regret.astype(float)


@functools.cache
def classical(best: float, gap: float, horizon: int, seeds: int) -> Measure:
    return mean(regrets(coins(best, gap), qb.policy("thompson"), horizon, seeds))


def learning(bias: float | None = None) -> qb.Policy:
    return qb.policy("q-shots", noise="learn", bias=bias)
