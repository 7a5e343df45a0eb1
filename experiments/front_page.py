"""The figure in the README."""

import qbwk_jax as qb
from experiments.report import Report


def run(report: Report) -> None:
    policies = ["q-primal-dual", "primal-dual", "q-shots", "thompson"]
    problem, horizon = qb.load("close-rewards"), report.size(300_000, 1000)
    figure = qb.plot(qb.compare(problem, report.size(policies, policies[1:2]), horizon, 256))
    figure.suptitle("close-rewards: eight arms, 0.01 apart")
    report.figure("front-page", figure)
