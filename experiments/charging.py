"""What a coherent consumption query is charged: a fresh sample, or its mean."""

import qbwk_jax as qb
from experiments.drawing import finish, legends, line, panels
from experiments.measures import regret
from experiments.report import Report


def run(report: Report) -> None:
    problems = {"three-arms": qb.load("three-arms")}
    if not report.quick:
        problems["one arm, on budget"] = qb.Problem.bernoulli([1.0], [[0.5]], [0.5])
    horizons = report.size([1000, 3000, 10**4, 30_000, 10**5], [100, 1000])
    cases = [("thompson", "sample"), ("q-thompson", "sample"), ("q-thompson", "mean")]
    cases += report.size([("q-two-phase", "sample"), ("q-two-phase", "mean")], [])
    figure, axes = panels(len(problems))
    columns = []
    for panel, (title, problem) in zip(axes, problems.items(), strict=True):
        columns.append([])
        for name, charge in report.size(cases, cases[:2]):
            regrets = [regret(problem, qb.policy(name), t, 256, charge=charge) for t in horizons]
            line(
                panel,
                horizons,
                regrets,
                f"{name}, {charge}",
                charge == "mean",
                name.startswith("q-"),
                name,
            )
            columns[-1].append(regrets[-1])
        finish(panel, title, "horizon T", "regret", yscale="symlog", ylim=(-0.5, 3000))
    legends(figure)
    report.figure("charging", figure)
    rows = [
        [f"`{name}`", charge, *rest] for (name, charge), *rest in zip(cases, *columns, strict=False)
    ]
    report.table("charging", ["regret at T = 1e5", "charge", *problems], rows)
