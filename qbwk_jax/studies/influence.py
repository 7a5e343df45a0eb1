"""Which mean, budget or setting moves the regret and the reward most."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import unknown_name, whole_number
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.numerics.tails import Tail, warn_if_heavy
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.problems.analysis import warn_if_uncertified
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.problem import Problem, require_single
from qbwk_jax.problems.tilted import Tilted
from qbwk_jax.sensitivity.gradients import METHODS, Gradient, regret_gradient
from qbwk_jax.sensitivity.settings import float_settings
from qbwk_jax.sweeps.in_memory import root_key
from qbwk_jax.sweeps.optima import relaxation
from qbwk_jax.sweeps.threads import Progress, threaded

_BATCH = 256
_SCORE_HORIZON = 1000  # Beyond it, the score function's noise outweighs smoothing's bias.
_SIGNIFICANT = 2.0


@dataclasses.dataclass(frozen=True)
class Influence:
    """The derivatives of the total regret and reward in one parameter, in the user's units."""

    kind: str  # "reward", "cost", "budget" or "setting".
    arm: str | None
    name: str  # Of the reward, the resource or the setting.
    value: float
    regret: float
    reward: float
    se: float  # Of both: they differ by the exact derivative of OPT.
    method: str

    @property
    def label(self) -> str:
        if self.arm is not None:
            return f"mean {self.name} of {self.arm}"
        return f"{self.name} budget per round" if self.kind == "budget" else f"setting {self.name}"

    @property
    def significant(self) -> bool:
        return abs(self.regret) > _SIGNIFICANT * self.se


@dataclasses.dataclass(frozen=True)
class Ranking:
    """`parameters` are ranked by how much 1% more of each moves the regret."""

    horizon: int
    seeds: int
    regret: float
    regret_se: float
    degenerate: bool
    reweighted: bool  # Means were moved by reweighting outcomes, so correlated ones move along.
    parameters: list[Influence]
    tail: Tail | None = None  # Of the regret.


def rank_parameters(
    problem: Problem,
    policy: Policy,
    horizon: int,
    seeds: int = 8192,
    *,
    seed: int = 0,
    method: str | None = None,
    step: float | None = None,
    charge: str = "sample",
    progress: Progress | None = None,
) -> Ranking:
    """The gradient in every arm's means, every budget and every setting, on all cores.

    A table's or a log's mean is moved by reweighting its outcomes.

    Args:
        problem: the truth, which a policy never sees.
        policy: a built-in one or your own.
        horizon: T.
        seeds: the number of runs.
        seed: the root of all keys.
        method: for the arms' probabilities: `"score"`, which is unbiased, or `"smoothing"`, which
            is less noisy at long horizons. By default the first up to T = 1,000.
        step: of smoothing, in standard deviations of a coin and as a share of a budget. The
            default is 2/√T, at most 0.1 and, in blocks, at least 0.002.
        charge: as for `simulate`.
        progress: called with the seeds done and their total.

    Returns:
        The `regret`, and `parameters`, ranked by how much 1% more of each moves it.
    """
    horizon, seeds = (
        whole_number("horizon", horizon, 1, limits.HORIZON),
        whole_number("seeds", seeds, 2, limits.SEEDS),
    )
    require_single(problem)
    if method is not None and method not in METHODS:
        raise unknown_name("method", method, METHODS)
    means, coins = (
        np.asarray(problem.outcomes.means(), float),
        isinstance(problem.outcomes, Bernoulli),
    )
    at_edge = coins and bool(((means == 0) | (means == 1)).any())
    method = method or ("score" if horizon <= _SCORE_HORIZON and not at_edge else "smoothing")
    moved = (
        problem
        if coins
        else dataclasses.replace(problem, outcomes=Tilted(problem.outcomes, jnp.zeros(means.shape)))
    )
    batch, parts = min(seeds, _BATCH), ("probabilities", "budgets", "settings")
    count = -(-seeds // batch)

    def run(index: int) -> Gradient:
        key = derive(root_key(seed), index)
        return jax.device_get(
            regret_gradient(
                moved,
                policy,
                horizon,
                key,
                batch,
                parts=parts,
                method=method,
                step=step,
                charge=charge,
            )
        )

    batches = []
    # The first runs alone, so that it is compiled once.
    for gradient in itertools.chain(threaded(run, [0]), threaded(run, range(1, count))):
        batches.append(gradient)
        if progress is not None:
            progress(len(batches), count)
    mean = jax.tree.map(lambda *values: np.mean(values, axis=0, dtype=float), *batches)
    error = jax.tree.map(
        lambda *values: np.sqrt(np.sum(np.square(values, dtype=float), axis=0)) / count, *batches
    )
    rows = sorted(
        _influences(problem, policy, horizon, mean, error),
        key=lambda row: -abs(row.regret * row.value),
    )
    warn_if_uncertified(relaxation(problem))
    degenerate = bool(relaxation(problem).degenerate)
    return Ranking(
        horizon,
        count * batch,
        float(mean.regret),
        float(error.regret_se),
        degenerate,
        not coins,
        rows,
        warn_if_heavy(type(policy).__name__, np.concatenate([part.regrets for part in batches])),
    )


def _influences(
    problem: Problem, policy: Policy, horizon: int, mean: Any, error: Any
) -> Iterator[Influence]:
    optimum, means = relaxation(problem), np.asarray(problem.outcomes.means(), float)
    prices = np.asarray(optimum.prices[1:], float)
    opt_slope = horizon * np.outer(np.append(1.0, -prices), np.asarray(optimum.shares, float))
    slope, se = (
        np.asarray(jax.tree.leaves(tree.outcomes)[0]) for tree in (mean.problem, error.problem_se)
    )
    movable = np.ones(means.shape, bool)
    if not isinstance(problem.outcomes, Bernoulli):
        # From the tilt of a coordinate to its mean, which moves by its variance.
        covariance = np.asarray(problem.outcomes.covariance(), float)
        variance = np.einsum("iia->ia", covariance)
        movable = variance > 1e-10 * means**2
        variance = np.where(movable, variance, 1.0)
        slope, se, opt_slope = (
            slope / variance,
            se / variance,
            np.einsum("ija,ia->ja", covariance, opt_slope) / variance,
        )
    for row, arm in np.argwhere(movable):
        kind, name = (
            ("reward", problem.labels.reward) if row == 0 else ("cost", problem.resources[row - 1])
        )
        yield Influence(
            kind,
            problem.arms[arm],
            name,
            value=float(means[row, arm]),
            regret=float(slope[row, arm]),
            reward=float(opt_slope[row, arm] - slope[row, arm]),
            se=float(se[row, arm]),
            method=mean.methods["probabilities"],
        )
    for index, name in enumerate(problem.resources):
        rate, regret = (
            float(problem.budget_per_round[index]),
            float(mean.problem.budget_per_round[index]),
        )
        if np.isfinite(rate):
            budget_se = float(error.problem_se.budget_per_round[index])
            yield Influence(
                "budget",
                None,
                name,
                rate,
                regret,
                float(horizon * prices[index]) - regret,
                budget_se,
                "smoothing",
            )
    for name, value in float_settings(policy).items():
        if (regret := getattr(mean.policy, name)) is not None:
            yield Influence(
                "setting",
                None,
                name,
                value,
                float(regret),
                -float(regret),
                float(getattr(error.policy_se, name)),
                "smoothing",
            )
