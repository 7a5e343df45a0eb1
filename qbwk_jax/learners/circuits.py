"""The circuits that a policy declares, checked and in the form that the world runs."""

from typing import Any

import jax

from qbwk_jax.base.errors import InputError
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.messages import Circuits
from qbwk_jax.learners.setting import Setting
from qbwk_jax.numerics.arrays import as_float
from qbwk_jax.quantum.estimator import QuantumEstimator
from qbwk_jax.quantum.shots import doubts_processor, is_plain_shots
from qbwk_jax.quantum.thresholds import Thresholds
from qbwk_jax.quantum.vectors import Coordinatewise, VectorEstimator


def circuits_of(policy: Any, setting: Setting) -> Circuits | None:
    return checked_circuits(policy.circuits(setting), setting)


def checked_circuits(circuits: object, setting: Setting) -> Circuits | None:
    if circuits is None:
        return None
    if not isinstance(circuits, Circuits):
        raise InputError(f"circuits must be a qb.Circuits or None, not {circuits!r}.")
    reward, cost, failure = circuits
    if not isinstance(reward, QuantumEstimator):
        raise InputError(
            "Circuits needs a quantum estimator of rewards, such as qb.TaperedQAE(), not "
            f"{reward!r}."
        )
    cost = Coordinatewise(cost) if isinstance(cost, QuantumEstimator) else cost
    if not isinstance(cost, VectorEstimator | None):
        raise InputError(f"Circuits needs a quantum estimator of costs, or None, not {cost!r}.")
    if overrides(cost, "estimate"):
        raise InputError(
            f"A run never calls {type(cost).__name__}.estimate. Override `estimate` in the "
            "estimator of one coordinate, a qb.quantum.QuantumEstimator, and give that."
        )
    circuits = Circuits(
        reward, cost if setting.resources else None, None if failure is None else as_float(failure)
    )
    if bare_shots(circuits) and cost and _differ(reward, cost):
        raise InputError(
            "With Shots and no failure rate, a circuit is one shot, so costs need the same Shots. "
            "For intervals from two different estimators, give Circuits a failure rate."
        )
    return circuits


def _differ(reward: QuantumEstimator, cost: VectorEstimator) -> bool:
    own: Any = jax.tree.structure(reward)
    return own != jax.tree.structure(getattr(cost, "estimator", None))


def bare_shots(circuits: Circuits) -> bool:
    """Whether a circuit is a shot and shows its qubit, and not an estimate."""
    return is_plain_shots(circuits.reward) and circuits.failure is None


def takes_tests(circuits: Circuits) -> bool:
    estimator = circuits.reward
    return (
        bare_shots(circuits)
        and isinstance(estimator, Thresholds)
        and not doubts_processor(estimator)
    )
