"""How good the hardware has to be: depolarising noise, and a cap on the length of a run."""

import qbwk_jax as qb
from experiments.drawing import finish, guide, legends, line, panels
from experiments.measures import regret
from experiments.report import Report
from qbwk_jax.policies.names import twin

LIMITS = {
    "noise": (
        "noise: the chance of a fault in a query",
        [1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2],
    ),
    "max_run": ("most queries in one circuit", [30, 100, 300, 1000, 3000, 10**4, 10**5]),
}


def run(report: Report) -> None:
    problem = qb.load(report.size("close-rewards", "three-arms"))
    horizon, names = (
        report.size(300_000, 1000),
        report.size(["q-primal-dual", "q-thompson", "q-shots"], ["q-primal-dual"]),
    )
    classical = {n: regret(problem, qb.policy(n), horizon, 128) for n in set(map(twin, names))}
    figure, axes = panels(2)
    for panel, limit in zip(axes, report.size(list(LIMITS), ["noise"]), strict=False):
        (label, values), rows = LIMITS[limit], []
        for name in names:
            policies = [qb.policy(name, **{limit: value}) for value in values]
            ratios = [
                regret(problem, policy, horizon, 128).over(classical[twin(name)])
                for policy in policies
            ]
            line(panel, values, ratios, name, 0, quantum=True, policy=name)
            rows.append([f"`{name}`", *ratios])
        guide(panel, values, [1] * len(values), "its classical twin")
        title = "close-rewards, T = 300,000"
        finish(panel, title, label, "regret / the twin's", yscale="linear", ylim=(0, None))
        report.table(limit, [label, *(f"{value:g}" for value in values)], rows)
    legends(figure)
    report.figure("noise", figure)
