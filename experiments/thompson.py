"""The quantum Thompson policies against the classical one, and against published figures."""

import qbwk_jax as qb
from experiments.data import CATALOG, public_logs
from experiments.measures import Measure, regret
from experiments.report import Report

NAMES, CLASSICAL = ("q-shots", "q-thompson", "thompson"), qb.policy("thompson")
# TS-update's share of OPT in a public replication of Ferreira, Simchi-Levi and Wang.
PUBLISHED_SHARES = {
    ("pricing", 1000): 99.48,
    ("pricing", 10_000): 99.93,
    ("pricing-ample", 1000): 99.05,
    ("pricing-ample", 10_000): 99.87,
}
# The regret of Wan et al.'s quantum UCB at T = 250,000, in the thesis boyesjo/tma4900.
PUBLISHED_REGRETS = {
    (0.5, 0.505): 81.6,
    (0.05, 0.01): 80.7,
    (0.99, 0.9905): 24.1,
    (0.5, 0.51, 0.52, 0.53): 283,
}


def regrets(problem: qb.Problem, horizon: int, seeds: int) -> list[Measure]:
    return [regret(problem, qb.policy(name), horizon, seeds) for name in NAMES]


def cells(problem: qb.Problem, horizon: int, seeds: int) -> list[Measure]:
    *quantum, classical = regrets(problem, horizon, seeds)
    return [measure.over(classical) for measure in quantum]


def share_row(name: str, horizon: int, published: float) -> list[object]:
    problem = qb.load(name)
    opt, lost = (
        float(qb.analyze(problem).opt_per_round) * horizon,
        regret(problem, CLASSICAL, horizon, 1024),
    )
    share = Measure(100 - 100 * lost.value / opt, 100 * lost.se / opt)
    return [f"`{name}`", f"{horizon:,}", share, published]


def run(report: Report) -> None:
    problems = {name: qb.load(name) for name in report.size(CATALOG, CATALOG[:1])}
    problems |= {} if report.quick else public_logs()
    sizes, rows = report.size({1000: 512, 10**4: 256, 10**5: 256}, {1000: 64}), []
    for name, problem in problems.items():
        rows.append([f"`{name}`", *(x for size in sizes.items() for x in cells(problem, *size))])
    titles = [f"`{name}`, T = {horizon:,}" for horizon in sizes for name in NAMES[:-1]]
    report.table("thompson", ["problem", *titles], rows)
    if report.quick:  # The rest differs only in its problems, each of which must be compiled.
        return
    rows = [share_row(*case, published) for case, published in PUBLISHED_SHARES.items()]
    report.table("shares", ["problem", "T", "`thompson`, % of OPT", "published"], rows)
    rows = [
        [", ".join(map(str, means)), *regrets(qb.Problem.bernoulli(means), 250_000, 256), published]
        for means, published in PUBLISHED_REGRETS.items()
    ]
    report.table(
        "plain", ["means", "`q-shots`", "`q-thompson`", "`thompson`", "published quantum UCB"], rows
    )
