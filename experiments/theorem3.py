"""Theorem 3: Algorithm 2's two phases against δ, b and T, and its budget through Phase II."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

import qbwk_jax as qb
from experiments.drawing import finish, guide, legends, line, panels, styles
from experiments.measures import mean, regret, slope, sweep
from experiments.report import Report

NAMES = ("q-two-phase", "two-phase")
Series = dict[str, list[qb.Run]]


def with_gap(gap: float) -> qb.Problem:
    """A binding resource, and a best arm that leads the second by `gap`."""
    return qb.Problem.bernoulli([0.5 + gap / 2, 0.5 - gap / 2, 0.1], [[0.95] * 3], [0.5])


def with_rate(rate: float) -> qb.Problem:
    """`three-arms` with costs and budget scaled alike, which keeps its optimum."""
    base = qb.load("three-arms")
    return qb.Problem.bernoulli(base.mean_reward, base.mean_cost * 2 * rate, [rate])


def series(cases: list[tuple[qb.Problem, int]], **settings: float) -> Series:
    return {
        name: [
            sweep(problem, qb.policy(name, **settings), horizon, 128) for problem, horizon in cases
        ]
        for name in NAMES
    }


def draw_phases(axes: Axes, x: Any, runs: Series, title: str, xlabel: str) -> None:
    for name, points in runs.items():
        for look, (phase, key) in enumerate({"I": "one", "II": "two"}.items()):
            regrets = [mean(run.info[f"phase_{key}_regret"]) for run in points]
            line(axes, x, regrets, f"{name}, Phase {phase}", look, name == NAMES[0], name)
    finish(axes, title, xlabel, "regret", yscale="symlog", ylim=(0, 1e7))


def draw_budget(axes: Axes, horizon: int, marks: int) -> None:
    rounds = np.round(horizon * np.linspace(0, 0.99, marks))
    for name, look in styles(NAMES).items():
        runs = sweep(qb.load("three-arms"), qb.policy(name), horizon, 128, checkpoints=rounds)
        rates = runs.budget_curve[:, :, 0] / (horizon - rounds)
        low, middle, high = np.quantile(rates, [0.05, 0.5, 0.95], axis=0)
        axes.plot(rounds, middle, look["linestyle"], color=look["color"], label=name)
        axes.fill_between(rounds, low, high, color=look["color"], alpha=0.2, linewidth=0)
    guide(axes, [0, horizon], [0.5, 0.5], "the rate at the start, b")
    title, ylabel = "three-arms: the median and 90% of runs", "budget left / rounds left"
    finish(axes, title, "round t", ylabel, xscale="linear", yscale="linear")


def run(report: Report) -> None:
    figure, axes = panels(4, columns=2)
    gaps = report.size(0.4 / 2 ** np.linspace(0, 5.25, 8), np.array([0.4, 0.35, 0.3]))
    problems = [with_gap(gap) for gap in gaps]
    hardness = [1 / float(qb.analyze(problem).delta) for problem in problems]
    # Each horizon only has to outlast Phase I, so the failure rate must not depend on it.
    cases = [
        (problem, int(600 / gap**2) + 2000) for problem, gap in zip(problems, gaps, strict=True)
    ]
    rows = []
    for name, runs in series(cases, **report.size({"failure": 1e-6}, {})).items():
        pulls = [mean(run.info["phase_one_rounds"]) for run in runs]
        line(axes[0], hardness, pulls, name, 0, name == NAMES[0], name)
        regrets = [mean(run.info["phase_one_regret"]) for run in runs]
        left = min(run.info["identified_correctly"].mean() for run in runs)
        rows.append([name, slope(hardness, pulls), slope(hardness, regrets), f"{left:.0%}"])
    finish(axes[0], "The length of Phase I", "1 / δ", "pulls in Phase I")

    rates, longest = (
        report.size([0.5, 0.25, 0.125, 0.0625], [0.5, 0.4, 0.3]),
        report.size(10**6, 3000),
    )
    by_rate = series([(with_rate(rate), longest) for rate in rates])
    draw_phases(axes[1], 1 / np.array(rates), by_rate, "three-arms, scaled; T = $10^6$", "1 / b")
    for row, runs in zip(rows, by_rate.values(), strict=True):
        row.append(slope(1 / np.array(rates), [mean(r.info["phase_one_regret"]) for r in runs]))
    header = ["slope of", "Phase I pulls in 1/δ", "its regret in 1/δ", "true sets, at worst"]
    report.table("theorem3", [*header, "its regret in 1/b"], rows)

    horizons = report.size([10**4, 30_000, 10**5, 300_000], [1000, 2000])
    by_horizon = series([(qb.load("three-arms"), horizon) for horizon in horizons])
    by_horizon = {name: [*runs, by_rate[name][0]] for name, runs in by_horizon.items()}
    draw_phases(axes[2], [*horizons, longest], by_horizon, "three-arms", "horizon T")
    rows = [[name, *(mean(run.regret) for run in runs)] for name, runs in by_horizon.items()]
    others = {
        "two-phase, `clopper-pearson`": {"estimator": "clopper-pearson"},
        "two-phase, `growth=2`": {"growth": 2},
    }
    for label, options in report.size(others, {}).items():
        policy, problem = qb.policy("two-phase", **options), qb.load("three-arms")
        rows.append([label, *(regret(problem, policy, t, 128) for t in [*horizons, longest])])
    header = ["regret on `three-arms` at T =", *(f"{t:,}" for t in [*horizons, longest])]
    report.table("theorem3-horizon", header, rows)
    draw_budget(axes[3], report.size(10**5, 1000), 200)
    legends(figure)
    report.figure("theorem3", figure)
