"""A table's contexts: their chances, and how much of their worth is only the rows' noise."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize, sparse

from qbwk_jax.files import cautions
from qbwk_jax.problems.log import Log
from qbwk_jax.problems.pairing import require_every_pair, require_few_pairs
from qbwk_jax.problems.problem import Problem, finite_budget, relabelled

Coded = tuple[Sequence[str], np.ndarray]  # Names, and each row's index among them.
_FOLDS = 5
_FEW_ROWS = 30
_MOSTLY_NOISE, _NEGLIGIBLE = 0.5, 0.002  # Of the contexts' worth, and of OPT.


def paired(
    where: str, column: str, contexts: Coded, arms: Coded, trials: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's pair, and each context's share of the pulls."""
    shape = len(contexts[0]), len(arms[0])
    require_few_pairs(*shape, f"{where}, column '{column}': ")
    cautions.warn_about_names(where, contexts[0], "context")
    pairs = contexts[1] * shape[1] + arms[1]
    pulls = np.bincount(pairs, trials, minlength=shape[0] * shape[1])
    require_every_pair(pulls, contexts[0], arms[0], f"{where}: ")
    return pairs, pulls.reshape(shape).sum(axis=1) / pulls.sum()


def with_held_out(where: str, problem: Problem, pulls: np.ndarray) -> Problem:
    """`problem`, which now tells what its optimum earns on rows that did not choose it."""
    means, chances = (
        np.asarray(problem.outcomes.means(), float),
        np.asarray(problem.context_chances, float),
    )
    budget, (sums, counts) = np.asarray(finite_budget(problem), float), _folds(problem, pulls)

    def pooled(means: np.ndarray) -> np.ndarray:
        return np.einsum("ika,k->ia", means.reshape(len(means), chances.size, -1), chances)

    def earned(chosen_on: np.ndarray, judged_on: np.ndarray) -> tuple[float, float]:
        blind = _earned(pooled(chosen_on), pooled(judged_on), np.ones(1), budget)
        return _earned(chosen_on, judged_on, chances, budget), blind

    # A pair with too few rows for every fold is judged on all of them, which flatters it.
    trained = (
        _means(sums.sum(0) - own, counts.sum(0) - size, means)
        for own, size in zip(sums, counts, strict=True)
    )
    tested = (_means(own, size, means) for own, size in zip(sums, counts, strict=True))
    held, held_blind = np.mean(
        [earned(*both) for both in zip(trained, tested, strict=True)], axis=0
    )
    best, blind = earned(means, means)
    least = pulls.reshape(chances.size, -1).min(axis=1)
    noise = (best - blind) - (held - held_blind)
    if least.min() < _FEW_ROWS or noise > max(_MOSTLY_NOISE * (best - blind), _NEGLIGIBLE * best):
        few = ", ".join(f"'{problem.contexts[k]}' ({least[k]:,.0f})" for k in np.argsort(least)[:3])
        cautions.warn(
            f"{where}: some contexts have so few rows that the optimum partly fits their noise. "
            f"The fewest for an arm are in {few}. OPT per round is {best:.4g} on all rows, but "
            f"{held:.4g} on held-out rows, where it is {held_blind:.4g} without contexts. Join "
            "small contexts into larger ones."
        )
    return relabelled(problem, held_out=(float(held), float(held_blind)))


def _means(sums: np.ndarray, counts: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    return np.where(counts > 0, sums / np.maximum(counts, 1), otherwise)


def _folds(problem: Problem, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each fold's sums and counts by pair. The split is random, but the same in every reading."""
    outcomes, random, pulls = problem.outcomes, np.random.default_rng(0), pulls.astype(np.int64)
    counts = np.array([(pulls + _FOLDS - 1 - fold) // _FOLDS for fold in range(_FOLDS)])
    if isinstance(outcomes, Log):
        groups = np.split(np.asarray(outcomes.rows), np.asarray(outcomes.starts)[1:])
        # The arms of a wide table share their rows, and so must share their folds.
        mixed = (own[np.random.default_rng(0).permutation(len(own))] for own in groups)
        sums = [
            [own[fold::_FOLDS].sum(axis=0, dtype=float) for fold in range(_FOLDS)] for own in mixed
        ]
        return np.transpose(sums, (1, 2, 0)), counts
    # Of totals, each pull has one of two values.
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
