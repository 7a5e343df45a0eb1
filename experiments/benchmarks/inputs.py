"""Large inputs: a log of a million rows, a thousand arms, and a hundred million rounds."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, peak_gigabytes, seconds
from experiments.report import Report

LONG: dict[str, Any] = {"arm": "arm", "reward": "gain", "budget": {"a": 4, "b": 4}}
TOTALS = {"arm": "arm", "reward": "gain", "budget": {"a": 1}, "trials": "trials"}
WIDE = {"reward": "gain_{arm}", "budget": {"a_{arm}": 4}}


def write_log(path: Path, rows: int) -> None:
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.uniform(0, 9, (rows, 3)).round(4), columns=["gain", "a", "b"])
    table.insert(0, "arm", [f"arm {index % 10}" for index in range(rows)])
    table.to_csv(path, index=False)


def write_totals(path: Path, rows: int) -> None:
    generator = np.random.default_rng(0)
    trials = generator.integers(10**8, 10**9, rows)
    table = {
        "day": np.arange(rows) // 10,
        "arm": [f"arm {index % 10}" for index in range(rows)],
        "trials": trials,
        "gain": generator.binomial(trials, 0.01),
        "a": (trials * generator.uniform(0, 2, rows)).round(2),
    }
    pd.DataFrame(table).to_csv(path, index=False)


def write_wide(path: Path, rows: int, arms: int) -> None:
    values = np.random.default_rng(0).uniform(0, 9, (rows, 2 * arms)).round(4)
    names = [f"{kind}_{arm}" for kind in ("gain", "a") for arm in range(arms)]
    pd.DataFrame(values, columns=names).to_csv(path, index_label="task")


def load(path: Path) -> qb.Problem:
    return qb.load(path, **LONG)


def loading(path: Path, options: dict[str, Any]) -> str:
    warnings.simplefilter("ignore", qb.InputWarning)
    return f"{seconds(lambda: qb.load(path, **options)):.1f} s, {peak_gigabytes():.2f} GB"


def nanoseconds(problem: qb.Problem, name: str, horizon: int, seeds: int) -> float:
    policy = qb.policy(name)
    rounds = qb.sweep(problem, policy, horizon, seeds).rounds.sum(dtype=float)
    return 1e9 * seconds(lambda: qb.sweep(problem, policy, horizon, seeds), 2) / rounds


def round_on_log(path: Path) -> float:
    return nanoseconds(load(path), "q-primal-dual", 10**5, 256)


def round_on_many_arms(name: str) -> float:
    return nanoseconds(qb.random_problem(jax.random.key(0), 1000, 50), name, 100, 16)


def longest_run() -> str:
    """Coherent queries earn exactly the mean, so the total reward is known."""
    problem, horizon = qb.Problem.bernoulli([0.3], [[1.0]], [1.0]), 10**8
    run = qb.simulate(problem, qb.policy("q-primal-dual"), horizon, jax.random.key(0))
    error = abs(float(run.reward) / (0.3 * horizon) - 1)
    return f"{int(run.rounds):,} rounds, {run.budget_left[0]:g} left, reward off by {error:.0e}"


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
        write_log(large, report.size(10**6, 1000))
        write_log(small, 1000)
        rows = [["loading a CSV log of a million rows", isolated(loading, large, LONG, cores=2)]]
        write_totals(other := Path(folder, "other.csv"), report.size(10**6, 1000))
        rows.append(
            ["a million rows of totals, for 5e14 trials", isolated(loading, other, TOTALS, cores=2)]
        )
        for arms in report.size([10, 1000], [2]):
            write_wide(other, report.size(500_000, 100) // arms, arms)
            title = f"a wide table of a million cells, with {arms:,} arms"
            rows.append([title, isolated(loading, other, WIDE, cores=2)])
        if not report.quick:
            ratio = isolated(round_on_log, large) / isolated(round_on_log, small)
            rows.append(["a round on a log of a million rows, over a thousand", f"{ratio:.2f}×"])
    for name in report.size(["q-primal-dual", "q-thompson"], []):
        taken = isolated(round_on_many_arms, name) / 1000
        rows.append([f"a round of `{name}` with 1,000 arms and 50 resources", f"{taken:,.0f} µs"])
    if not report.quick:
        rows.append(["T = 1e8 in float32, on a budget of exactly T", isolated(longest_run)])
    report.table("inputs", ["input", "result"], rows)
