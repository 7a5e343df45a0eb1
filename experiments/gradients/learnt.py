"""The manual's network, learnt by policy gradients, against Thompson sampling."""

import jax
import numpy as np

import qbwk_jax as qb
from experiments.examples import example
from experiments.gradients.judging import TAIL, fresh_regrets, tail
from experiments.report import Report

HORIZON = 200


def run(report: Report) -> None:
    manual, rows = example("learnt-policies"), []
    families = {"two coins": manual.two_coins, "a tight budget": manual.tight_budget}
    for name, family in report.size(families, {"two coins": manual.two_coins}).items():
        effort = report.size({"steps": 1000, "seeds": 128}, {"steps": 2, "seeds": 8})
        start, key = manual.Network(jax.random.key(1)), jax.random.key(0)
        policies = {
            "the network": qb.tune(family, start, HORIZON, key, fresh_seeds=2, **effort).policy
        }
        if not report.quick:
            tuned = qb.tune(family, qb.Thompson(), HORIZON, key, seeds=512)
            width = np.round(tuned.settings["width"], 2)
            policies |= {
                "`thompson`": qb.Thompson(),
                f"`thompson`, tuned to width {width}": tuned.policy,
            }
        for label, policy in policies.items():
            regrets = fresh_regrets(family, policy, HORIZON, report.size(2**15, 64))
            rows.append([name, label, *tail(regrets)])
    report.table("learnt", ["family", "policy", *TAIL], rows)
