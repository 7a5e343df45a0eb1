"""Which mean, budget or setting moves the regret and the reward most."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import whole_number
from qbwk_jax.numerics.randomness import derive
from qbwk_jax.numerics.tails import Tail, warn_if_heavy
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.batches import require_single
from qbwk_jax.problems.coins import Bernoulli
from qbwk_jax.problems.kinds import warn_if_violable
from qbwk_jax.problems.problem import Problem, offered_pairs, pair_names
from qbwk_jax.problems.relaxation import warn_if_uncertified
from qbwk_jax.problems.tilted import Tilted
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.sensitivity.evidence import pooled
from qbwk_jax.sensitivity.gradients import PARTS, Gradient, Inquiry, job_for_gradients
from qbwk_jax.sensitivity.samples import Request
from qbwk_jax.sensitivity.settings import float_settings
from qbwk_jax.sweeps.in_memory import root_key
from qbwk_jax.sweeps.optima import relaxation
from qbwk_jax.sweeps.threads import Progress, threaded

_BATCH = 256
_SIGNIFICANT = 2.0


@dataclasses.dataclass(frozen=True)
class Influence:
    """The derivatives of the total regret and reward in one parameter, in the user's units."""

    kind: str  # "reward", "cost", "budget", "context", "setting" or "qpu".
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
        return (
            f"{self.name} budget per round" if self.kind == "budget" else f"{self.kind} {self.name}"
        )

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
    policy: BasePolicy,
    horizon: int,
    seeds: int = 8192,
    *,
    seed: int = 0,
    method: str | None = None,
    step: float | None = None,
    charge: str = "sample",
    qpu: QPU | None = None,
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
        method: as for `expected_regret`. Where a coin's mean is 0 or 1, the default is the blend.
        step: likewise.
        charge: as for `simulate`.
        qpu: likewise. Its noise, and its other faults that are not 0, are ranked too.
        progress: called with the seeds done and their total.

    Returns:
        The `regret`, and `parameters`, ranked by how much 1% more of each moves it.
    """
    horizon, seeds = (
        whole_number("horizon", horizon, 1, limits.HORIZON),
        whole_number("seeds", seeds, 2, limits.SEEDS),
    )
    require_single(problem)
    warn_if_violable(problem._kinds, "This ranking")
    means, coins = (
        np.asarray(problem.outcomes.means(), float),
        isinstance(problem.outcomes, Bernoulli),
    )
    at_edge = coins and bool(((means == 0) | (means == 1)).any())
    method = method or ("blend" if at_edge else None)
    moved = (
        problem
        if coins
        else dataclasses.replace(problem, outcomes=Tilted(problem.outcomes, jnp.zeros(means.shape)))
    )
    batch, job = min(seeds, _BATCH), job_for_gradients(moved, policy, horizon, charge, qpu)
    inquiry, count = (
        Inquiry.of(job, Request.of(job, horizon, batch, method, step), PARTS),
        -(-seeds // batch),
    )

    def run(index: int) -> Any:
        return jax.device_get(inquiry.gather(derive(root_key(seed), index)))

    batches = []
    # The first runs alone, so that it is compiled once.
    for found in itertools.chain(threaded(run, [0]), threaded(run, range(1, count))):
        batches.append(found)
        if progress is not None:
            progress(len(batches), count)
    regrets, evidence = zip(*batches, strict=True)
    gradient = inquiry.answer(jnp.asarray(np.concatenate(regrets)), pooled(evidence), moved, qpu)
    rows = sorted(
        [
            *_of_problem(problem, horizon, gradient),
            *_of_contexts(problem, horizon, gradient),
            *_of_settings(policy, qpu, gradient),
        ],
        key=lambda row: -abs(row.regret * row.value),
    )
    warn_if_uncertified(relaxation(problem))
    degenerate = bool(relaxation(problem).degenerate)
    return Ranking(
        horizon,
        count * batch,
        float(gradient.regret),
        float(gradient.regret_se),
        degenerate,
        not coins,
        rows,
        warn_if_heavy(type(policy).__name__, gradient.regrets),
    )


def _of_problem(problem: Problem, horizon: int, gradient: Gradient) -> Iterator[Influence]:
    optimum, means = relaxation(problem), np.asarray(problem.outcomes.means(), float)
    prices = np.asarray(optimum.prices[1:], float)
    opt_slope = horizon * np.outer(
        np.append(1.0, -prices), np.asarray(optimum.shares, float)[: means.shape[1]]
    )
    slope, se = (
        np.asarray(jax.tree.leaves(tree.outcomes)[0], float)
        for tree in (gradient.problem, gradient.problem_se)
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
    names = pair_names(problem)
    for row, arm in np.argwhere(movable & offered_pairs(problem)):
        kind, name = (
            ("reward", problem.labels.reward) if row == 0 else ("cost", problem.resources[row - 1])
        )
        yield Influence(
            kind,
            names[arm],
            name,
            value=float(means[row, arm]),
            regret=float(slope[row, arm]),
            reward=float(opt_slope[row, arm] - slope[row, arm]),
            se=float(se[row, arm]),
            method=gradient.methods["probabilities"],
        )
    for index, name in enumerate(problem.resources):
        rate, regret = (
            float(problem.budget_per_round[index]),
            float(gradient.problem.budget_per_round[index]),
        )
        if np.isfinite(rate):
            budget_se = float(gradient.problem_se.budget_per_round[index])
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


def _of_contexts(problem: Problem, horizon: int, gradient: Gradient) -> Iterator[Influence]:
    """In each chance, as the others give way in proportion. A sole context cannot move."""
    if len(problem.contexts) < 2:
        return
    weights = np.asarray(problem.context_weights, float)
    chances, levels = weights / weights.sum(), np.asarray(relaxation(problem).context_prices, float)
    for index, name in enumerate(problem.contexts):
        others = np.delete(chances, index)
        # The weights are normalised, so a chance moves by less than its weight does.
        slope, se = (
            float(np.asarray(tree.context_weights)[index] * weights.sum() / others.sum())
            for tree in (gradient.problem, gradient.problem_se)
        )
        of_opt = horizon * (levels[index] - others @ np.delete(levels, index) / others.sum())
        chance = float(chances[index])
        yield Influence("context", None, name, chance, slope, of_opt - slope, se, "smoothing")


def _of_settings(policy: BasePolicy, qpu: QPU | None, gradient: Gradient) -> Iterator[Influence]:
    """Those of the policy and of the processor. They leave OPT as it is."""

    def row(kind: str, name: str, value: Any, slope: Any, se: Any, method: str) -> Influence:
        return Influence(
            kind, None, name, float(value), float(slope), -float(slope), float(se), method
        )

    for name, value in float_settings(policy).items():
        slope, se = (getattr(tree, name) for tree in (gradient.policy, gradient.policy_se))
        if slope is not None:
            yield row("setting", name, value, slope, se, gradient.methods["settings"])
    if qpu is None or gradient.qpu is None:
        return
    turns = [f" of {arm}" for arm in gradient.problem.arms] if qpu.over_rotation.ndim else [""]
    names = ["noise", "0 read as 1", "1 read as 0", *(f"over-rotation{of}" for of in turns)]
    columns = (np.hstack(jax.tree.leaves(tree)) for tree in (qpu, gradient.qpu, gradient.qpu_se))
    for name, value, slope, se in zip(names, *columns, strict=True):
        if value or name == "noise":
            yield row("qpu", name, value, slope, se, "smoothing")
