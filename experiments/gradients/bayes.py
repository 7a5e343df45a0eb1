"""Two uniform coins at T = 60, where the best of all classical policies is known."""

import jax
import numpy as np

import qbwk_jax as qb
from experiments.examples import example
from experiments.gradients.judging import fresh_regrets
from experiments.measures import mean
from experiments.report import Report

HORIZON = 60


def optimum(horizon: int) -> float:
    """The most reward, by backward induction over each coin's heads and tails."""
    value = np.zeros((horizon + 1,) * 3)
    for played in reversed(range(horizon)):
        heads, tails, other_heads = np.ogrid[: played + 1, : played + 1, : played + 1]
        first = (heads + 1) / (heads + tails + 2)
        second = (other_heads + 1) / np.maximum(played - heads - tails + 2, 1)
        value = np.maximum(
            first * (1 + value[1:, :-1, :-1]) + (1 - first) * value[:-1, 1:, :-1],
            second * (1 + value[:-1, :-1, 1:]) + (1 - second) * value[:-1, :-1, :-1],
        )
    return value.item()


def uniform_coins(key: jax.Array) -> qb.Problem:
    return qb.Problem.bernoulli(jax.random.uniform(key, (2,)))


def run(report: Report) -> None:
    best, policies = 2 / 3 * HORIZON, {}  # The better of two uniform coins has the mean 2/3.
    if not report.quick:
        start = example("learnt-policies").Network(jax.random.key(1))
        effort = {"steps": 1000, "seeds": 256, "fresh_seeds": 2}
        tuned = qb.tune(uniform_coins, start, HORIZON, jax.random.key(0), **effort)
        named = {f"`{name}`": qb.policy(name) for name in ("ts-ucb", "thompson", "kl-ucb")}
        policies = {"the network": tuned.policy, **named}
    rows = [["the optimum", f"{optimum(HORIZON):.6f}", f"{best - optimum(HORIZON):.3f}"]]
    for label, policy in policies.items():
        regret = mean(fresh_regrets(uniform_coins, policy, HORIZON, 2**16))
        rows.append([label, regret._replace(value=best - regret.value), regret])
    report.table("bayes", ["policy", "reward", "regret"], rows)
