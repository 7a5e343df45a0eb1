"""The quantum Thompson policies on random problems whose budgets bind."""

import jax
import numpy as np

import qbwk_jax as qb
from experiments.drawing import finish, guide, legends, panels, styles
from experiments.measures import Measure, mean, regret
from experiments.report import Report

FRESH_KEY = 2718  # No default was tuned on these problems.


def run(report: Report) -> None:
    keys = jax.random.split(jax.random.key(FRESH_KEY), report.size(24, 2))
    problems = [qb.random_problem(key, *report.size((10, 2), (3, 1)), 0.3) for key in keys]

    def regrets(name: str) -> list[Measure]:
        return [regret(p, qb.policy(name), report.size(10**5, 100), 64) for p in problems]

    classical, rows = regrets("thompson"), []
    figure, (axes,) = panels(size=(5.4, 3.8))
    levels = [measure.value for measure in classical]
    for name, look in styles(report.size(["q-shots", "q-thompson"], ["q-shots"])).items():
        values, errors = np.transpose(
            [q.over(c) for q, c in zip(regrets(name), classical, strict=True)]
        )
        axes.errorbar(levels, values, 1.96 * errors, label=name, **look | {"linestyle": ""})
        logs = mean(np.log(values))
        geometric = Measure(np.exp(logs.value), np.exp(logs.value) * logs.se)
        counts = [int((sign * (values - 1) > 2 * errors).sum()) for sign in (-1, 1)]
        rows.append([f"`{name}`", geometric, f"{values.min():.2f}", f"{values.max():.2f}", *counts])
    guide(axes, [min(levels), max(levels)], [1, 1], "thompson")
    title = "Random problems whose budgets bind, T = $10^5$"
    finish(axes, title, "thompson's regret", "regret / thompson's", yscale="linear", ylim=(0, None))
    legends(figure)
    report.figure("random-problems", figure)
    header = ["policy", "geometric mean", "best", "worst", "clear wins", "clear losses"]
    report.table("random-problems", header, rows)
