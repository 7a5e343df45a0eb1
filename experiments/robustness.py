"""Section 4.3: how inexact Algorithm 2's LP solver may be."""

import numpy as np

import qbwk_jax as qb
from experiments.drawing import finish, guide, legends, line, panels
from experiments.measures import mean, sweep
from experiments.report import Report

CASES = [
    ("three-arms", 10**6, 128, "simplex", None),
    ("three-arms", 10**6, 128, "mirror-descent", 1e-3),
    ("complementary", 10**6, 128, "simplex", None),
    ("complementary", 10**6, 128, "mirror-descent", 1e-3),
    ("three-arms", 30_000, 8, "simplex", None),
    ("three-arms", 30_000, 8, "game", 0.05),
    ("three-arms", 30_000, 8, "quantum-game", 0.05),
]


def row(name: str, horizon: int, seeds: int, lp: str, eps: float | None) -> list[object]:
    policy = qb.policy("q-two-phase", lp=lp, lp_eps=eps)
    runs = qb.sweep(qb.load(name), policy, horizon, seeds, chunk_size=min(seeds // 2, 64))
    right, left = runs.info["identified_correctly"].sum(), runs.info["identified"].sum()
    counts = [f"{right} of {seeds}", left - right, f"{runs.ledger.lp_unconverged.mean():.3g}"]
    return [f"`{name}`", f"{horizon:,}", f"`{lp}`", eps or "", mean(runs.regret), *counts]


def run(report: Report) -> None:
    problem, horizon = qb.load("three-arms"), report.size(10**5, 1000)
    accuracies = [1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3]
    exact = mean(sweep(problem, qb.policy("q-two-phase"), horizon, 128).regret)
    bound, rows = qb.theorem_bounds(problem, horizon).lp_eps, []
    figure, (axes,) = panels(size=(5.4, 3.8))
    for look, lp in enumerate(report.size(["inexact", "mirror-descent"], ["inexact"])):
        policies = [qb.policy("q-two-phase", lp=lp, lp_eps=eps) for eps in accuracies]
        runs = [sweep(problem, policy, horizon, 128) for policy in policies]
        regrets = [mean(run.regret) for run in runs]
        line(axes, accuracies, regrets, lp, look, quantum=True)
        wrong = sum(np.sum(r.info["identified"] & ~r.info["identified_correctly"]) for r in runs)
        rows.append([f"`{lp}`", *(regret.over(exact) for regret in regrets), wrong])
    guide(axes, [bound / 2, accuracies[-1]], [exact.value] * 2, "exact simplex")
    axes.axvline(bound, color="black", linestyle="-.", label=f"Theorem 3 allows {bound:.1e}")
    title = "q-two-phase on three-arms, T = $10^5$"
    finish(axes, title, r"$\epsilon_\mathrm{LP}$", "regret")
    legends(figure)
    report.figure("robustness", figure)
    header = ["regret / the simplex's, at ε_LP =", *(f"{eps:g}" for eps in accuracies)]
    report.table("robustness", [*header, "wrong sets"], rows)
    header = ["problem", "T", "solver", "ε_LP", "regret", "true sets", "wrong sets", "unconverged"]
    cases = report.size(CASES, [("three-arms", 1000, 128, "simplex", None)])
    report.table("identification", header, [row(*case) for case in cases])
