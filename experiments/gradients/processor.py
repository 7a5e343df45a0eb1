"""What a tenth less noise is worth."""

import jax

import qbwk_jax as qb
from experiments.measures import Measure, mean, sweep
from experiments.report import Report

HORIZON, SEEDS = 10**6, 512


def row(noise: float) -> list[object]:
    problem, policy = qb.load("close-rewards"), qb.policy("q-shots", noise="learn", batch=0.05)
    found = qb.regret_gradient(
        problem, policy, HORIZON, jax.random.key(0), SEEDS, parts=["qpu"], qpu=qb.QPU(noise)
    )
    worse, better = (
        sweep(problem, policy, HORIZON, SEEDS, seed=1, qpu=qb.QPU(noise * factor)).regret
        for factor in (1.3, 0.7)
    )
    saved = Measure(*(float(part.noise) * noise / 10 for part in (found.qpu, found.qpu_se)))
    return [f"{noise:g}", mean(found.regrets), saved, mean((worse - better) / 6)]


def run(report: Report) -> None:
    if report.quick:  # It is slow to compile, and the tests hold the slope to a closed form.
        return
    header = ["noise", "regret", "saved by a tenth less noise", "by a central difference"]
    report.table("noise-slope", header, [row(noise) for noise in (0.01, 0.001)])
