"""Theorem 2 for whole runs: the counted work against T, m and d."""

import numpy as np

import qbwk_jax as qb
from experiments.measures import Measure, mean, slope
from experiments.report import Report

POLICIES = {"simplex": "q-two-phase", "quantum-game": "q-two-phase", "game": "two-phase"}


def padded(arms: int, resources: int) -> qb.Problem:
    """`three-arms`, with copies of its worst arm and with slack resources. Its δ stays."""
    rewards, binding = [0.9, 0.5, *[0.2] * (arms - 2)], [0.8, 0.2, *[0.7] * (arms - 2)]
    costs = [binding, *[[0.1] * arms] * (resources - 1)]
    return qb.Problem.bernoulli(rewards, costs, [0.5] * resources)


def work(solver: str, size: tuple[int, int], horizon: int, batch: float | None) -> list[Measure]:
    """The LPs that a run solved, and all its accesses to their entries."""
    policy = qb.policy(POLICIES[solver], lp=solver, lp_eps=None if solver == "simplex" else 0.05)
    ledger = qb.sweep(padded(*size), policy, horizon, 4, chunk_size=2, batch=batch).ledger
    accesses = ledger.matrix_queries + ledger.qram_writes + ledger.certificate_queries
    return [mean(ledger.lp_solves), mean(accesses)]


def run(report: Report) -> None:
    arms, resources = report.size([3, 6, 12, 24], [3] * 4), report.size([1, 3, 7, 15], [1] * 3)
    rounds = report.size([50_000, 100_000, 200_000, 400_000], [200, 400, 800, 1600])
    blocks = report.size([10**6, 10**8, 10**10, 10**12], [10**3, 2000, 3000, 4000])
    series = {
        "T, in rounds": (rounds, [((3, 1), horizon, None) for horizon in rounds]),
        "T, in blocks": (blocks, [((3, 1), horizon, 0.1) for horizon in blocks]),
        "m": (arms, [((m, 1), blocks[1], 0.1) for m in arms]),
        "d": (np.add(resources, 1), [((3, k), blocks[1], 0.1) for k in resources]),
    }
    rows = []
    for title, (x, cases) in report.size(series, {"T": series["T, in rounds"]}).items():
        # With more resources, one run of a game solver takes minutes to simulate.
        for name in ["simplex"] if report.quick or title == "d" else POLICIES:
            solves, accesses = zip(*(work(name, *case) for case in cases), strict=True)
            ends = f"{accesses[0].value:.1e} to {accesses[-1].value:.1e}"
            span = f"{title}: {x[0]:.3g} to {x[-1]:.3g}"
            rows.append([span, f"`{name}`", slope(x, solves), slope(x, accesses), ends])
    header = ["against", "solver", "slope of LPs solved", "slope of accesses", "accesses"]
    report.table("work", header, rows)
