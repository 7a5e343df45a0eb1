"""The corrections since the first release, and which stored cells each of them touches.

A store records how many of them its results have. A new one goes at the end of `CORRECTIONS`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.modules import overrides
from qbwk_jax.files.grids import GridPolicy
from qbwk_jax.learners.circuits import circuits_of
from qbwk_jax.lp import Game
from qbwk_jax.policies.allocator import DEFAULT_BATCH
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.door import unwrapped
from qbwk_jax.policies.options import EVERY_PULL
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.policies.ucb import UCB
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.scales import finite_budget, units
from qbwk_jax.problems.table import Mixed, Table
from qbwk_jax.quantum import CanonicalQAE, Coordinatewise, Multivariate, Shots, TaperedQAE
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.sweeps.optima import relaxation

_BUILT_IN = (PrimalDual, TwoPhase, UCB, Thompson, Clairvoyant)


class Stored(NamedTuple):
    """A problem and a policy as they are today, and what the store knows of them."""

    problem: Problem
    entry: GridPolicy
    batch: float | None  # ρ, or None for a run in rounds.
    opt_per_round: float
    relisted: bool  # The store holds the same law, with other outcomes listed.
    had_other_default: bool  # The stored object is this policy with the old default growth.


class Correction(NamedTuple):
    name: str
    touches: Callable[[Stored], bool]


def _circuits(cell: Stored) -> Any:
    return circuits_of(cell.entry.policy, setting_of(cell.problem, jnp.int32(2)))


def _estimators(cell: Stored) -> list[QuantumEstimator]:
    if (circuits := _circuits(cell)) is None:
        return []
    vector = [circuits.cost.estimator] if isinstance(circuits.cost, Coordinatewise) else []
    return [circuits.reward, *vector]


def _wide_lp(cell: Stored) -> bool:
    if not np.isclose(relaxation(cell.problem).opt_per_round, cell.opt_per_round, 2e-5, 0):
        return True
    unit = np.asarray(units(cell.problem))
    means = np.asarray(cell.problem.outcomes.means()) / unit[:, None]
    rates = np.asarray(finite_budget(cell.problem)) / unit[1:]
    # Beyond these, the old tolerances or the old floor under a budget could change a policy's LP.
    wide = (rates < 1e-2).any() or means[0].max() < 1e-3 or ((means > 0) & (means < 1e-5)).any()
    return wide and type(cell.entry.policy) is not PrimalDual


def _leaky_setting(cell: Stored) -> bool:
    outcomes = cell.problem.outcomes
    if isinstance(outcomes, Mixed):
        old = np.maximum(outcomes.table.largest(), (outcomes.coins.mean > 0).any(axis=1))
        return bool(((old != outcomes.largest()) & (old > 0)).any())
    if isinstance(outcomes, Table) and type(cell.entry.policy) not in _BUILT_IN:
        # The built-in policies treat all orders alike, but another may not.
        return cell.relisted or not np.array_equal(outcomes.support().values, outcomes.values)
    return cell.relisted


def _rare_tests(cell: Stored) -> bool:
    options = cell.entry.options
    return cell.had_other_default or (
        options is not None and options["name"] == "two-phase" and "growth" not in options
    )


def _loose_medians(cell: Stored) -> bool:
    return any(
        isinstance(estimator, TaperedQAE)
        and (estimator.noise is not None or estimator.max_run is not None)
        and _circuits(cell).failure is not None
        for estimator in _estimators(cell)
    )


def _shared_register(cell: Stored) -> bool:
    hardware = {(e.backend, str(e.max_run)) for e in _estimators(cell)}
    return len(hardware) > 1 and any(backend == "statevector" for backend, _ in hardware)


def _replaced_subclass(cell: Stored) -> bool:
    policy = cell.entry.policy
    return (
        isinstance(policy, Clairvoyant) and type(policy) is not Clairvoyant and policy.means is None
    )


def _held_down_arms(cell: Stored) -> bool:
    outcomes = cell.problem.outcomes
    is_log = not outcomes.binary and not isinstance(outcomes, Table)
    return is_log and isinstance(cell.entry.policy, Thompson)


def _overexploring_blocks(cell: Stored) -> bool:
    if cell.batch is None or not isinstance(cell.entry.policy, Thompson):
        return False
    outcomes = cell.problem.outcomes
    two_outcomes = outcomes.binary or (isinstance(outcomes, Table) and len(outcomes.chances()) <= 2)
    return bool(cell.problem.resources) or cell.batch < DEFAULT_BATCH or not two_outcomes


def _takes_shots(cell: Stored) -> bool:
    policy = cell.entry.policy
    return isinstance(policy, Thompson) and isinstance(policy.estimator, Shots)


def _uneven_ties(cell: Stored) -> bool:
    is_fine = cell.batch is not None and cell.batch < DEFAULT_BATCH
    return is_fine and isinstance(cell.entry.policy, PrimalDual)


def _heavy_prior(cell: Stored) -> bool:
    outcomes = cell.problem.outcomes
    is_short = isinstance(outcomes, Table) and 2 < len(outcomes.probabilities) <= 8
    return is_short and isinstance(cell.entry.policy, Thompson)


def _unshared_contexts(cell: Stored) -> bool:
    return bool(cell.problem.contexts) and isinstance(cell.entry.policy, Thompson)


def _uncounted_lps(cell: Stored) -> bool:
    in_blocks = bool(cell.problem.contexts) and cell.batch is not None
    return in_blocks and isinstance(cell.entry.policy, PrimalDual)


def _blinded_subclass(cell: Stored) -> bool:
    policy = cell.entry.policy
    return (
        bool(cell.problem.contexts)
        and isinstance(policy, _BUILT_IN)
        and overrides(policy, "report", "watch")
    )


def _charged_by_formula(cell: Stored) -> bool:
    """The √d estimator was also the cheaper one for the canonical estimator from 5 resources."""
    policy, circuits = cell.entry.policy, _circuits(cell)
    cost = None if circuits is None else circuits.cost
    own = getattr(cost, "estimator", None)
    was_cheaper = (
        getattr(policy, "vectors", None) == "cheaper"
        and type(own) is CanonicalQAE
        and own.is_ideal
        and len(cell.problem.resources) >= 5
    )
    solvers = jax.tree.leaves(policy, is_leaf=lambda part: isinstance(part, Game))
    has_qram = any(isinstance(part, Game) and part.uses_qram for part in solvers)
    return isinstance(cost, Multivariate) or was_cheaper or has_qram


CORRECTIONS = (
    Correction("LPs whose entries span many decades are now solved rightly", _wide_lp),
    Correction("a policy's Setting no longer gives away the means by its support", _leaky_setting),
    Correction("two-phase now tests often by default (growth=2 is the old policy)", _rare_tests),
    Correction("medians under noise or a cap are now sized by the exact tail", _loose_medians),
    Correction("each statevector estimator now has a register of its own", _shared_register),
    Correction("a subclass of Clairvoyant is no longer replaced by its base", _replaced_subclass),
    Correction("Thompson no longer gives up on a log's unlucky arms", _held_down_arms),
    Correction("Thompson's blocks now explore as much as its rounds do", _overexploring_blocks),
    Correction("q-shots now has the right tails before and after its first shot", _takes_shots),
    Correction("primal-dual's fine blocks now share a tie evenly, as its rounds do", _uneven_ties),
    Correction("Thompson's prior on a short table no longer grows with its length", _heavy_prior),
    Correction("q-shots no longer repeats a shot that tells nothing", _takes_shots),
    Correction("Thompson's contexts now share what they learn", _unshared_contexts),
    Correction("primal-dual's blocks with contexts now count their LPs", _uncounted_lps),
    Correction("a subclass that only reports or watches now sees the context", _blinded_subclass),
    Correction("phase oracles and Gibbs states now cost their true degree", _charged_by_formula),
)


def missed(cell: Stored, known: int) -> list[str]:
    """The corrections, beyond the first `known`, that change this cell's results."""
    cell = cell._replace(entry=cell.entry._replace(policy=unwrapped(cell.entry.policy)))
    return [correction.name for correction in CORRECTIONS[known:] if correction.touches(cell)]


