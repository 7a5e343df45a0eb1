"""What is asked of one policy on one problem."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

import qbwk_jax as qb
from experiments.measures import Measure, mean
from experiments.stress.families import Case
from qbwk_jax.sweeps.optima import relaxation

RECOMMENDED = ("thompson", "q-shots")
FINE_BATCH = 0.002
RUNAWAY = 20  # Times the median regret.
MOST_MEAN_OVER_MEDIAN = 2.5
MOST_OVER_THOMPSON = 1.15
MOST_BLOCKS_OFF = 0.03
_ROOT_T_HORIZON = 10**6


class Sizes(NamedTuple):
    horizon: int  # At which blocks are compared with rounds.
    seeds: int  # For that comparison.
    long_seeds: int
    chunk: int


class Trial(NamedTuple):
    """One policy's regrets on one problem, in units of the range of its rewards."""

    case: Case
    policy: str
    rounds: Measure
    blocks: Measure
    long: np.ndarray  # Of each seed.
    broken: list[str]  # The rules that some run did not keep.

    @property
    def median(self) -> float:
        return float(np.median(self.long))

    @property
    def has_a_scale(self) -> bool:
        """A median near 0, below what one pull can lose, is nothing to measure a tail by."""
        return self.median > 1

    @property
    def runaways(self) -> int:
        return int((self.long > RUNAWAY * max(self.median, 1)).sum())

    @property
    def mean_over_median(self) -> float:
        return float(self.long.mean() / self.median) if self.median > 0 else np.inf

    @property
    def blocks_agree(self) -> bool:
        apart, error = (
            self.blocks.value - self.rounds.value,
            np.hypot(self.blocks.se, self.rounds.se),
        )
        # Where nothing is lost, float32 and float64 differ in their roundings. NaN is no blocks.
        return not abs(apart) > max(MOST_BLOCKS_OFF * abs(self.rounds.value), 3 * error, 0.01)

    def loses_to(self, other: "Trial") -> bool:
        own, theirs = mean(self.long), mean(other.long)
        error = np.hypot(own.se, MOST_OVER_THOMPSON * theirs.se)
        return own.value - MOST_OVER_THOMPSON * abs(theirs.value) > max(3 * error, 1e-6)


def trial(case: Case, name: str, sizes: Sizes) -> Trial:
    """Blocks and rounds that disagree get new seeds, four times as many: some will by chance."""
    problem, broken = case.problem, set[str]()
    scale = float(problem.outcomes.largest()[0] - min(problem.outcomes.least_reward(), 0))

    def regrets(horizon: int, seeds: int, batch: float | None, seed: int = 0) -> np.ndarray:
        if batch is not None and not has_blocks(case):
            return np.full(seeds, np.nan)
        try:
            runs = qb.sweep(
                problem,
                qb.policy(name, **{"memory": case.memory * horizon} if case.memory else {}),
                horizon,
                seeds,
                seed=seed,
                batch=batch,
                chunk_size=sizes.chunk,
                delay=case.delay,
            )
        except qb.InputError:
            broken.add("NaN")
            return np.full(seeds, np.nan)
        broken.update(broken_rules(problem, horizon, runs))
        return np.asarray(runs.regret, np.float64) / scale

    def both_forms(seeds: int, seed: int) -> dict[str, Measure]:
        forms = {"rounds": None, "blocks": FINE_BATCH}
        return {form: mean(regrets(sizes.horizon, seeds, rho, seed)) for form, rho in forms.items()}

    pace = (long_horizon(case, name), 0.05) if has_blocks(case) else (3 * sizes.horizon, None)
    long = regrets(pace[0], sizes.long_seeds, pace[1])
    found = Trial(case, name, **both_forms(sizes.seeds, 0), long=long, broken=[])
    if not found.blocks_agree:
        found = found._replace(**both_forms(4 * sizes.seeds, 1))
    return found._replace(broken=sorted(broken))


def has_blocks(case: Case) -> bool:
    return not case.delay and "refill" not in case.problem.limits


def long_horizon(case: Case, name: str) -> int:
    """Where a budget binds, the primal-dual policies take √T/ρ blocks."""
    slow = name.endswith("primal-dual") and case.budget != "slack"
    return min(case.horizon, _ROOT_T_HORIZON) if slow else case.horizon


def broken_rules(problem: qb.Problem, horizon: int, runs: qb.Run) -> set[str]:
    """Only a run's last round may overdraw a budget, and only that may end it early.

    A stock that sells out or refills is never overdrawn. Nothing beats OPT but a violation.
    """
    stops, soft = (np.isin(problem.limits, own) for own in (["stop"], ["average", "floor"]))
    one_pull = np.asarray(problem.outcomes.largest())[1:] * (1 + 1e-5) * stops
    slots, pulled = 1 if problem.sets is None else problem.sets.slots, runs.pulls.sum(axis=1)
    spent = ((runs.budget_left < 0) & stops).any(axis=1)
    passes = 0 if runs.passes is None else runs.passes.sum(axis=1)
    counted = pulled + passes == runs.rounds
    if runs.passes is None and not stops.all():
        counted = pulled <= runs.rounds
    if problem.sets is not None:
        by_group = runs.pulls @ (
            np.array(problem.sets.groups)[:, None] == np.arange(len(problem.arms))
        )
        counted = (pulled <= slots * runs.rounds) & (by_group.max(axis=1) <= runs.rounds)
    rules = {
        "NaN": all(np.isfinite(part).all() for part in jax.tree.leaves(runs)),
        "overdrawn": (soft | (runs.budget_left >= -slots * one_pull)).all(),
        "OPT beaten": not soft.any() or _pays_for_its_lead(problem, runs),
        "rounds miscounted": counted.all()
        and ((runs.rounds == horizon) | (spent & (runs.rounds < horizon))).all(),
    }
    return {name for name, kept in rules.items() if not kept}


def _pays_for_its_lead(problem: qb.Problem, runs: qb.Run) -> bool:
    prices = np.abs(np.asarray(relaxation(problem, in_64_bits=True).prices[1:]))
    fair = mean(runs.regret + runs.violation @ prices)
    # A run that has used up a budget goes on earning until a cost is drawn.
    last_round = float(problem.outcomes.largest()[0]) * ("stop" in problem.limits)
    return fair.value > -4 * fair.se - last_round - 1e-3


def findings(trials: Mapping[str, Trial]) -> list[str]:
    """In words, every check that the policies fail on one problem."""
    found = []
    for name, own in trials.items():
        faults = list(own.broken)
        if not own.blocks_agree:
            faults.append(f"blocks have {own.blocks} and rounds {own.rounds}")
        if name in RECOMMENDED and own.has_a_scale and own.mean_over_median > MOST_MEAN_OVER_MEDIAN:
            faults.append(f"its mean is {own.mean_over_median:.3g} times its median")
        if name == "q-shots" and own.loses_to(classical := trials["thompson"]):
            faults.append(
                f"it has {mean(own.long).over(mean(classical.long))} of thompson's regret"
            )
        found += [f"`{name}` on {own.case}: {fault}." for fault in faults]
    return found
