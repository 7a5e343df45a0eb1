"""The time of one simulated round on one core, beside a hand-written Numba loop."""

import os
import platform
import re
from pathlib import Path

import jax
import numpy as np

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, seconds
from experiments.catalog import POLICIES
from experiments.examples import example
from experiments.report import Report

EXAMPLE = "the manual's QuantumUCB"
VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "sve": "SVE", "asimd": "NEON", "sse2": "SSE2"}


def ten_arms() -> qb.Problem:
    return qb.random_problem(jax.random.key(0), 10, 3)


def baseline(resolving: bool) -> float:
    from experiments.benchmarks.baseline import measure  # Only this needs Numba.

    problem = ten_arms()
    means, rate = np.asarray(problem.outcomes.means()).T, np.asarray(problem.budget_per_round)
    return measure(means, rate, resolving, 10**5)[0]


def timed(name: str, horizon: int, seeds: int) -> tuple[float, float]:
    """Nanoseconds for a round, and seconds of tracing and compilation."""
    phase_two = name.endswith("Phase II")
    # Narrow intervals end Phase I after a few epochs, so that nearly every round solves an LP.
    options = {"width": 1e-3, "failure": 1e-24} if phase_two else {}
    own = example("own-policy").QuantumUCB()
    policy = own if name == EXAMPLE else qb.policy(name.split(",")[0], **options)
    problem = ten_arms()
    compiling = qb.compare(problem, {name: policy}, 10, seeds, curves=False).compile_seconds[name]
    kept: list[qb.Run] = []
    taken = seconds(lambda: kept.append(qb.sweep(problem, policy, horizon, seeds)))
    (runs,) = kept
    rounds = runs.rounds.sum(dtype=float)
    if phase_two:  # Phase I's rounds are timed, but not counted.
        rounds -= runs.info["phase_one_rounds"].sum(dtype=float)
    return 1e9 * taken / rounds, compiling


def hardware() -> str:
    description = Path("/proc/cpuinfo").read_text()
    models = re.findall(r"model name\s*: (.*)", description)
    vectors = [name for flag, name in VECTORS.items() if re.search(rf"\b{flag}\b", description)]
    return (
        f"Measured on {len(os.sched_getaffinity(0))} cores of {[*models, platform.machine()][0]}, "
        f"whose widest vector instructions are {[*vectors, 'unknown'][0]}, with Python "
        f"{platform.python_version()} and JAX {jax.__version__} on the `{jax.default_backend()}` "
        "back end."
    )


def run(report: Report) -> None:
    report.text("hardware", hardware())
    seeds, rows = 256 if jax.default_backend() == "cpu" else 2**16, []
    rivals = report.size({"primal-dual": False, "ucb": True}, {})
    reference = {name: isolated(baseline, resolving) for name, resolving in rivals.items()}
    for name in report.size([*POLICIES, "q-two-phase, Phase II", EXAMPLE], ["primal-dual"]):
        nanoseconds, compiling = isolated(timed, name, report.size(10**5, 100), seeds)
        rival = "primal-dual" if name.endswith(("primal-dual", "two-phase")) else "ucb"
        ratio = f"{nanoseconds / reference[rival]:.2f}× its `{rival}`" if reference else ""
        rows.append([name, f"{nanoseconds:,.0f}", ratio, f"{compiling:.1f}"])
    rows += [[f"baseline, {name}", f"{value:,.0f}", "", ""] for name, value in reference.items()]
    report.table("rounds", ["policy", "ns a round", "against the baseline", "compile, s"], rows)
