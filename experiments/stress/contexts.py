"""The stress test on generated problems with contexts, some of which are very rare."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

import qbwk_jax as qb
from experiments.catalog import POLICIES
from experiments.report import Report
from experiments.stress import survey
from experiments.stress.checks import Sizes
from experiments.stress.families import BUDGETS, HORIZONS, Case
from qbwk_jax.policies.names import playable

FRESH_SEED = 2031  # Nothing was tuned on these problems. Take a new one after each fix.
CONTEXTS, ARMS, EACH = 5, 3, 6
_ROWS = 40
_RECOMMENDED_SIZES = Sizes(horizon=30_000, seeds=32, long_seeds=64, chunk=16)
# Given the mean rewards and costs, each by context and arm, the budgets and the chances.
Build = Callable[[Generator, np.ndarray, np.ndarray, np.ndarray, np.ndarray], qb.Problem]


def _coins(rng: Generator, reward: np.ndarray, *rest: np.ndarray) -> qb.Problem:
    cost, budget, chances = rest
    return qb.Problem.bernoulli(reward, cost, budget, context_chances=chances)


def _logs(spread: float, loss: float) -> Build:
    def build(rng: Generator, reward: np.ndarray, *rest: np.ndarray) -> qb.Problem:
        cost, budget, chances = rest
        means = np.concatenate([reward[None], cost])[..., None]
        shape = np.exp(spread * rng.normal(size=(*means.shape[:-1], _ROWS)))
        rows = means * shape / shape.mean(axis=-1, keepdims=True)
        rows[0] += loss * (rows[0] - means[0])
        context, arm, _ = np.indices(rows.shape[1:]).reshape(3, -1)
        flat = rows.reshape(len(rows), -1)
        return qb.Problem.log(
            arm, flat[0], flat[1:], budget, context=context, context_chances=chances
        )

    return build


FAMILIES: dict[str, Build] = {
    "coins with contexts": _coins,
    "skewed logs with contexts": _logs(spread=1.2, loss=0),
    "negative rewards with contexts": _logs(spread=0.3, loss=4),
}


def case(seed: int, family: str, number: int) -> Case:
    """Dearer arms earn more, and in each context two arms are from 0.001 to 0.1 apart."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), number])
    budget, horizon = BUDGETS[number % len(BUDGETS)], HORIZONS[number % len(HORIZONS)]
    chances = 10 ** rng.uniform(-4 if number % 2 else -1, 0, CONTEXTS)
    chances /= chances.sum()
    cost = np.sort(rng.uniform(0.1, 0.9, (2, CONTEXTS, ARMS)))
    reward = np.sort(rng.uniform(0.2, 0.9, (CONTEXTS, ARMS)))
    reward[:, -2] = reward[:, -1] - 10 ** rng.uniform(-3, -1, CONTEXTS)
    order = rng.permutation(ARMS)
    rates = {
        "slack": np.full(2, 0.95),
        "binding": rng.uniform(0.7, 1.1, 2) * (cost.mean(axis=2) @ chances),
        "tiny": np.array([10 ** rng.uniform(-3, -1.5), 0.95]),
    }[budget]
    problem = FAMILIES[family](rng, reward[:, order], cost[..., order], rates, chances)
    return Case(family, number, budget, horizon, problem)


def run(report: Report) -> None:
    if report.quick:  # The slow tests run a part of it.
        return
    cases = [case(FRESH_SEED, family, number) for family in FAMILIES for number in range(EACH)]
    names = playable(POLICIES, cases[0].problem)
    survey.survey(report, "stress-contexts", lambda _: cases, names, _RECOMMENDED_SIZES)
