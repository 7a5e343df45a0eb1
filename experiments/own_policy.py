"""The manual's quantum UCB beside the published figures, and the picture of a traced run."""

import jax

import qbwk_jax as qb
from experiments.examples import example
from experiments.measures import regret
from experiments.report import Report

# Quantum UCB's and Thompson sampling's mean regrets in boyesjo/tma4900, at T = 250,000.
PUBLISHED = {
    (0.5, 0.505): (81.6, 239),
    (0.05, 0.01): (80.7, 12.2),
    (0.99, 0.9905): (24.1, 35.4),
    (0.5, 0.51, 0.52, 0.53): (283, 255),
}


def run(report: Report) -> None:
    policies = example("own-policy").QuantumUCB(), qb.policy("thompson")
    sizes, rows = report.size((250_000, 1024), (100, 64)), []
    for means, (quantum, classical) in report.size(
        PUBLISHED, dict([*PUBLISHED.items()][:1])
    ).items():
        own, thompson = (regret(qb.Problem.bernoulli(means), policy, *sizes) for policy in policies)
        rows.append([", ".join(map(str, means)), own, quantum, thompson, classical])
    header = ["means", "`QuantumUCB`", "published", "`thompson`", "published"]
    report.table("quantum-ucb", header, rows)
    problem, policy = qb.load("close-margins"), qb.policy(report.size("q-shots", "primal-dual"))
    traced = qb.simulate(problem, policy, report.size(20_000, 100), jax.random.key(0), trace=True)
    report.figure("story", qb.plot(traced, problem=problem))
