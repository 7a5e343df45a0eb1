"""The time of one simulated round on one core, beside a hand-written Numba loop."""

import json
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import jax

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, seconds
from experiments.catalog import POLICIES
from experiments.data import public_file
from experiments.report import Report


def ten_arms() -> qb.Problem:
    path = public_file("ten-arms.toml")
    return qb.load(path) if path else qb.random_problem(jax.random.key(0), 10, 3)


def yardstick() -> dict[str, float]:
    """Nanoseconds for a round of its two policies, if QBWK_YARDSTICK names the script."""
    if not (script := os.environ.get("QBWK_YARDSTICK")):
        return {}
    printed = subprocess.run([sys.executable, script], capture_output=True, check=True).stdout
    return {name: entry["ns_per_round"] for name, entry in json.loads(printed).items()}


def timed(name: str, horizon: int, seeds: int) -> tuple[float, float]:
    """Nanoseconds for a round, and seconds of tracing and compilation."""
    phase_two = name.endswith("Phase II")
    # Narrow intervals end Phase I after a few epochs, so that nearly every round solves an LP.
    policy = qb.policy(
        name.split(",")[0], **({"width": 1e-3, "failure": 1e-24} if phase_two else {})
    )
    problem = ten_arms()
    compiling = qb.compare(problem, {name: policy}, 10, seeds, curves=False).compile_seconds[name]
    runs = qb.sweep(problem, policy, horizon, seeds)
    rounds = runs.rounds.sum(dtype=float)
    if phase_two:  # Phase I's rounds are timed, but not counted.
        rounds -= runs.info["phase_one_rounds"].sum(dtype=float)
    return 1e9 * seconds(lambda: qb.sweep(problem, policy, horizon, seeds)) / rounds, compiling


def hardware() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"Measured on {len(os.sched_getaffinity(0))} cores of {[*models, platform.machine()][0]}, "
        f"with Python {platform.python_version()} and JAX {jax.__version__} on the "
        f"`{jax.default_backend()}` back end."
    )


def run(report: Report) -> None:
    report.text("hardware", hardware())
    seeds = 256 if jax.default_backend() == "cpu" else 2**16
    reference, rows = {} if report.quick else isolated(yardstick), []
    for name in report.size([*POLICIES, "q-two-phase, Phase II"], ["primal-dual"]):
        nanoseconds, compiling = isolated(timed, name, report.size(10**5, 100), seeds)
        rival = "primal-dual" if name.endswith(("primal-dual", "two-phase")) else "ucb"
        ratio = f"{nanoseconds / reference[rival]:.2f}× its `{rival}`" if reference else ""
        rows.append([name, f"{nanoseconds:,.0f}", ratio, f"{compiling:.1f}"])
    rows += [[f"yardstick, {name}", f"{value:,.0f}", "", ""] for name, value in reference.items()]
    report.table("rounds", ["policy", "ns a round", "against the yardstick", "compile, s"], rows)
