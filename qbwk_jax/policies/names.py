"""Policies and estimators by name."""

import inspect
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputError, require_positive, unknown_name
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.intervals import Bernstein, ClassicalEstimator, ClopperPearson, Hoeffding
from qbwk_jax.lp import Solver, solver
from qbwk_jax.policies.built_in import BuiltIn
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.kl_ucb import KLUCB
from qbwk_jax.policies.options import Estimator
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.policies.ts_ucb import TSUCB
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.policies.ucb import UCB
from qbwk_jax.problems.problem import Problem, features_of
from qbwk_jax.quantum import CanonicalQAE, Shots, TaperedQAE, Thresholds
from qbwk_jax.quantum.estimator import ONLY_Q_SHOTS, QuantumEstimator
from qbwk_jax.quantum.shots import doubts_processor

# A name that starts with "q-" is the same class with a quantum estimator.
POLICIES: dict[str, tuple[type[BuiltIn], str]] = {
    "q-primal-dual": (PrimalDual, "The paper's Algorithm 1"),
    "primal-dual": (PrimalDual, "Its classical twin (Badanidiyuru, Kleinberg and Slivkins)"),
    "q-two-phase": (TwoPhase, "The paper's Algorithm 2"),
    "two-phase": (TwoPhase, "Its classical twin (Li, Sun and Ye)"),
    "q-ucb": (UCB, "ucb with amplitude estimation; beyond the paper, no proof"),
    "ucb": (UCB, "The optimistic LP on the remaining budget (Agrawal and Devanur)"),
    "kl-ucb": (KLUCB, "ucb on Chernoff's bounds, at the level ln t (Garivier and Cappé)"),
    "q-threshold": (Thompson, "q-shots with threshold tests, for long horizons; no proof"),
    "q-shots": (Thompson, "thompson on shots, which need no phase register; no proof"),
    "q-thompson": (Thompson, "thompson with amplitude estimation; beyond the paper, no proof"),
    "thompson": (
        Thompson,
        "The sampled LP on the remaining budget (Ferreira, Simchi-Levi and Wang)",
    ),
    "ts-ucb": (TSUCB, "The LP at bounds whose width is set by posterior draws (Baek and Farias)"),
    "clairvoyant": (Clairvoyant, "The LP on the remaining budget, at the true means"),
}
QUANTUM_ESTIMATORS: dict[str, Callable[..., QuantumEstimator]] = {
    "tapered": TaperedQAE,
    "canonical": CanonicalQAE,
    "shots": Shots,
    "thresholds": Thresholds,
}
_OWN_ESTIMATORS = {"q-shots": "shots", "q-threshold": "thresholds"}
CLASSICAL_ESTIMATORS: dict[str, Callable[[], ClassicalEstimator]] = {
    "bernstein": Bernstein,
    "hoeffding": Hoeffding,
    "clopper-pearson": ClopperPearson,
}
_NO_SETTINGS = ("classical", "batch", "learner")
ESTIMATORS = (*QUANTUM_ESTIMATORS, *CLASSICAL_ESTIMATORS)


def is_quantum(name: str) -> bool:
    return name.startswith("q-")


def twin(name: str) -> str:
    return "thompson" if name in _OWN_ESTIMATORS else name.removeprefix("q-")


def playable(names: Iterable[str], problem: Problem, *more: str) -> list[str]:
    """Those of the named policies that can play the problem, beside `more` features."""
    wanted = *features_of(problem), *more
    return [x for x in names if not features.refusal(*POLICIES[x][0]._kind, *wanted)]


def setting_names(name: str) -> list[str]:
    """The keyword settings of a named policy."""
    if name not in POLICIES:
        raise unknown_name("policy", name, POLICIES)
    parameters = inspect.signature(POLICIES[name][0].__init__).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in _NO_SETTINGS]


def estimator_named(name: str, **hardware: Any) -> Estimator:
    if name not in ESTIMATORS:
        raise unknown_name("estimator", name, ESTIMATORS)
    quantum = QUANTUM_ESTIMATORS.get(name)
    return CLASSICAL_ESTIMATORS[name]() if quantum is None else quantum(**hardware)


def estimators_in(tree: Any) -> list[QuantumEstimator]:
    """The quantum estimators among the fields of a policy, or of its circuits."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, QuantumEstimator))
    return [part for part in parts if isinstance(part, QuantumEstimator)]


def has_quantum_part(given: BasePolicy) -> bool:
    learner = getattr(given, "own_learner", None)
    return bool(estimators_in(given)) or any(overrides(x, "circuits") for x in (given, learner))


def name_of(given: BasePolicy) -> str | None:
    """That of the built-in policy which it equals, in rounds or in blocks."""
    alike = (name for name, (kind, _) in POLICIES.items() if type(given) is kind)
    batch = getattr(given, "batch", None)
    return next((name for name in alike if eqx.tree_equal(policy(name, batch=batch), given)), None)


def twin_of(given: BasePolicy) -> str:
    """The built-in classical policy with the same rule, or else the one that we recommend."""
    rules = (name for name, (kind, _) in POLICIES.items() if isinstance(given, kind))
    return next((name for name in rules if not is_quantum(name)), "thompson")


def policy(
    name: str,
    *,
    estimator: str | Estimator | None = None,
    backend: str = "law",
    noise: float | str | None = None,
    max_run: int | None = None,
    bias: float | None = None,
    lp: str | Solver = "simplex",
    lp_eps: float | None = None,
    batch: float | None = None,
    **settings: Any,
) -> BasePolicy:
    """A built-in one. `qb.policy` explains the options, and also takes a user's own code."""
    known = setting_names(name)
    if settings.get("memory") is not None:
        features.require_together(features.MEMORY, *POLICIES[name][0]._kind)
    for setting in settings:
        if setting not in known:
            raise unknown_name(f"setting of {name}", setting, known)
    if lp_eps is not None:
        require_positive("lp_eps", lp_eps)
    hardware = {"backend": backend, "noise": noise, "max_run": max_run}
    shots = estimator_named(_OWN_ESTIMATORS.get(name, "shots"), **hardware, bias=bias)
    if doubts_processor(shots):
        if is_quantum(name) and name not in _OWN_ESTIMATORS:
            raise InputError(f"{name} must be told the processor's faults. {ONLY_Q_SHOTS}")
        hardware["noise"] = None
    if estimator is not None and not isinstance(estimator, Estimator):
        estimator = estimator_named(estimator, **hardware)
    quantum = shots if name in _OWN_ESTIMATORS else estimator_named("tapered", **hardware)
    if isinstance(estimator, QuantumEstimator) and name not in _OWN_ESTIMATORS:
        quantum = estimator
    classical = estimator if isinstance(estimator, ClassicalEstimator) else Bernstein()
    build = POLICIES[name][0]
    accepted = inspect.signature(build.__init__).parameters
    sampler = classical if "classical" in accepted else None
    parts: dict[str, Any] = {
        "estimator": quantum if is_quantum(name) else sampler,
        "classical": classical,
        "solver": lp if isinstance(lp, Solver) else solver(lp, lp_eps),
        "batch": batch,
    }
    return build(**{key: part for key, part in parts.items() if key in accepted}, **settings)
