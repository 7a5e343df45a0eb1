"""A user's own state preparation, as an oracle."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, concrete, whole_number
from qbwk_jax.quantum.oracle import Oracle


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """What was given, kept for export."""

    gates: Any  # A Qiskit circuit, or a unitary matrix.
    qubits: int
    marked: int
    mean: float


class Preparation(Oracle):
    """The oracle whose mean is the chance that one qubit of your state reads 1.

    Give it to an estimator, or to `Problem.bernoulli` as a reward or a cost. An estimator's
    outcome law depends on the state's probabilities alone, so those are what is simulated.
    `qb.circuit` exports your own gates. A matrix may be traced, and is then not checked.

    Args:
        gates: a unitary matrix, or a Qiskit circuit or gate that measures nothing. It acts on
            |0…0⟩.
        marked: the qubit that is read. Qubit 0 is an index's lowest bit, as in Qiskit. In a
            transpiled circuit, it is the qubit as you numbered it, wherever the layout has put it.

    Examples:
        >>> rotation = qb.quantum.Preparation([[0.8, -0.6], [0.6, 0.8]], marked=0)
        >>> print(f"{qb.Problem.bernoulli([rotation, 0.3]).mean_reward[0]:.2f}")
        0.36
    """

    source: Source | None = eqx.field(static=True)  # Traced gates cannot be exported.

    def __init__(self, gates: Any, marked: int) -> None:
        is_circuit = hasattr(gates, "num_qubits") and hasattr(gates, "inverse")
        gates = _as_circuit(gates) if is_circuit else _checked_unitary(gates)
        state = _state_of(gates) if is_circuit else gates[:, 0]
        qubits = state.size.bit_length() - 1
        # A transpiler may have moved each qubit, and added others.
        layout = getattr(gates, "layout", None) if is_circuit else None
        places = range(qubits) if layout is None else layout.final_index_layout()
        marked = places[whole_number("marked", marked, 0, len(places) - 1)]
        chances = state.real**2 + state.imag**2
        chances, bit = chances / chances.sum(), np.arange(state.size) >> marked & 1
        is_known = isinstance(chances, np.ndarray)
        self.source = Source(gates, qubits, marked, min(chances @ bit, 1.0)) if is_known else None
        super().__init__(chances, bit)


def with_means(numbers: Any, place: tuple[int, ...] = ()) -> tuple[Any, dict[Any, Source]]:
    """Nested lists with each preparation's mean in its place, and their sources by index."""
    if isinstance(numbers, Preparation):
        if numbers.source is None or concrete(numbers.probabilities) is None:
            return numbers.mean, {}
        return numbers.source.mean, {place: numbers.source}
    if not isinstance(numbers, list | tuple):
        return numbers, {}
    parts = [with_means(part, (*place, index)) for index, part in enumerate(numbers)]
    return [part for part, _ in parts], {at: own for _, found in parts for at, own in found.items()}


def _as_circuit(gates: Any) -> Any:
    """A copy of a circuit, or a circuit that holds a gate."""
    from qiskit import QuantumCircuit

    if isinstance(gates, QuantumCircuit):
        return gates.copy()
    circuit = QuantumCircuit(gates.num_qubits, getattr(gates, "num_clbits", 0))
    circuit.append(gates, circuit.qubits, circuit.clbits)
    return circuit


def _checked_unitary(gates: Any) -> Any:
    arrays = [leaf for leaf in jax.tree.leaves(gates) if isinstance(leaf, jax.Array)]
    is_traced = any(concrete(array) is None for array in arrays)
    try:
        matrix = jnp.asarray(gates) if is_traced else np.array(gates, dtype=complex)
    except (TypeError, ValueError):
        raise InputError("A preparation needs a unitary matrix or a Qiskit circuit.") from None
    size = len(matrix) if matrix.ndim == 2 else 0
    if matrix.ndim == 1:
        raise InputError(
            "These are amplitudes, and a preparation needs gates. Give Qiskit's "
            "StatePreparation(amplitudes), or a unitary whose first column they are."
        )
    if size < 2 or matrix.shape != (size, size) or size & (size - 1):
        raise InputError(
            f"A unitary must be square, with a side of 2, 4, 8 …, but its shape is {matrix.shape}."
        )
    whole_number("A unitary's qubits", size.bit_length() - 1, 1, limits.ORACLE_QUBITS)
    if is_traced:
        return matrix
    error = np.abs(matrix.conj().T @ matrix - np.eye(size)).max()
    if not error <= 1e-5:
        raise InputError(f"The matrix is not unitary: U†U is off the identity by {error:.2g}.")
    left, _, right = np.linalg.svd(matrix)  # Synthesis asks for more digits than people type.
    return left @ right


def _state_of(circuit: Any) -> np.ndarray:
    from qiskit.exceptions import QiskitError
    from qiskit.quantum_info import Statevector

    whole_number("A preparation's qubits", circuit.num_qubits, 1, limits.PREPARATION_QUBITS)
    if circuit.num_parameters:
        raise InputError("The circuit has free parameters. Call assign_parameters first.")
    try:
        circuit.inverse()
        return Statevector(circuit).data
    except QiskitError as error:
        raise InputError(
            f"A preparation must be unitary, so it cannot measure or reset: {error.message} In "
            "place of initialize, use prepare_state."
        ) from None
