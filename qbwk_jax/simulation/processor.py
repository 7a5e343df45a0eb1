"""Whether a policy's circuits can be simulated on a processor with these faults."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from qbwk_jax.base import features
from qbwk_jax.base.errors import InputError
from qbwk_jax.base.modules import overrides
from qbwk_jax.learners.messages import Circuits
from qbwk_jax.quantum.estimator import USUAL_FAILURE, QuantumEstimator, carried_out, planned
from qbwk_jax.quantum.faults import QPU, Faults, FaultyOracle
from qbwk_jax.quantum.shots import Shots
from qbwk_jax.quantum.vectors import Coordinatewise

_WORDS = {"noise": "noise", "readout": "readout errors", "over_rotation": "an over-rotation"}


def require_fits(qpu: object, arms: int) -> None:
    if not isinstance(qpu, QPU):
        raise InputError(f"qpu must be a qb.QPU, such as qb.QPU(noise=0.01), not {qpu!r}.")
    if qpu.over_rotation.ndim and qpu.over_rotation.size != arms:
        raise InputError(
            f"The QPU has {qpu.over_rotation.size} over-rotations, and the problem has {arms} "
            "arms. Give one number, or one for each arm."
        )


def faults_for(qpu: QPU | None, circuits: Circuits | None, arms: int) -> Faults | None:
    """None where no processor is given, or the policy never uses it."""
    if qpu is None:
        return None
    require_fits(qpu, arms)
    if circuits is None:
        return None
    cost = circuits.cost.estimator if isinstance(circuits.cost, Coordinatewise) else circuits.cost
    for estimator in (circuits.reward, *([] if cost is None else [cost])):
        if qpu.has("over_rotation") and getattr(estimator, "backend", "law") != "law":
            features.require_together(features.OVER_ROTATION, features.STATEVECTOR)
        simulated = _simulated(estimator)
        for fault in Faults._fields:
            if qpu.has(fault) and fault not in simulated:
                raise InputError(
                    f"{type(estimator).__name__} cannot be simulated under {_WORDS[fault]}: "
                    f"{_reason(estimator)}."
                )
    return Faults(qpu.noise, qpu.readout, jnp.broadcast_to(qpu.over_rotation, (arms,)))


def _simulated(estimator: Any) -> set[str]:
    if not isinstance(estimator, QuantumEstimator):
        return set()
    if overrides(estimator, "estimate", "measure"):
        found = _consulted(estimator)
    else:
        found = {"noise", "readout"} if isinstance(estimator, Shots) else {"noise"}
    return found | {"over_rotation"}


def _consulted(estimator: QuantumEstimator) -> set[str]:
    """The faults that a user's code applies, found by tracing it."""
    found = set()

    class Watched(Faults):  # A new type each time, so that no cached trace hides a call.
        def intact(self, queries: Any) -> Any:
            found.add("noise")
            return super().intact(queries)

        def chance(self, ideal: Any, queries: Any) -> Any:
            found.add("readout")
            return super().chance(ideal, queries)

    def measured(estimator: QuantumEstimator) -> Any:
        faults = Watched(jnp.zeros(()), jnp.zeros(2), jnp.zeros(1))
        oracle = FaultyOracle(jnp.full(2, 0.5), jnp.arange(2.0), faults)
        plan = planned(estimator, jnp.int32(64), jnp.asarray(USUAL_FAILURE))
        return carried_out(estimator, oracle, plan, jax.random.key(0, impl="threefry2x32"), None)

    eqx.filter_eval_shape(measured, estimator)
    return found


def _reason(estimator: Any) -> str:
    if not isinstance(estimator, QuantumEstimator):
        return "its law has no processor's faults. Use vectors='coordinatewise'"
    if overrides(estimator, "estimate", "measure"):
        return "it does not read the oracle through count_ones, which applies the faults"
    return (
        "its outcome law does not cover the bits of a phase register. Use qb.Shots, which a "
        "built-in policy takes as the estimator 'shots'"
    )
