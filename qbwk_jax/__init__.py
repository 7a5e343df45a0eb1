"""Bandits with knapsacks, classical and quantum, in JAX. The quantum parts are simulated."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from qbwk_jax import learners as learners
    from qbwk_jax import lp as lp
    from qbwk_jax import quantum as quantum
    from qbwk_jax.base.errors import InputError as InputError
    from qbwk_jax.base.errors import InputWarning as InputWarning
    from qbwk_jax.base.errors import TailWarning as TailWarning
    from qbwk_jax.checks.estimators import check_estimator as check_estimator
    from qbwk_jax.checks.learners import check_learner as check_learner
    from qbwk_jax.checks.policies import check_policy as check_policy
    from qbwk_jax.checks.solvers import check_solver as check_solver
    from qbwk_jax.circuits.device import run_on as run_on
    from qbwk_jax.circuits.export import circuit as circuit
    from qbwk_jax.circuits.hardware import hardware as hardware
    from qbwk_jax.files.loading import load as load
    from qbwk_jax.files.named_policies import policy as policy
    from qbwk_jax.learners.intervals import Bernstein as Bernstein
    from qbwk_jax.learners.intervals import ClassicalEstimator as ClassicalEstimator
    from qbwk_jax.learners.intervals import ClopperPearson as ClopperPearson
    from qbwk_jax.learners.intervals import Hoeffding as Hoeffding
    from qbwk_jax.learners.messages import Action as Action
    from qbwk_jax.learners.messages import Block as Block
    from qbwk_jax.learners.messages import Circuits as Circuits
    from qbwk_jax.learners.messages import Feedback as Feedback
    from qbwk_jax.learners.messages import LateFeedback as LateFeedback
    from qbwk_jax.learners.messages import Limit as Limit
    from qbwk_jax.learners.messages import Readout as Readout
    from qbwk_jax.learners.messages import SetBlock as SetBlock
    from qbwk_jax.learners.messages import Shares as Shares
    from qbwk_jax.learners.messages import Totals as Totals
    from qbwk_jax.learners.setting import Setting as Setting
    from qbwk_jax.numerics.multiplicative_weights import (
        MultiplicativeWeights as MultiplicativeWeights,
    )
    from qbwk_jax.policies.clairvoyant import Clairvoyant as Clairvoyant
    from qbwk_jax.policies.door import for_contexts as for_contexts
    from qbwk_jax.policies.primal_dual import PrimalDual as PrimalDual
    from qbwk_jax.policies.protocol import ContextualPolicy as ContextualPolicy
    from qbwk_jax.policies.protocol import Policy as Policy
    from qbwk_jax.policies.thompson import Thompson as Thompson
    from qbwk_jax.policies.two_phase import TwoPhase as TwoPhase
    from qbwk_jax.policies.ucb import UCB as UCB
    from qbwk_jax.problems.analysis import analyze as analyze
    from qbwk_jax.problems.catalog import random_problem as random_problem
    from qbwk_jax.problems.problem import Problem as Problem
    from qbwk_jax.problems.theorems import theorem_bounds as theorem_bounds
    from qbwk_jax.quantum import CanonicalQAE as CanonicalQAE
    from qbwk_jax.quantum import Shots as Shots
    from qbwk_jax.quantum import TaperedQAE as TaperedQAE
    from qbwk_jax.quantum import Thresholds as Thresholds
    from qbwk_jax.quantum.faults import QPU as QPU
    from qbwk_jax.reports.plots import plot as plot
    from qbwk_jax.sensitivity.gradients import expected_regret as expected_regret
    from qbwk_jax.sensitivity.gradients import regret_gradient as regret_gradient
    from qbwk_jax.sensitivity.tuning import tune as tune
    from qbwk_jax.simulation.engine import simulate as simulate
    from qbwk_jax.simulation.environment import Environment as Environment
    from qbwk_jax.simulation.run import Run as Run
    from qbwk_jax.simulation.run import Trace as Trace
    from qbwk_jax.store.results import open_results as open_results
    from qbwk_jax.store.states import load_state as load_state
    from qbwk_jax.store.states import save_state as save_state
    from qbwk_jax.studies.calibration import calibrate as calibrate
    from qbwk_jax.studies.comparison import compare as compare
    from qbwk_jax.studies.crossover import crossover as crossover
    from qbwk_jax.studies.grid import sweep_grid as sweep_grid
    from qbwk_jax.studies.influence import rank_parameters as rank_parameters
    from qbwk_jax.sweeps.in_memory import sweep as sweep

__version__ = "0.1.0"

# Names load on first use, so that `qbwk --help` does not wait for JAX.
_NAMES_BY_MODULE = {
    "base.errors": ("InputError", "InputWarning", "TailWarning"),
    "checks.estimators": ("check_estimator",),
    "checks.learners": ("check_learner",),
    "checks.policies": ("check_policy",),
    "checks.solvers": ("check_solver",),
    "circuits.device": ("run_on",),
    "circuits.export": ("circuit",),
    "circuits.hardware": ("hardware",),
    "files.loading": ("load",),
    "policies.clairvoyant": ("Clairvoyant",),
    "learners.setting": ("Setting",),
    "learners.intervals": ("Bernstein", "ClassicalEstimator", "ClopperPearson", "Hoeffding"),
    "files.named_policies": ("policy",),
    "policies.door": ("for_contexts",),
    "numerics.multiplicative_weights": ("MultiplicativeWeights",),
    "learners.messages": (
        "Action",
        "Block",
        "Circuits",
        "Feedback",
        "LateFeedback",
        "Limit",
        "Readout",
        "SetBlock",
        "Shares",
        "Totals",
    ),
    "policies.primal_dual": ("PrimalDual",),
    "policies.protocol": ("ContextualPolicy", "Policy"),
    "policies.thompson": ("Thompson",),
    "policies.two_phase": ("TwoPhase",),
    "policies.ucb": ("UCB",),
    "problems.analysis": ("analyze",),
    "problems.catalog": ("random_problem",),
    "problems.problem": ("Problem",),
    "problems.theorems": ("theorem_bounds",),
    "quantum": ("CanonicalQAE", "Shots", "TaperedQAE", "Thresholds"),
    "quantum.faults": ("QPU",),
    "reports.plots": ("plot",),
    "sensitivity.gradients": ("expected_regret", "regret_gradient"),
    "sensitivity.tuning": ("tune",),
    "simulation.environment": ("Environment",),
    "simulation.engine": ("simulate",),
    "simulation.run": ("Run", "Trace"),
    "studies.calibration": ("calibrate",),
    "studies.comparison": ("compare",),
    "studies.crossover": ("crossover",),
    "studies.influence": ("rank_parameters",),
    "sweeps.in_memory": ("sweep",),
    "store.results": ("open_results",),
    "store.states": ("load_state", "save_state"),
    "studies.grid": ("sweep_grid",),
}
_MODULES = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}
_PACKAGES = ("learners", "lp", "quantum")
__all__ = sorted([*_MODULES, *_PACKAGES])  # noqa: PLE0605


def __getattr__(name: str) -> object:
    if name in _PACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
