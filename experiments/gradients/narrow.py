"""Slopes at narrow gaps and a long horizon, against central differences of plain sweeps."""

import numpy as np

import qbwk_jax as qb
from experiments.measures import Measure, mean, sweep
from experiments.report import Report

CASES = [  # The policy, the gap, what a failure earns, and the seeds of a central difference.
    ("thompson", 1e-3, 0, 4096),
    ("thompson", 3e-4, -0.5, 16_384),
    ("q-shots", 1e-3, 0, 4096),
]


def coins(chances: np.ndarray, failure: float) -> qb.Problem:
    if not failure:
        return qb.Problem.bernoulli(chances)
    outcomes = [[failure, failure + 1]] * len(chances)
    return qb.Problem.table(np.stack([1 - chances, chances], axis=1), outcomes)


def row(
    name: str, gap: float, failure: float, reference: int, horizon: int, seeds: int
) -> list[object]:
    chances, policy = 0.6 - gap * np.arange(4), qb.policy(name, batch=0.05)
    ranking = qb.rank_parameters(coins(chances, failure), policy, horizon, seeds)
    slopes = {found.arm: Measure(found.regret, found.se) for found in ranking.parameters}

    def difference(move: np.ndarray) -> Measure:
        up, down = (
            sweep(coins(chances + sign * move, failure), policy, horizon, reference, seed=1).regret
            for sign in (1, -1)
        )
        return mean((up - down) / (2 * move.max()))

    pairs = [(slopes[f"arm{i}"], difference(move)) for i, move in enumerate(np.eye(4) * gap / 5)]
    worst = max(abs(a.value - b.value) / np.hypot(a.se, b.se) for a, b in pairs)
    thousands = [Measure(part.value / 1000, part.se / 1000) for part in pairs[0]]
    rewards = f"{failure:g} or {failure + 1:g}"
    print(name, gap, *(f"{a} against {b};" for a, b in pairs), flush=True)
    return [f"`{name}`", f"{gap:g}", rewards, *thousands, f"{worst:.1f}"]


def run(report: Report) -> None:
    if report.quick:  # It is slow to compile, and the tests make the same comparison.
        return
    header = ["policy", "gap", "rewards", "slope in the best mean, in thousands"]
    header += ["central difference", "largest distance of four, in errors"]
    report.table("narrow-gaps", header, [row(*case, 10**8, 4096) for case in CASES])
