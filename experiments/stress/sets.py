"""The stress test on generated problems whose rounds play sets of arms."""

import numpy as np

import qbwk_jax as qb
from experiments.catalog import POLICIES
from experiments.report import Report
from experiments.stress import survey
from experiments.stress.checks import Sizes
from experiments.stress.families import BUDGETS, HORIZONS, Case
from qbwk_jax.policies.names import playable

FRESH_SEED = 2041  # Nothing was tuned on these problems. Take a new one after each fix.
FAMILIES = ("coins whose rewards add", "coins whose largest counts", "logs with groups and losses")
ARMS, SLOTS, EACH = 6, 3, 3
_GROUPS, _ROWS = (0, 1, 0, 2, 3, 3), 40
_RECOMMENDED_SIZES = Sizes(horizon=30_000, seeds=32, long_seeds=128, chunk=16)


def case(seed: int, family: str, number: int) -> Case:
    """Dearer arms earn more, and the arms at the edge of the best set are 0.001 to 0.1 apart."""
    rng = np.random.default_rng([seed, FAMILIES.index(family), number])
    budget, horizon = BUDGETS[number % len(BUDGETS)], HORIZONS[number % len(HORIZONS)]
    means = np.sort(rng.uniform(0.15, 0.85, (3, ARMS)))
    means[0, -SLOTS - 1] = means[0, -SLOTS] - 10 ** rng.uniform(-3, -1)
    means = means[:, rng.permutation(ARMS)]
    rates = {
        "slack": np.full(2, 0.95 * SLOTS),
        "binding": rng.uniform(0.5, 1, 2) * SLOTS * means[1:].mean(axis=1),
        "tiny": np.array([10 ** rng.uniform(-3, -1.5), SLOTS]),
    }[budget]
    if family.startswith("coins"):
        combine = "sum" if family == FAMILIES[0] else "max"
        problem = qb.Problem.bernoulli(means[0], means[1:], rates, slots=SLOTS, combine=combine)
    else:
        shape = np.exp(0.6 * rng.normal(size=(*means.shape, _ROWS)))
        rows = means[..., None] * shape / shape.mean(axis=-1, keepdims=True)
        rows[0] += 2 * (rows[0] - means[0, :, None])
        arm, flat = np.repeat(np.arange(ARMS), _ROWS), rows.reshape(3, -1)
        problem = qb.Problem.log(arm, flat[0], flat[1:], rates, slots=SLOTS, groups=_GROUPS)
    return Case(family, number, budget, horizon, problem)


def run(report: Report) -> None:
    if report.quick:  # The slow tests run a part of it.
        return
    cases = [case(FRESH_SEED, family, number) for family in FAMILIES for number in range(EACH)]
    names = playable(POLICIES, cases[0].problem)
    survey.survey(report, "stress-sets", lambda _: cases, names, _RECOMMENDED_SIZES)
