"""What threshold tests and sets of arms cost in time, each over its plainer form."""

from typing import Any

import jax

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, seconds
from experiments.benchmarks.rounds import hardware, ten_arms
from experiments.report import Report

Sweep = tuple[qb.Problem, str, int]


def _in_sets(problem: qb.Problem, slots: int, combine: str = "sum") -> qb.Problem:
    return problem.with_budget(slots * problem.budget_per_round).with_sets(slots, combine=combine)


def _pairs() -> dict[str, tuple[Sweep, Sweep]]:
    ten, close = ten_arms(), qb.load("close-rewards")
    many, free = qb.random_problem(jax.random.key(0), 200, 3), qb.Problem.bernoulli(ten.mean_reward)

    def policies(problem: qb.Problem, name: str, other: str, horizon: int) -> tuple[Sweep, Sweep]:
        return (problem, name, horizon), (problem, other, horizon)

    def forms(problem: qb.Problem, name: str, horizon: int, *sets: Any) -> tuple[Sweep, Sweep]:
        return (_in_sets(problem, *sets), name, horizon), (problem, name, horizon)

    return {
        "`q-threshold` over `q-shots`, in rounds": policies(ten, "q-threshold", "q-shots", 10**4),
        "the same on `close-rewards`, to T = 1e12": policies(
            close, "q-threshold", "q-shots", 10**12
        ),
        "`kl-ucb` over `ucb`": policies(ten, "kl-ucb", "ucb", 10**4),
        "`ts-ucb` over `thompson`": policies(ten, "ts-ucb", "thompson", 10**4),
        "`thompson`, three slots over one": forms(ten, "thompson", 10**4, 3),
        "the same without resources": forms(free, "thompson", 10**4, 3),
        "the same, where the largest counts": forms(ten, "thompson", 10**4, 3, "max"),
        "`q-shots`, three slots over one": forms(ten, "q-shots", 10**4, 3),
        "`thompson` on 200 arms, ten slots over one": forms(many, "thompson", 200, 10),
    }


def timed(label: str) -> list[float]:
    def taken(problem: qb.Problem, name: str, horizon: int) -> float:
        return seconds(lambda: qb.sweep(problem, qb.policy(name), horizon, 128), repeats=3)

    return [taken(*sweep) for sweep in _pairs()[label]]


def run(report: Report) -> None:
    rows = []
    for label in report.size(_pairs(), []):
        own, other = isolated(timed, label)
        rows.append([label, f"{own:.2f}", f"{other:.2f}", f"{own / other:.1f}×"])
        print(rows[-1], flush=True)
    report.table("pairs", ["128 seeds", "seconds", "over", "ratio"], rows)
    report.text("pairs-hardware", hardware())
