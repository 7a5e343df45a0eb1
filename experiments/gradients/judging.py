"""A policy's regrets on problems that no tuning saw, and their tail."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np

import qbwk_jax as qb
from experiments.measures import mean

FRESH_KEY = 31_415
TAIL = ("regret", "median", "99th percentile", "worst")


def fresh_regrets(
    family: Callable[[jax.Array], qb.Problem], policy: qb.Policy, horizon: int, count: int
) -> np.ndarray:
    """One run on each problem. Every policy meets the same problems."""

    @functools.partial(eqx.filter_vmap, in_axes=(None, 0))
    def regret(policy: qb.Policy, keys: jax.Array) -> jax.Array:
        return qb.simulate(family(keys[0]), policy, horizon, keys[1]).regret

    keys = jax.random.split(jax.random.key(FRESH_KEY), (count, 2))
    return np.asarray(eqx.filter_jit(regret)(policy, keys))


def tail(regrets: np.ndarray) -> list[object]:
    levels = np.quantile(regrets, [0.5, 0.99, 1])
    return [mean(regrets), *(f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in levels)]
