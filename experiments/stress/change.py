"""The stress test on generated problems with phases, delays, other limits and Poisson sales."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator

import qbwk_jax as qb
from experiments.report import Report
from experiments.stress import families, survey
from experiments.stress.checks import RECOMMENDED, Sizes
from experiments.stress.families import ARMS, BUDGETS, HORIZONS, Case

FRESH_SEED = 2051  # Nothing was tuned on these problems. Take a new one after each fix.
EACH, PHASES = 6, 3
POLICIES = *RECOMMENDED, "ucb", "q-ucb"
_RECOMMENDED_SIZES = Sizes(horizon=30_000, seeds=32, long_seeds=64, chunk=16)


def _coins(rng: Generator, budget: str) -> qb.Problem:
    return qb.Problem.bernoulli(*families.drawn_means(rng, budget, rng.uniform(0.2, 0.9), 2))


def _phases(rng: Generator, budget: str) -> dict[str, Any]:
    phases, shares = [_coins(rng, budget) for _ in range(PHASES)], rng.dirichlet(np.full(PHASES, 3))
    return {"problem": qb.Problem.phases(phases, shares), "memory": 10 ** rng.uniform(-1.5, -0.5)}


def _selling_out(rng: Generator, budget: str) -> dict[str, Any]:
    """Two products, each with its own stock."""
    reward, cost, rates = families.drawn_means(rng, budget, rng.uniform(0.2, 0.9), 2)
    cost = cost * (rng.permutation(ARMS) % 2 == np.arange(2)[:, None])
    return {"problem": qb.Problem.bernoulli(reward, cost, [rates[0] / 2, 0.2], limits="sell-out")}


def _returns(rng: Generator, budget: str) -> dict[str, Any]:
    """A skewed log of what is spent less what it brings in, which may average 0 at most."""
    reward, cost, rates = families.drawn_means(rng, budget, rng.uniform(0.2, 0.9))
    means, shape = np.vstack([reward, cost]), np.exp(0.7 * rng.normal(size=(2, ARMS, 40)))
    rows = (means[..., None] * shape / shape.mean(axis=-1, keepdims=True)).reshape(2, -1)
    arm = np.repeat(np.arange(ARMS), 40)
    return {"problem": qb.Problem.log(arm, rows[0], rows[1:] - rates, [0], limits="average")}


def _service(rng: Generator, budget: str) -> dict[str, Any]:
    """Cheap arms serve best. The floor is up to 0.95 of the way to the most that can be met."""
    reward, cost, rates = families.drawn_means(rng, budget, rng.uniform(0.2, 0.9))
    means = reward, np.vstack([cost, 1 - cost])
    most = qb.analyze(qb.Problem.bernoulli(1 - cost[0], cost, rates)).opt_per_round
    floor = float(most) * rng.uniform(0.5, 0.95)
    return {"problem": qb.Problem.bernoulli(*means, [*rates, floor], limits=["stop", "floor"])}


def _sales(rng: Generator, budget: str) -> dict[str, Any]:
    reward, sales, rates = families.drawn_means(rng, budget, 0.6)
    size = 10 ** rng.uniform(-0.5, 0.8)
    given = size * sales[0], reward / sales[0], np.ones((1, ARMS)), size * rates
    return {"problem": qb.Problem.poisson(*given, most_sales=31)}


FAMILIES: dict[str, Callable[[Generator, str], dict[str, Any]]] = {
    "phases, with a memory": _phases,
    "late feedback": lambda rng, budget: {"problem": _coins(rng, budget), "delay": 200},
    "stocks that sell out": _selling_out,
    "budgets that refill": lambda rng, own: {"problem": _coins(rng, own).with_limits("refill")},
    "averages of signed costs": _returns,
    "floors": _service,
    "Poisson sales": _sales,
}


def case(seed: int, family: str, number: int) -> Case:
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), number])
    budget, horizon = BUDGETS[number % len(BUDGETS)], HORIZONS[number % len(HORIZONS)]
    return Case(family, number, budget, horizon, **FAMILIES[family](rng, budget))


def run(report: Report) -> None:
    if report.quick:  # The slow tests run a part of it.
        return
    cases = [case(FRESH_SEED, family, number) for family in FAMILIES for number in range(EACH)]
    survey.survey(report, "stress-change", lambda _: cases, POLICIES, _RECOMMENDED_SIZES)
