"""Sets of arms: against listing them, against the floor, and with quantum queries."""

import itertools
import math
import warnings

import jax
import numpy as np

import qbwk_jax as qb
from experiments.data import public_file
from experiments.measures import Measure, mean, regret
from experiments.report import Report

THOMPSON, SHOTS = qb.policy("thompson"), qb.policy("q-shots")


def against_listing(report: Report) -> None:
    rows, horizon = [], report.size(10_000, 100)
    for number in range(report.size(6, 1)):
        key, budget = jax.random.key(3800 + number), (3.0, 1.2, 0.7)[number % 3]
        problem = qb.random_problem(key, report.size(10, 4), 1, budget).with_sets(3)
        own, listed = (
            regret(form, THOMPSON, horizon, 64) for form in (problem, problem.expanded())
        )
        rows.append([number + 1, budget, own, listed, own.over(listed)])
    report.table("sets-listed", ["problem", "budget", "as sets", "expanded", "ratio"], rows)


def against_the_floor(report: Report) -> None:
    problem = qb.Problem.bernoulli([0.7, 0.6, 0.5, 0.4, 0.3], slots=2)
    powers, slopes = (4, 6, 9, 12), []
    regrets = [regret(problem, THOMPSON, 10**power, 1024, batch=0.05) for power in powers]
    for index, (before, after) in enumerate(itertools.pairwise(regrets)):
        span = (powers[index + 1] - powers[index]) * math.log(10)
        slopes.append(
            Measure((after.value - before.value) / span, math.hypot(before.se, after.se) / span)
        )
    header = [f"T = 1e{low} to 1e{high}" for low, high in itertools.pairwise(powers)]
    floor = f"{qb.analyze(problem).classical_floor:.2f}"
    report.table("sets-slope", [*header, "the floor"], [[*slopes, floor]])


def quantum_gain(report: Report) -> None:
    rows, costs = [], [np.random.default_rng(38).uniform(0.3, 0.6, 16)]
    for combine in ("sum", "max"):
        for label, budget in (("slack", 4.0), ("binding", 1.5)):
            problem = qb.Problem.bernoulli(
                0.5 - 0.01 * np.arange(16), costs, [budget], slots=4, combine=combine
            )
            classical, quantum = (regret(problem, own, 10**10, 64) for own in (THOMPSON, SHOTS))
            rows.append([f"`{combine}`", label, classical, quantum, quantum.over(classical)])
    report.table("sets-quantum", ["`combine`", "budget", "`thompson`", "`q-shots`", "ratio"], rows)


def portfolios(report: Report) -> None:
    if (path := public_file("sat-solvers.csv")) is None:
        return
    options = {"arm": "solver", "reward": "solved", "budget": {"seconds": 6000}, "combine": "max"}
    shared, apart = (qb.load(path, **options, slots=2, shared_rows=x) for x in (True, False))
    optima = [float(qb.analyze(problem).opt_per_round) for problem in (apart, shared)]
    report.text(
        "sets-optima",
        "Taken as independent, the solvers would solve {:.3f} of the instances. In truth the best "
        "plan solves {:.3f}.".format(*optima),
    )
    rows = []
    for label, problem in (("as sets", shared), ("expanded", shared.expanded())):
        for name in ("thompson", "q-shots"):
            with warnings.catch_warnings(action="ignore", category=qb.InputWarning):
                policy = qb.policy(name, batch=0.1)
                found = [qb.sweep(problem, policy, 10**x, 8).regret for x in (3, 5, 7)]
            rows.append([f"`{name}`, {label}", *map(mean, found)])
    report.table("sets-portfolios", ["regret", "T = 1e3", "T = 1e5", "T = 1e7"], rows)


def run(report: Report) -> None:
    against_listing(report)
    if not report.quick:
        against_the_floor(report)
        quantum_gain(report)
        portfolios(report)
