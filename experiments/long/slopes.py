"""Each policy's slope of regret in ln T, beside the classical floor."""

import math

import numpy as np

import qbwk_jax as qb
from experiments.catalog import POLICIES
from experiments.drawing import finish, guide, legends, panels, styles
from experiments.measures import Measure, regret
from experiments.report import Report

PROBLEMS = ("close-rewards", "rare-rewards", "close-margins", "two-resources")
# With two prices to learn, the weights alone cost √T, and a run takes √T/ρ blocks.
ROOT_T = {(name, problem) for name in ("q-primal-dual", "primal-dual") for problem in PROBLEMS[2:]}


def run(report: Report) -> None:
    problems, powers = report.size(PROBLEMS, ["three-arms"]), report.size([6, 9, 12], [3, 4, 5])
    looks = styles(report.size(POLICIES[:-1], ["primal-dual"]))
    floors = [float(qb.analyze(qb.load(problem)).classical_floor) for problem in problems]
    rows = {name: [f"`{name}`"] for name in looks}
    figure, axes = panels(4, columns=2)
    horizons = [10**power for power in powers]
    for panel, problem, floor in zip(axes, problems, floors, strict=False):
        for name, look in looks.items():
            if (name, problem) in ROOT_T:
                rows[name].append("√T")
                continue
            policy = qb.policy(name, batch=0.05)
            regrets = [regret(qb.load(problem), policy, t, report.size(256, 64)) for t in horizons]
            (before, error), (after, other), span = (
                *regrets[1:],
                math.log(horizons[2] / horizons[1]),
            )
            rows[name].append(Measure((after - before) / span, math.hypot(error, other) / span))
            panel.plot(horizons, [measure.value for measure in regrets], label=name, **look)
        guide(panel, horizons, floor * np.log(horizons), "the classical floor, F · ln T")
        finish(panel, problem, "horizon T", "regret")
    legends(figure)
    report.figure("slopes", figure)
    table = [["the classical floor F", *(f"{floor:.1f}" for floor in floors)], *rows.values()]
    report.table("slopes", ["slope in ln T", *(f"`{problem}`" for problem in problems)], table)
