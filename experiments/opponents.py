"""Our classical policies against their published regrets, and against `q-threshold`."""

import functools

import equinox as eqx
import jax
import numpy as np

import qbwk_jax as qb
from experiments.measures import Measure, mean, regret
from experiments.report import Report

# DataWraith/banditbench: ten coins at T = 500. Its TS-UCB takes 100 draws.
PUBLISHED = {
    "U[0, 1]": {"thompson": 28.93, "kl-ucb": 29.63, "ts-ucb": 16.89},
    "U[0.25, 0.75]": {"thompson": 40.54, "kl-ucb": 42.71, "ts-ucb": 26.92},
    "Beta(1, 8)": {"thompson": 37.71, "kl-ucb": 37.98, "ts-ucb": 24.74},
}
_PRIORS = [("uniform", 0, 1), ("uniform", 0.25, 0.75), ("beta", 1, 8)]


@eqx.filter_jit
def _regrets(policy: qb.Policy, means: jax.Array) -> jax.Array:
    def one(means: jax.Array, key: jax.Array) -> jax.Array:
        return qb.simulate(qb.Problem.bernoulli(means), policy, 500, key).regret

    return jax.vmap(one)(means, jax.random.split(jax.random.key(0), len(means)))


def on_drawn_coins(name: str, prior: str, runs: int) -> Measure:
    kind, *parameters = _PRIORS[list(PUBLISHED).index(prior)]
    means = getattr(np.random.default_rng(0), kind)(*parameters, (runs, 10))
    return mean(_regrets(qb.policy(name, **{"draws": 100} if name == "ts-ucb" else {}), means))


def run(report: Report) -> None:
    names = report.size(["thompson", "kl-ucb", "ts-ucb"], ["kl-ucb"])
    ours = functools.partial(on_drawn_coins, runs=report.size(4096, 4))
    rows = [
        [prior, *(f"{ours(name, prior)} ({published[name]})" for name in names)]
        for prior, published in PUBLISHED.items()
    ]
    report.table("published", ["the coins' means", *(f"`{name}`" for name in names)], rows)

    horizons = report.size({"1e5": (10**5, None), "1e8": (10**8, 0.05), "1e12": (10**12, 0.05)}, {})
    rows = [
        [
            f"`{name}`",
            *(
                regret(qb.load("close-rewards"), qb.policy(name), horizon, 256, batch=batch)
                for horizon, batch in horizons.values()
            ),
        ]
        for name in (*names, "q-threshold")
    ]
    report.table("opponents", ["regret", *(f"T = {label}" for label in horizons)], rows)
