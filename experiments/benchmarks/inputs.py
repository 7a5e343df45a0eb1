"""Large inputs: a log of a million rows, a thousand arms, and a hundred million rounds."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, peak_gigabytes, seconds
from experiments.report import Report


def write_log(path: Path, rows: int) -> None:
    generator = np.random.default_rng(0)
    table = pd.DataFrame(generator.uniform(0, 9, (rows, 3)).round(4), columns=["gain", "a", "b"])
    table.insert(0, "arm", [f"arm {index % 10}" for index in range(rows)])
    table.to_csv(path, index=False)


def load(path: Path) -> qb.Problem:
    return qb.load(path, arm="arm", reward="gain", budget={"a": 4, "b": 4})


def loading(path: Path) -> tuple[float, float]:
    return seconds(lambda: load(path)), peak_gigabytes()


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
        taken, memory = isolated(loading, large, cores=2)
        rows = [["loading a CSV log of a million rows", f"{taken:.1f} s, {memory:.2f} GB"]]
        if not report.quick:
            ratio = isolated(round_on_log, large) / isolated(round_on_log, small)
            rows.append(["a round on it, over one on a thousand rows", f"{ratio:.2f}×"])
    for name in report.size(["q-primal-dual", "q-thompson"], []):
        taken = isolated(round_on_many_arms, name) / 1000
        rows.append([f"a round of `{name}` with 1,000 arms and 50 resources", f"{taken:,.0f} µs"])
    if not report.quick:
        rows.append(["T = 1e8 in float32, on a budget of exactly T", isolated(longest_run)])
    report.table("inputs", ["input", "result"], rows)
