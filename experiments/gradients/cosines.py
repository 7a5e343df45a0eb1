"""What `rank_parameters` reports, against central differences of the exact simulator."""

from typing import Any

import numpy as np

import qbwk_jax as qb
from experiments.report import Report

NAME = "q-primal-dual"


def finite_difference(problem: qb.Problem, row: Any, horizon: int, seeds: int) -> float:
    """The exact simulator's central difference in one row of `rank_parameters`."""
    step, regrets = 0.05 * row.value if row.kind == "setting" else min(0.005, row.value / 25), []
    for value in (row.value + step, row.value - step):
        means = np.vstack([problem.mean_reward, problem.mean_cost])
        budgets, settings = np.array(problem.budget_per_round), {}
        if row.kind == "setting":
            settings[row.name] = value
        elif row.kind == "budget":
            budgets[problem.resources.index(row.name)] = value
        else:
            coordinate = 0 if row.kind == "reward" else 1 + problem.resources.index(row.name)
            means[coordinate, problem.arms.index(row.arm)] = value
        moved, policy = (
            qb.Problem.bernoulli(means[0], means[1:], budgets),
            qb.policy(NAME, **settings),
        )
        regrets.append(qb.sweep(moved, policy, horizon, seeds, seed=1, chunk_size=64).regret.mean())
    return (regrets[0] - regrets[1]) / (2 * step)


def agreement(name: str, horizon: int, seeds: int) -> list[object]:
    problem = qb.load(name)
    rows = qb.rank_parameters(problem, qb.policy(NAME), horizon, 2 * seeds).parameters
    reported = np.array([row.regret for row in rows])
    exact = np.array([finite_difference(problem, row, horizon, seeds) for row in rows])
    lengths = np.linalg.norm(reported), np.linalg.norm(exact)
    cosine = reported @ exact / np.prod(lengths)
    return [f"`{name}`", len(rows), f"{cosine:.3f}", f"{lengths[0] / lengths[1]:.2f}"]


def run(report: Report) -> None:
    names = report.size(
        ["three-arms", "two-resources", "rare-rewards", "complementary"], ["three-arms"]
    )
    rows = [agreement(name, *report.size((10_000, 4096), (100, 64))) for name in names]
    report.table("cosines", ["problem", "parameters", "cosine", "ratio of lengths"], rows)
