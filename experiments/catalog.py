"""Every policy on every problem of the catalog."""

import numpy as np

import qbwk_jax as qb
from experiments.data import CATALOG
from experiments.drawing import panels, styles
from experiments.measures import mean, sweep
from experiments.report import Report

POLICIES = (
    "q-primal-dual", "primal-dual", "q-two-phase", "two-phase",
    "q-ucb", "ucb", "q-shots", "q-thompson", "thompson", "clairvoyant",
)  # fmt: skip


def run(report: Report) -> None:
    names, policies = report.size(CATALOG, CATALOG[:1]), report.size(POLICIES, POLICIES[:4])
    figure, (axes,) = panels(size=(8.5, 7.0))
    rows, horizon = [], report.size(10**5, 1000)
    for height, name in enumerate(names):
        problem = qb.load(name)
        opt = float(qb.analyze(problem).opt_per_round) * horizon
        rows.append([f"`{name}`"])
        for index, (policy, look) in enumerate(styles(policies).items()):
            runs = sweep(problem, qb.policy(policy), horizon, 128)
            regret, stuck = mean(runs.regret), np.mean(runs.info.get("identified", 1)) < 0.5
            rows[-1].append(f"{regret}{' †' if stuck else ''}")
            axes.errorbar(
                100 * regret.value / opt,
                height + 0.09 * (index - 4.5),
                xerr=196 * regret.se / opt,
                label=None if height else policy,
                **look | {"linestyle": "none", "markersize": 5},
            )
        axes.axhspan(height - 0.5, height + 0.5, color="black", alpha=0.04 * (height % 2), lw=0)
    axes.set_yticks(range(len(names)), names)
    axes.set_xscale("symlog", linthresh=0.01)
    axes.set(
        xlim=(-0.003, 100),
        ylim=(len(names) - 0.5, -0.5),
        xlabel="regret at T = $10^5$ (% of OPT; linear below 0.01)",
    )
    axes.grid(False, axis="y")
    figure.legend(loc="outside right upper", fontsize=9, frameon=False)
    report.figure("catalog", figure)
    report.table("catalog", ["problem", *policies], rows)
