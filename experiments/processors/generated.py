"""The stress test's families, each problem on a processor whose faults are drawn at random."""

import numpy as np

import qbwk_jax as qb
from experiments.processors.coins import learning, regrets
from experiments.report import Report
from experiments.stress import families
from experiments.stress.checks import RUNAWAY

FRESH_SEED = 2103
EACH, SEEDS = 4, 64


def trial(case: families.Case, turned: bool) -> tuple[float, int, int]:
    """The ratio of the mean regrets, and the runaways of `q-shots` and of `thompson`."""
    rng = np.random.default_rng(
        [FRESH_SEED, list(families.FAMILIES).index(case.family), case.number]
    )
    noise, readout, bias = (
        10 ** rng.uniform(-3.5, -1),
        rng.uniform(0, 0.05, 2),
        10 ** rng.uniform(-4, -2),
    )
    turns = bias * rng.choice([-1.0, 1.0], families.ARMS) * turned
    qpu, problem = qb.QPU(noise, readout, turns), case.problem
    scale = float(problem.outcomes.largest()[0] - min(problem.outcomes.least_reward(), 0))
    own, other = (
        regrets(problem, policy, case.horizon, SEEDS, qpu) / scale
        for policy in (learning(bias * turned), qb.policy("thompson"))
    )
    runaways = [int((x > RUNAWAY * max(np.median(x), 1)).sum()) for x in (own, other)]
    print(
        case,
        case.budget,
        f"{noise:.2g} {bias * turned:.2g} {own.mean():.4g} {other.mean():.4g}",
        *runaways,
        flush=True,
    )
    return max(own.mean(), 0.1) / max(other.mean(), 0.1), *runaways


def run(report: Report) -> None:
    rows = []
    for family in report.size(list(families.FAMILIES), ["other coins"]):
        row: list[object] = [family]
        for turned in report.size((False, True), (False,)):
            cases = [families.case(FRESH_SEED, family, n) for n in range(report.size(EACH, 1))]
            ratios, own, other = np.transpose([trial(case, turned) for case in cases])
            row += [
                f"{np.exp(np.log(ratios).mean()):.2f}",
                f"{ratios.max():.2f}",
                f"{own.sum():.0f}",
            ]
        rows.append([*row, f"{other.sum():.0f}"])
    titles = ["typical", "at worst", "runaways"]
    header = ["family", *titles, *(f"{title}, turned" for title in titles), "`thompson`'s runaways"]
    report.table("processor-families", header, rows)
