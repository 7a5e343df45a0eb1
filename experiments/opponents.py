"""Our classical policies against their published regrets, and against `q-threshold`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import qbwk_jax as qb
from experiments.measures import Measure, mean, regret
from experiments.published_luck import uniforms
from experiments.report import Report

# DataWraith/banditbench: ten coins at T = 500. Its TS-UCB takes 100 draws.
PUBLISHED = {
    "U[0, 1]": {"thompson": 28.93, "kl-ucb": 29.63, "ts-ucb": 16.89},
    "U[0.25, 0.75]": {"thompson": 40.54, "kl-ucb": 42.71, "ts-ucb": 26.92},
    "Beta(1, 8)": {"thompson": 37.71, "kl-ucb": 37.98, "ts-ucb": 24.74},
}
_HORIZON = 500
_PRIORS = [("uniform", 0, 1), ("uniform", 0.25, 0.75), ("beta", 1, 8)]


@eqx.filter_jit
def _regrets(policy: qb.Policy, means: jax.Array, luck: jax.Array) -> jax.Array:
    """An arm's n-th pull succeeds if its n-th number in `luck` is below its mean."""

    def one(means: jax.Array, luck: jax.Array, key: jax.Array) -> jax.Array:
        def play(both: Any, key: jax.Array) -> tuple[Any, None]:
            (action, state), pulls, nothing = policy.select(both[0], key), both[1], jnp.zeros(0)
            reward = (luck[action.arm, pulls[action.arm]] < means[action.arm]).astype(float)
            state = policy.update(state, action, qb.Feedback(reward, nothing, nothing))
            return (state, pulls.at[action.arm].add(1)), None

        start = policy.init(qb.Setting(10, _HORIZON, binary=True)), jnp.zeros(10, int)
        pulls = jax.lax.scan(play, start, jax.random.split(key, _HORIZON))[0][1]
        return (pulls * (means.max() - means)).sum()

    return jax.vmap(one)(means, luck, jax.random.split(jax.random.key(0), len(means)))


def on_drawn_coins(name: str, prior: str, runs: int, as_published: bool = True) -> Measure:
    (kind, *parameters), rng = _PRIORS[list(PUBLISHED).index(prior)], np.random.default_rng(0)
    means, luck = getattr(rng, kind)(*parameters, (runs, 10)), rng.random((runs, 10, _HORIZON))
    if as_published:
        luck[:] = [uniforms(arm + 1, _HORIZON) for arm in range(10)]
    return mean(
        _regrets(qb.policy(name, **{"draws": 100} if name == "ts-ucb" else {}), means, luck)
    )


def run(report: Report) -> None:
    names = report.size(["thompson", "kl-ucb", "ts-ucb"], ["kl-ucb"])
    runs, rows = report.size(4096, 4), []
    for prior, published in PUBLISHED.items():
        for name in names:
            ours = (on_drawn_coins(name, prior, runs, same) for same in (True, False))
            rows.append([prior, f"`{name}`", published[name], *ours])
    header = ["the coins' means", "policy", "published", "ours, with that luck", "with fresh luck"]
    report.table("published", header, rows)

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
