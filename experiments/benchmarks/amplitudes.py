"""Statevector amplitude estimation on 4 + 8 qubits, beside PennyLane and Qiskit."""

from collections.abc import Callable

import jax
import numpy as np

import qbwk_jax as qb
from experiments.benchmarks.isolation import isolated, seconds
from experiments.report import Report

PHASE_QUBITS, BATCH = 8, 256
Law = Callable[[], np.ndarray]


def by_pennylane(loading: np.ndarray, values: np.ndarray) -> Law:
    import pennylane as qml

    targets, phases = range(4), range(4, 4 + PHASE_QUBITS)

    @qml.qnode(qml.device("lightning.qubit", wires=4 + PHASE_QUBITS))
    def circuit() -> object:
        qml.QuantumMonteCarlo(loading, lambda outcome: values[outcome], targets, phases)
        return qml.probs(phases)

    return circuit


def by_qiskit(loading: np.ndarray, values: np.ndarray) -> Law:
    """Powers of the Grover iterate go in as matrices, which is far faster than as gates."""
    from qiskit import QuantumCircuit
    from qiskit.circuit.library import QFTGate, StatePreparation, UCRYGate, grover_operator
    from qiskit.quantum_info import Operator, Statevector

    def law() -> np.ndarray:
        prepare, mark = QuantumCircuit(4), QuantumCircuit(4)
        prepare.append(StatePreparation(np.sqrt(loading)), range(3))
        prepare.append(UCRYGate(list(2 * np.arcsin(np.sqrt(values)))), [3, 0, 1, 2])
        mark.z(3)
        power = Operator(grover_operator(mark, prepare)).data
        circuit, phases = QuantumCircuit(4 + PHASE_QUBITS), range(4, 4 + PHASE_QUBITS)
        circuit.compose(prepare, range(4), inplace=True)
        for qubit in phases:
            circuit.h(qubit)
            controlled = np.kron(np.diag([1, 0]), np.eye(16)) + np.kron(np.diag([0, 1]), power)
            circuit.unitary(controlled, [*range(4), qubit])
            power = power @ power
        circuit.append(QFTGate(PHASE_QUBITS).inverse(), phases)
        return Statevector(circuit).probabilities(phases)

    return law


def measured(rivals: bool) -> list[list[str]]:
    generator = np.random.default_rng(0)
    loadings, values = generator.dirichlet(np.ones(8), BATCH), generator.uniform(size=(BATCH, 8))

    @jax.jit
    @jax.vmap
    def laws(loading: jax.Array, value: jax.Array) -> jax.Array:
        return qb.quantum.outcome_law(qb.quantum.Oracle(loading, value), 2**PHASE_QUBITS)

    own = seconds(lambda: laws(loadings, values), 10) / BATCH
    rows = [[f"`outcome_law`, in batches of {BATCH}", f"{1e3 * own:.3f}", ""]]
    builders = {"PennyLane, lightning.qubit": by_pennylane, "Qiskit, Statevector": by_qiskit}
    for name, build in builders.items() if rivals else ():
        taken = seconds(build(loadings[0], values[0]), 10)
        rows.append([name, f"{1e3 * taken:.1f}", f"{taken / own:,.0f}×"])
    return rows


def run(report: Report) -> None:
    rows = isolated(measured, not report.quick)
    report.table("amplitudes", ["simulator", "ms for one law", "over ours"], rows)
