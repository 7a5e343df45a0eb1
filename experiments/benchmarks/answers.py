"""The time to an answer in a new process: cold, warm, and by a Numba loop."""

import os
import tempfile
import time

import jax
import numpy as np

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, seconds
from experiments.report import Report

SWEEPS = (("thompson", 10**4, 128), ("q-shots", 10**4, 128), ("q-shots", 10**12, 256))
_AGAINST_NUMBA = ("ucb", 10**4, 128)
Sweep = tuple[str, int, int]


def swept(sweeps: tuple[Sweep, ...], folder: str) -> list[float]:
    """The seconds of each first call, and then of each second one."""
    os.environ["QBWK_CACHE"] = folder
    jax.config.update("jax_enable_compilation_cache", True)
    sweep, load, policy = qb.sweep, qb.load, qb.policy  # Importing is not timed.
    return [
        seconds(lambda own=own: sweep(load("close-rewards"), policy(own[0]), *own[1:]))
        for own in sweeps * 2
    ]


def by_numba(horizon: int, seeds: int) -> list[float]:
    from experiments.benchmarks.baseline import simulator  # Only this needs Numba.

    problem = qb.load("close-rewards")
    means, rate = np.asarray(problem.outcomes.means(), float).T, problem.budget_per_round
    times, play = [time.perf_counter()], simulator(means.copy(), np.array(rate, float), True)
    for _ in range(2):
        for seed in range(seeds):
            play(horizon, seed)
        times.append(time.perf_counter())
    return np.diff(times).tolist()


def cold_warm_and_again(sweeps: tuple[Sweep, ...], turns: int) -> np.ndarray:
    """A row for each sweep, with the median of some turns."""
    found = []
    for _ in range(turns):
        with tempfile.TemporaryDirectory() as folder:
            processes = [isolated(swept, sweeps, folder, cores=2) for _ in range(2)]
        cold, warm = np.reshape(processes, (2, 2, -1))
        found.append([cold[0], *warm])
    return np.median(found, axis=0).T


def run(report: Report) -> None:
    def row(label: str, times: np.ndarray) -> list[str]:
        return [label, *(f"{value:.1f}" for value in times)]

    def label(name: str, horizon: int, seeds: int) -> str:
        return f"`{name}`, {seeds} seeds, T = 1e{len(str(horizon)) - 1}"

    turns, sweeps = report.size((3, SWEEPS), (1, (("primal-dual", 10, 16),)))
    times = cold_warm_and_again(sweeps, turns)
    rows = [row(label(*own), found) for own, found in zip(sweeps, times, strict=True)]
    rows.append(row("all three", times.sum(axis=0)))
    if not report.quick:
        rows.append(row(label(*_AGAINST_NUMBA), cold_warm_and_again((_AGAINST_NUMBA,), turns)[0]))
        first, again = np.median([isolated(by_numba, *_AGAINST_NUMBA[1:]) for _ in range(turns)], 0)
        rows.append(["the same in Numba, on one core", f"{first:.1f}", "", f"{again:.1f}"])
    report.table("answers", ["sweep", "cold, s", "warm, s", "again, s"], rows)
