"""Algorithm 2 at long horizons: the end of Phase I, Phase II's regret, and the second LP."""

import numpy as np

import qbwk_jax as qb
from experiments.data import CATALOG
from experiments.measures import mean
from experiments.report import Report

NAMES = ("q-two-phase", "two-phase")


def runs(name: str, policy: qb.Policy, horizon: int, seeds: int) -> qb.Run:
    return qb.sweep(qb.load(name), policy, horizon, seeds, chunk_size=16, batch=0.05)


def leaves_phase_one(problem: str, name: str, halves: range) -> list[str]:
    """The least half decade at which most runs do, and how many of those have the true sets."""
    for half in halves:
        info = runs(problem, qb.policy(name), round(10 ** (half / 2)), 16).info
        if (left := info["identified"].sum()) > 8:
            return [f"{10 ** (half / 2):.0e}", f"{info['identified_correctly'].sum()} of {left}"]
    return ["never", ""]


def run(report: Report) -> None:
    names, rows = report.size(NAMES, NAMES[1:]), []
    for problem in report.size(CATALOG, CATALOG[:1]):
        analysis = qb.analyze(qb.load(problem))
        delta = "degenerate" if analysis.degenerate else f"{float(analysis.delta):.2g}"
        cells = [cell for name in names for cell in leaves_phase_one(problem, name, range(6, 25))]
        rows.append([f"`{problem}`", delta, *cells])
    header = [title for name in names for title in (f"`{name}`", "true sets")]
    report.table("phase-one", ["problem", "δ", *header], rows)

    powers, seeds, rows = report.size([6, 8, 10, 12], [6]), report.size(128, 16), []
    for problem in report.size(["three-arms", "complementary"], ["three-arms"]):
        for label, theta in {"the paper's θ": None, "θ = 0": 0, "θ = 0.01": 0.01}.items():
            policy = qb.policy(names[0], theta=theta, epsilon=theta)
            rows.append([f"`{problem}`", label])
            for power in powers:
                info = runs(problem, policy, 10**power, seeds).info
                share = np.mean(info["second_lp_rounds"]) / 10**power
                rows[-1].append(f"{mean(info['phase_two_regret'])} ({share:.0%})")
    report.table("phase-two", ["problem", "switch", *(f"T = 1e{p}" for p in powers)], rows)
