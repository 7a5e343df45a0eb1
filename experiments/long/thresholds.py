"""`q-threshold` against `q-shots`, on problems that it was not tuned on."""

from collections.abc import Iterable

import numpy as np

import qbwk_jax as qb
from experiments.measures import mean, sweep
from experiments.report import Report
from experiments.stress import families
from experiments.stress.checks import RUNAWAY, broken_rules

NAMES = "q-threshold", "q-shots"
_SEED = 3704  # Nothing was tuned on these problems. Take a new one after each fix.


def close_coins(number: int) -> qb.Problem:
    """Eight arms on a slack budget, whose neighbours lie 0.001 to 0.02 apart."""
    rng = np.random.default_rng([_SEED, number])
    steps = 10 ** rng.uniform(-3, -2) * rng.uniform(1, 2, 8) * (np.arange(8) > 0)
    rewards = rng.permutation(rng.uniform(0.25, 0.85) - np.cumsum(steps))
    return qb.Problem.bernoulli(rewards, [np.full(8, 0.2)], [0.8])


def regrets(problem: qb.Problem, horizon: int, seeds: int, **options: float) -> np.ndarray:
    """By policy and seed, in units of the range of the rewards."""
    scale, found = problem.outcomes.largest()[0] - min(problem.outcomes.least_reward(), 0), []
    for name in NAMES:
        runs = sweep(problem, qb.policy(name, batch=0.05, **options), horizon, seeds, seed=_SEED)
        if broken := broken_rules(problem, horizon, runs):
            raise RuntimeError(f"{name} broke these rules: {broken}.")
        found.append(np.asarray(runs.regret, np.float64) / float(scale))
    return np.stack(found)


def row(label: str, trials: Iterable[np.ndarray]) -> list[object]:
    by_problem = np.stack(list(trials))
    medians = np.maximum(np.median(by_problem, axis=2, keepdims=True), 1)
    runaways = (by_problem > RUNAWAY * medians).sum(axis=(0, 2))
    ratios = [mean(own).over(mean(other)) for own, other in by_problem if other.mean() > 1]
    ratio = mean(by_problem[:, 0].sum(axis=0)).over(mean(by_problem[:, 1].sum(axis=0)))
    return [label, ratio, max(ratios, default=""), "{} and {}".format(*runaways)]


def run(report: Report) -> None:
    close, seeds = qb.load("close-rewards"), report.size(1024, 64)
    header = ["`q-threshold` over `q-shots`", "on the worst problem", "runaways of each"]
    rows = [
        row(f"`close-rewards`, T = 1e{power}", [regrets(close, 10**power, seeds)])
        for power in report.size([5, 8, 10, 12], [3])
    ]
    if not report.quick:
        for noise in (1e-6, 1e-5, 1e-4):
            label = f"the same, under a known noise of {noise:g}"
            rows.append(row(label, [regrets(close, 10**12, 256, noise=noise)]))
        for power in (5, 12):
            trials = (regrets(close_coins(number), 10**power, 256) for number in range(12))
            rows.append(row(f"12 generated sets of close coins, T = 1e{power}", trials))
    report.table("thresholds", ["problem", *header], rows)

    rows = []
    for family in report.size(families.FAMILIES, []):
        cases = (families.case(_SEED, family, number) for number in range(12))
        long = (case for case in cases if case.horizon > 10**6)
        rows.append(row(family, (regrets(case.problem, case.horizon, 128) for case in long)))
    report.table("thresholds-stress", ["family", *header], rows)
