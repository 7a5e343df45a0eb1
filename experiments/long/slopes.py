"""Each policy's slope of regret in ln T, beside the classical floor and the quantum one."""

import math

import numpy as np

import qbwk_jax as qb
from experiments.catalog import POLICIES
from experiments.drawing import finish, legends, panels, styles
from experiments.measures import Measure, regret
from experiments.report import Report

PROBLEMS = ("close-rewards", "rare-rewards", "close-margins", "two-resources")
FURTHER = ("q-threshold", "kl-ucb", "ts-ucb")
# With two prices to learn, the weights alone cost √T, and a run takes √T/ρ blocks.
ROOT_T = {(name, problem) for name in ("q-primal-dual", "primal-dual") for problem in PROBLEMS[2:]}


def run(report: Report) -> None:
    problems, powers = report.size(PROBLEMS, ["three-arms"]), report.size([6, 9, 12], [3, 4, 5])
    looks = styles(report.size([*POLICIES[:-1], *FURTHER], ["primal-dual"]))
    analyses = [qb.analyze(qb.load(problem)) for problem in problems]
    floors = {
        f"the {kind} floor": [float(getattr(own, f"{kind}_floor")) for own in analyses]
        for kind in ("classical", "quantum")
    }
    rows = {name: [f"`{name}`"] for name in looks}
    figure, axes = panels(4, columns=2)
    horizons = [10**power for power in powers]
    for index, (panel, problem) in enumerate(zip(axes, problems, strict=False)):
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
        for (label, values), dashes in zip(floors.items(), (":", "-."), strict=True):
            line = values[index] * np.log(horizons)
            panel.plot(horizons, line, dashes, color="grey", label=f"{label}, times ln T")
        finish(panel, problem, "horizon T", "regret")
    legends(figure)
    report.figure("slopes", figure)
    table = [
        [label, *(f"{x:.3g}" if x < 100 else f"{x:.1f}" for x in own)]
        for label, own in floors.items()
    ]
    table += rows.values()
    report.table("slopes", ["slope in ln T", *(f"`{problem}`" for problem in problems)], table)
