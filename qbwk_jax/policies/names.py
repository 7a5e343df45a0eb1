"""Policies and estimators by name."""

import inspect
from collections.abc import Callable
from typing import Any

from qbwk_jax.base.errors import require_positive, unknown_name
from qbwk_jax.learners.intervals import Bernstein, ClassicalEstimator, ClopperPearson, Hoeffding
from qbwk_jax.lp import solver
from qbwk_jax.policies.clairvoyant import Clairvoyant
from qbwk_jax.policies.primal_dual import PrimalDual
from qbwk_jax.policies.protocol import Policy
from qbwk_jax.policies.thompson import Thompson
from qbwk_jax.policies.two_phase import TwoPhase
from qbwk_jax.policies.ucb import UCB
from qbwk_jax.quantum import CanonicalQAE, Shots, TaperedQAE
from qbwk_jax.quantum.estimator import QuantumEstimator

# A name that starts with "q-" is the same class with a quantum estimator.
POLICIES: dict[str, tuple[type[Policy], str]] = {
    "q-primal-dual": (PrimalDual, "The paper's Algorithm 1"),
    "primal-dual": (PrimalDual, "Its classical twin (Badanidiyuru, Kleinberg and Slivkins)"),
    "q-two-phase": (TwoPhase, "The paper's Algorithm 2"),
    "two-phase": (TwoPhase, "Its classical twin (Li, Sun and Ye)"),
    "q-ucb": (UCB, "ucb with amplitude estimation; beyond the paper, no proof"),
    "ucb": (UCB, "The optimistic LP on the remaining budget (Agrawal and Devanur)"),
    "q-shots": (Thompson, "thompson on shots, which need no phase register; no proof"),
    "q-thompson": (Thompson, "thompson with amplitude estimation; beyond the paper, no proof"),
    "thompson": (
        Thompson,
        "The sampled LP on the remaining budget (Ferreira, Simchi-Levi and Wang)",
    ),
    "clairvoyant": (Clairvoyant, "The LP on the remaining budget, at the true means"),
}
QUANTUM_ESTIMATORS: dict[str, Callable[..., QuantumEstimator]] = {
    "tapered": TaperedQAE,
    "canonical": CanonicalQAE,
    "shots": Shots,
}
CLASSICAL_ESTIMATORS: dict[str, Callable[[], ClassicalEstimator]] = {
    "bernstein": Bernstein,
    "hoeffding": Hoeffding,
    "clopper-pearson": ClopperPearson,
}
_NO_SETTINGS = ("classical", "batch")
ESTIMATORS = (*QUANTUM_ESTIMATORS, *CLASSICAL_ESTIMATORS)


def is_quantum(name: str) -> bool:
    return name.startswith("q-")


def twin(name: str) -> str:
    return "thompson" if name == "q-shots" else name.removeprefix("q-")


def setting_names(name: str) -> list[str]:
    """The keyword settings of a named policy."""
    if name not in POLICIES:
        raise unknown_name("policy", name, POLICIES)
    parameters = inspect.signature(POLICIES[name][0].__init__).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name not in _NO_SETTINGS]


def policy(
    name: str,
    *,
    estimator: str | None = None,
    backend: str = "law",
    noise: float | None = None,
    max_run: int | None = None,
    lp: str = "simplex",
    lp_eps: float | None = None,
    batch: float | None = None,
    **settings: Any,
) -> Policy:
    """A built-in policy by name.

    Each named option applies where it can, so one set serves a whole comparison.

    Args:
        name: such as `"q-primal-dual"`; `qbwk list` gives them all.
        estimator: a quantum one's name, for quantum policies other than `q-shots`; or a
            classical one's, for every classical interval.
        backend: `"law"` or `"statevector"`, for quantum policies.
        noise: the depolarising rate of a coherent query.
        max_run: the most queries in one coherent run.
        lp: the solver's name, for policies that solve LPs.
        lp_eps: that solver's accuracy.
        batch: ρ, to run in blocks; by default round by round, up to T = 1e9.
        **settings: go to the policy's class.

    Returns:
        The policy.

    Example:
        >>> type(qb.policy("q-ucb", noise=1e-4, width=0.5)).__name__
        'UCB'
    """
    known = setting_names(name)
    for setting in settings:
        if setting not in known:
            raise unknown_name(f"setting of {name}", setting, known)
    if estimator is not None and estimator not in ESTIMATORS:
        raise unknown_name("estimator", estimator, ESTIMATORS)
    if lp_eps is not None:
        require_positive("lp_eps", lp_eps)
    kind = QUANTUM_ESTIMATORS.get("shots" if name == "q-shots" else estimator or "", TaperedQAE)
    quantum = kind(backend=backend, noise=noise, max_run=max_run)
    classical = CLASSICAL_ESTIMATORS.get(estimator or "", Bernstein)()
    build = POLICIES[name][0]
    accepted = inspect.signature(build.__init__).parameters
    sampler = classical if "classical" in accepted else None
    parts = {
        "estimator": quantum if is_quantum(name) else sampler,
        "classical": classical,
        "solver": solver(lp, lp_eps),
        "batch": batch,
    }
    return build(**{key: part for key, part in parts.items() if key in accepted}, **settings)
