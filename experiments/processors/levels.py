"""Five processors, at several levels of the means."""

import numpy as np

import qbwk_jax as qb
from experiments.measures import mean
from experiments.processors.coins import WORSE, classical, coins, learning, regrets
from experiments.report import Report
from experiments.stress.checks import RUNAWAY

# The gap, the true faults, and the bias that the policy allows for.
CASES = {
    "noise 0.015": (0.001, {"noise": 0.015}, None),
    "noise 0.01, readout errors 0.5% and 2.5%": (
        0.001,
        {"noise": 0.01, "readout": (0.005, 0.025)},
        None,
    ),
    "noise 0.25": (0.001, {"noise": 0.25}, None),
    "noise 0.01, turned by 0.002, `bias=0.005`": (
        0.001,
        {"noise": 0.01, "over_rotation": 0.002 * WORSE},
        0.005,
    ),
    "noise 0.01, turned by 0.001, `bias=0.002`": (
        0.01,
        {"noise": 0.01, "over_rotation": 0.001 * WORSE},
        0.002,
    ),
}


def run(report: Report) -> None:
    levels, seeds = report.size(((0.08, 0.25, 0.5, 0.71, 0.93), 1024), ((0.5,), 64))
    horizon, rows = report.size(10**10, 10**4), []
    for name, (gap, faults, bias) in list(CASES.items())[: report.size(None, 1)]:
        found = [
            regrets(coins(best, gap), learning(bias), horizon, seeds, qb.QPU(**faults))
            for best in levels
        ]
        ratios = [
            mean(own).over(classical(best, gap, horizon, seeds))
            for own, best in zip(found, levels, strict=True)
        ]
        runaways = sum(int((own > RUNAWAY * np.median(own)).sum()) for own in found)
        rows.append([name, gap, *ratios, runaways])
    header = ["the processor", "gap", *(f"at {best}" for best in levels), "runaways"]
    report.table("processor-levels", header, rows)