def with_old_default(policy: BasePolicy) -> BasePolicy | None:
    """What the same constructor call built before the default growth changed, if it differs."""
    if not isinstance(policy, TwoPhase) or not np.isclose(policy.growth, EVERY_PULL, 1e-7, 0):
        return None
    return jax.tree.map(lambda leaf: leaf * 0 + 2 if leaf is policy.growth else leaf, policy)


def is_relisted(problem: Problem, arrays: dict[str, np.ndarray]) -> bool:
    """Whether stored `arrays` are this table, but for outcomes that hardly ever happen."""
    if not isinstance(problem.outcomes, Table) or "probabilities" not in arrays:
        return False
    old = Table(*(jnp.asarray(arrays[name]) for name in ("probabilities", "values", "counts")))
    return (
        not np.array_equal(old.counts, problem.outcomes.counts)
        and np.array_equal(arrays["budget_per_round"], problem.budget_per_round)
        and all(_same_law(old, problem.outcomes, arm) for arm in range(len(problem.arms)))
    )


def _same_law(first: Table, second: Table, arm: int) -> bool:
    values = np.hstack([np.asarray(table.values)[:, :, arm] for table in (first, second)])
    signed = np.append(np.asarray(first.chances())[:, arm], -np.asarray(second.chances())[:, arm])
    outcome = np.unique(values, axis=1, return_inverse=True)[1].ravel()
    return bool(np.abs(np.bincount(outcome, signed)).sum() < 1e-6)
