"""What blocks save over rounds, and a sweep to the longest horizon."""

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, peak_gigabytes, seconds
from experiments.measures import Measure, mean
from experiments.report import Report


def timed(
    name: str, horizon: int, seeds: int, batch: float | None
) -> tuple[Measure, float, float, float]:
    """The regret, the seconds without and with compilation, and the peak memory."""
    problem, policy, kept = qb.load("close-rewards"), qb.policy(name, batch=batch), []
    compiling = seconds(lambda: qb.sweep(problem, policy, 10, seeds))
    running = seconds(lambda: kept.append(qb.sweep(problem, policy, horizon, seeds)))
    return mean(kept[0].regret), running, running + compiling, peak_gigabytes()


def run(report: Report) -> None:
    horizon, rows = report.size(10**6, 1000), []
    for name in report.size(["primal-dual", "q-primal-dual", "thompson"], ["primal-dual"]):
        rounds, blocks = (isolated(timed, name, horizon, 512, b, cores=2) for b in (None, 0.05))
        faster = f"{rounds[1] / blocks[1]:,.0f}×"
        rows.append([f"`{name}`", rounds[0], blocks[0], blocks[0].over(rounds[0]), faster])
    report.table("blocks", ["policy", "regret in rounds", "in blocks", "ratio", "faster by"], rows)
    rows = []
    for name in report.size(["thompson", "q-thompson", "q-shots"], []):
        short, long = (isolated(timed, name, 10**p, 1024, 0.05, cores=2) for p in (6, 12))
        times = [f"{value:.1f}" for value in long[1:3]]
        rows.append([f"`{name}`", *times, f"{long[3]:.2f}", f"{long[3] / short[3]:.2f}"])
    header = ["policy", "seconds", "with compilation", "GB", "over that at T = 1e6"]
    report.table("longest", header, rows)
