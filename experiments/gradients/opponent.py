"""The strongest classical policy that we can make, against `q-shots` tuned in the same way."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import qbwk_jax as qb
from experiments.gradients.judging import TAIL, fresh_regrets, tail
from experiments.measures import mean, sweep
from experiments.report import Report
from qbwk_jax.learners.draws import Draw
from qbwk_jax.learners.sampled_posterior import Sampled, SampledPosterior

HORIZON, BATCH = 100_000, 0.05


class HopefulPosterior(SampledPosterior):
    """Adds to each reward a bonus that fades as the arm's pulls near their share of the horizon."""

    optimism: jax.Array
    reach: jax.Array
    power: jax.Array

    def draw(self, belief: Sampled, key: jax.Array) -> Draw:
        draw, setting, tally = super().draw(belief, key), belief.setting, belief.posterior.tally
        pulls = tally.samples[0].astype(float) + 2
        rate = (tally.successes[0].astype(float) + 1) / pulls
        level = jnp.log1p(self.reach * setting.horizon.astype(float) / (setting.arms * pulls))
        bonus = self.optimism * jnp.sqrt(rate * (1 - rate) / pulls) * level**self.power
        is_reward = jnp.arange(1 + setting.resources)[:, None] == 0
        shift = jnp.where(is_reward, bonus[None], 0.0)
        return draw._replace(means_at=lambda scores: draw.means_at(scores) + shift)


class Hopeful(qb.Thompson):
    """For coins. Its four numbers span Thompson sampling and indices that know the horizon."""

    optimism: jax.Array
    reach: jax.Array
    power: jax.Array

    def __init__(self, batch: float | None = None) -> None:
        super().__init__(width=0.3, batch=batch)
        self.optimism, self.reach, self.power = jnp.array([0.7, 1.0, 0.5])

    @property
    def learner(self) -> HopefulPosterior:
        return HopefulPosterior(self.width, self.optimism, self.reach, self.power)


def close_coins(key: jax.Array) -> qb.Problem:
    """Like `close-rewards`: eight arms within 0.08, around a random level, and an ample budget."""
    level, *offsets = jax.random.uniform(key, (9,))
    return qb.Problem.bernoulli(0.25 + 0.5 * level + 0.08 * jnp.stack(offsets), [[0.2] * 8], [0.8])


def contenders(family: Callable[[jax.Array], qb.Problem]) -> dict[str, qb.Policy]:
    """Each side gets the same steps, seeds and problems."""
    usual = {f"`{name}`": qb.policy(name, batch=BATCH) for name in ("thompson", "q-shots")}
    policies = dict(usual)
    for name, start in (usual | {"`Hopeful`": Hopeful(BATCH)}).items():
        tuned = qb.tune(family, start, HORIZON, jax.random.key(0), seeds=192, fresh_seeds=2)
        settings = ", ".join(f"{key} {value:.2g}" for key, value in tuned.settings.items())
        policies[f"{name}, tuned: {settings}"] = tuned.policy
        print(name, settings, np.round(tuned.history[::4]), flush=True)
    return dict(sorted(policies.items(), key=lambda pair: "q-shots" in pair[0]))


def in_rounds(policy: Any) -> qb.Policy:
    fresh = object.__new__(type(policy))
    for field in dataclasses.fields(policy):
        value = None if field.name == "batch" else getattr(policy, field.name)
        object.__setattr__(fresh, field.name, value)
    return fresh


def table(report: Report, name: str, regrets: dict[str, np.ndarray]) -> None:
    classical = (mean(values) for label, values in regrets.items() if "q-shots" not in label)
    best = min(classical)
    rows = [[label, *tail(x), f"{x.mean() / best.value:.2f}"] for label, x in regrets.items()]
    report.table(name, ["policy", *TAIL, "over the best classical"], rows)


def run(report: Report) -> None:
    problem = qb.load("close-rewards")
    if report.quick:
        table(
            report, "opponent", {"`Hopeful`": sweep(problem, in_rounds(Hopeful()), 100, 64).regret}
        )
        return
    policies = contenders(close_coins)
    fresh = {label: fresh_regrets(close_coins, x, HORIZON, 4096) for label, x in policies.items()}
    table(report, "opponent-close", fresh)
    del policies["`thompson`"]  # The catalog's table has it.
    runs = {label: sweep(problem, in_rounds(x), HORIZON, 512) for label, x in policies.items()}
    table(report, "opponent", {label: run.regret for label, run in runs.items()})
