"""How much of the worth of a table's contexts is only the noise of its rows."""

import numpy as np
from scipy import optimize, sparse

from qbwk_jax.files import cautions
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.problem import Problem, offered_pairs, relabelled
from qbwk_jax.problems.scales import finite_budget

_FOLDS = 5
_FEW_ROWS = 30
_MOSTLY_NOISE, _NEGLIGIBLE = 0.5, 0.002  # Of the contexts' worth, and of OPT.
_MOST_UNDIVIDED = 0.05  # Of the rounds: those of contexts in which an arm has a single row.


def with_held_out(where: str, problem: Problem, pulls: np.ndarray) -> Problem:
    """`problem`, which now tells what its optimum earns on rows that did not choose it."""
    means, chances, budget = (
        np.asarray(part, float)
        for part in (problem.outcomes.means(), problem.context_chances, finite_budget(problem))
    )
    sums, counts = _folds(problem, pulls)
    filled, offered = (counts > 0).sum(axis=0), offered_pairs(problem)
    sums *= offered
    least = np.where(offered, pulls, np.inf).reshape(chances.size, -1).min(axis=1)
    few = ", ".join(f"'{problem.contexts[k]}' ({least[k]:,.0f})" for k in np.argsort(least)[:3])
    scarce = (
        f"{where}: some contexts have so few rows that the optimum partly fits their noise. The "
        f"fewest for an arm are in {few}."
    )
    advice = "Join small contexts into larger ones."
    if chances @ (offered & (filled < 2)).reshape(chances.size, -1).any(axis=1) > _MOST_UNDIVIDED:
        cautions.warn(f"{scarce} None can be held out to show how much is noise. {advice}")
        return problem

    def pooled(means: np.ndarray) -> np.ndarray:
        return np.einsum("ika,k->ia", means.reshape(len(means), chances.size, -1), chances)

    def earned(chosen_on: np.ndarray, judged_on: np.ndarray) -> tuple[float, float]:
        blind = _earned(pooled(chosen_on), pooled(judged_on), np.ones(1), budget)
        return _earned(chosen_on, judged_on, chances, budget), blind

    def held_out(fold: int) -> tuple[float, float]:
        """A pair with fewer rows than folds takes its own in turn, so that none judges itself."""
        taken = np.arange(_FOLDS)[:, None] == fold % filled
        own, size = (sums * taken[:, None]).sum(axis=0), (counts * taken).sum(axis=0)
        rest = (counts * ~taken).sum(axis=0)
        trained = (sums * ~taken[:, None]).sum(axis=0) / np.where(rest > 0, rest, 1)
        return earned(np.where(rest > 0, trained, offered * _elsewhere(means, chances)), own / size)

    held, held_blind = np.mean([held_out(fold) for fold in range(_FOLDS)], axis=0)
    best, blind = earned(means, means)
    noise = best - blind - max(held - held_blind, 0)
    figures = (
        f"OPT per round is {best:.4g} on all rows, but {held:.4g} on held-out rows, where it is "
        f"{held_blind:.4g} without contexts."
    )
    if least.min() < _FEW_ROWS:
        cautions.warn(f"{scarce} {figures} {advice}")
    elif noise > max(_MOSTLY_NOISE * (best - blind), _NEGLIGIBLE * best):
        cautions.warn(f"{where}: most of what the contexts seem to be worth is noise. {figures}")
    return relabelled(problem, held_out=(float(held), float(held_blind)))


def _elsewhere(means: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """For each pair, its arm's means in the other contexts."""
    parts = means.reshape(len(means), chances.size, -1) * chances[:, None]
    others = (parts.sum(axis=1, keepdims=True) - parts) / np.maximum(1 - chances, 1e-30)[:, None]
    return others.reshape(means.shape)


def _folds(problem: Problem, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each fold's sums and weights by pair. The split is random, but the same in every reading."""
    outcomes, random = problem.outcomes, np.random.default_rng(0)
    if isinstance(outcomes, Log):
        rows = np.asarray(outcomes.rows, float)
        rows = np.column_stack([rows, np.ones(len(rows))])
        if outcomes.weights is not None:
            rows *= np.maximum(np.asarray(outcomes.weights, float), 1e-30)[:, None]
        groups = np.split(rows, np.asarray(outcomes.starts)[1:])
        # The arms of a wide table share their rows, and so must share their folds.
        mixed = (own[np.random.default_rng(0).permutation(len(own))] for own in groups)
        sums = [[own[fold::_FOLDS].sum(axis=0) for fold in range(_FOLDS)] for own in mixed]
        by_fold: np.ndarray = np.transpose(sums, (1, 2, 0))
        return by_fold[:, :-1], by_fold[:, -1]
    # Of totals, each pull has one of two values.
    pulls = np.round(pulls).astype(np.int64)
    counts = np.array([(pulls + _FOLDS - 1 - fold) // _FOLDS for fold in range(_FOLDS)])
    low = np.zeros((len(problem.resources) + 1, 1))
    low[0], high = min(float(outcomes.least_reward()), 0.0), np.asarray(outcomes.largest())[:, None]
    share = (np.asarray(outcomes.means(), float) - low) / np.maximum(high - low, 1e-30)
    shrink = np.maximum(pulls / 1e8, 1)  # NumPy's draws count no further than 1e9.
    left = (pulls // shrink).astype(np.int64)
    good = np.round(share.clip(0, 1) * left).astype(np.int64)
    dealt = []
    for fold, size in enumerate(counts):
        taken = left // (_FOLDS - fold) + (left % (_FOLDS - fold) > 0)
        own = random.hypergeometric(good, left - good, taken)
        good, left = good - own, left - taken
        dealt.append(size * (low + (high - low) * own / np.maximum(taken, 1)))
    return np.array(dealt), counts


def _earned(
    chosen_on: np.ndarray, judged_on: np.ndarray, chances: np.ndarray, budget: np.ndarray
) -> float:
    """By the plan that is best at the first means, less the price of what it then overspends.

    HiGHS solves it, since a file should be read without waiting for a compiler.
    """
    unit = max(np.abs(chosen_on[0]).max(), 1e-30)
    rounds = sparse.kron(sparse.eye(chances.size), np.ones((1, chosen_on.shape[1] // chances.size)))
    rows = sparse.vstack([rounds, sparse.csr_array(chosen_on[1:] / budget[:, None])])
    found = optimize.linprog(-chosen_on[0] / unit, rows, np.append(chances, np.ones(budget.size)))
    if not found.success:
        return np.nan
    prices = -found.ineqlin.marginals[chances.size :] * unit / budget
    return float(judged_on[0] @ found.x - prices @ (judged_on - chosen_on)[1:] @ found.x)
