"""What blocks save over rounds, and a sweep to the longest horizon."""

import jax
import numpy as np

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, peak_gigabytes, seconds
from experiments.measures import Measure, mean
from experiments.report import Report


def _many_contexts() -> qb.Problem:
    means = np.random.default_rng(0).uniform(0.05, 0.95, (3, 200, 4))
    chances = np.full(200, 1 / 200)
    return qb.Problem.bernoulli(means[0], means[1:], [0.45, 0.45], context_chances=chances)


def _skewed_log() -> qb.Problem:
    rows = np.exp(2 * np.random.default_rng(0).normal(size=(2, 4, 5000)))
    means = np.array([[0.6, 0.45, 0.5, 0.4], [0.9, 0.2, 0.6, 0.4]])
    reward, cost = (rows * (means / rows.mean(axis=2))[..., None]).reshape(2, -1)
    return qb.Problem.log(np.repeat(np.arange(4), 5000), reward, [cost], [0.5])


LARGE = {
    "200 arms and 12 resources": lambda: qb.random_problem(jax.random.key(0), 200, 12),
    "200 contexts of 4 arms": _many_contexts,
    "a skewed log of 4 × 5,000 rows": _skewed_log,
}


def on_large(name: str, horizon: int, seeds: int) -> float:
    """The seconds of `thompson`, without compilation."""
    problem, policy = LARGE[name](), qb.policy("thompson", batch=0.05)
    qb.sweep(problem, policy, 10, seeds)
    return seconds(lambda: qb.sweep(problem, policy, horizon, seeds))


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
    rows = [
        [name, f"{isolated(on_large, name, 10**10, 2, cores=2):.1f}"]
        for name in report.size(list(LARGE), [])
    ]
    report.table("large-blocks", ["problem", "seconds"], rows)
