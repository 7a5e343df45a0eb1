"""The gates of an oracle, of its Grover iterate and of an estimator."""

from typing import NamedTuple

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit.library import UCRYGate, UnitaryGate
from qiskit.synthesis import OneQubitEulerDecomposer, synth_qft_full

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.circuits.export import Scaled
from qbwk_jax.circuits.gate_counts import GateCount
from qbwk_jax.quantum.preparation import Source

REGISTER = "marked"  # A sampler's results go by the name of the classical register.


Basis = tuple[str, ...]
LOWERED = ("u", "cx")  # For a device of today.
# For one that corrects its errors, on which only the last two kinds are dear.
_CLIFFORD = ("h", "s", "sdg", "sx", "x", "y", "z", "cx", "cy", "cz")
KEPT = (*_CLIFFORD, "t", "tdg", "ccx", "p", "rx", "ry", "rz", "u")


def synthesised(circuit: QuantumCircuit, basis: Basis) -> QuantumCircuit:
    """These pieces are applied in mid-circuit, so no qubit may be taken for a clean ancilla."""
    level = 1 if basis == LOWERED else 0  # Merging gates would turn them into rotations.
    options = {"optimization_level": level, "qubits_initially_zero": False}
    return transpile(circuit, basis_gates=list(basis), **options)


def counted(circuit: QuantumCircuit) -> GateCount:
    """Of a circuit in the basis `KEPT`. A rotation by a multiple of π/4 needs no synthesis."""
    names = circuit.count_ops()
    turns = np.array([float(x) for step in circuit.data for x in step.operation.params]) * 4 / np.pi
    whole = np.round(turns[np.abs(turns - np.round(turns)) < 1e-9])
    t_gates = names.get("t", 0) + names.get("tdg", 0) + int((whole % 2).sum())
    return GateCount(t_gates, names.get("ccx", 0), turns.size - whole.size)


def without_barriers(given: QuantumCircuit) -> QuantumCircuit:
    circuit = QuantumCircuit(given.num_qubits)
    for step in given.data:
        if step.operation.name != "barrier":
            circuit.append(step.operation, [given.find_bit(q).index for q in step.qubits])
    return circuit


class OracleGates(NamedTuple):
    """A, which leaves the marked qubit at 1 with the mean for its chance."""

    forward: QuantumCircuit
    marked: int
    basis: Basis

    @staticmethod
    def of(outcomes: Scaled, basis: Basis = LOWERED) -> "OracleGates":
        if outcomes.own is not None:
            return OracleGates.of_source(outcomes.own, basis)
        return OracleGates.of_outcomes(outcomes.chances, outcomes.values, basis)

    @staticmethod
    def of_outcomes(
        probabilities: np.ndarray,
        values: np.ndarray,
        basis: Basis = LOWERED,
    ) -> "OracleGates":
        """Definition 2: load √P(ω)|ω⟩, and turn the marked qubit by ω's value."""
        if set(values.tolist()) <= {0.0, 1.0}:  # A coin is its own marked qubit.
            probabilities, values = np.ones(1), np.array([probabilities @ values])
        qubits = (values.size - 1).bit_length()
        circuit, padding = QuantumCircuit(1 + qubits), (0, 2**qubits - values.size)
        angles = np.pad(2 * np.arcsin(np.sqrt(np.clip(values, 0, 1))), padding)
        if qubits:
            circuit.compose(
                loading(np.pad(probabilities, padding)), range(1, 1 + qubits), inplace=True
            )
        circuit.append(UCRYGate(angles.tolist()), circuit.qubits)
        return OracleGates(synthesised(circuit, basis), 0, basis)

    @staticmethod
    def of_source(source: Source, basis: Basis) -> "OracleGates":
        if isinstance(source.gates, np.ndarray):
            _require_few(2 * 4**source.qubits // 3)
            circuit = QuantumCircuit(source.qubits)
            circuit.append(UnitaryGate(source.gates), circuit.qubits)
        else:
            circuit = without_barriers(source.gates)
        return OracleGates(synthesised(circuit, basis), source.marked, basis)

    def alike(self, circuit: QuantumCircuit) -> QuantumCircuit:
        """In the same basis."""
        return synthesised(circuit, self.basis)

    @property
    def backward(self) -> QuantumCircuit:
        inverse = self.forward.inverse()
        return inverse if self.basis == LOWERED else self.alike(inverse)

    def iterate(self, controlled: bool) -> QuantumCircuit:
        """Q = -A S₀ A† S_good. A control comes last, and only the reflections need it."""
        backward, forward = self.halves(controlled)
        return backward.compose(forward)

    def halves(self, controlled: bool = False) -> tuple[QuantumCircuit, QuantumCircuit]:
        """The two queries of an iterate, each after its reflection."""
        own, (good, zero) = range(self.forward.num_qubits), self.reflections(controlled)
        if controlled:
            good.z(len(own))  # The sign of Q.
        backward = self.alike(good).compose(self.backward, own)
        return backward, self.alike(zero).compose(self.forward, own)

    def reflections(self, controlled: bool) -> tuple[QuantumCircuit, QuantumCircuit]:
        """S_good and S₀, which turn the sign of the marked states and of |0⟩."""
        size = self.forward.num_qubits
        own, good, zero = range(size), *(QuantumCircuit(size + controlled) for _ in range(2))
        if controlled:
            good.cz(size, self.marked)
        else:
            good.z(self.marked)
        zero.x(own)
        zero.h(0)
        if zero.num_qubits > 1:
            zero.mcx(zero.qubits[1:], 0)
        else:
            zero.x(0)
        zero.h(0)
        zero.x(own)
        return good, zero


def loading(probabilities: np.ndarray) -> QuantumCircuit:
    """Real amplitudes √P, one qubit at a time from the highest (Grover and Rudolph, 2002)."""
    qubits = probabilities.size.bit_length() - 1
    circuit = QuantumCircuit(qubits)
    for qubit in reversed(range(qubits)):
        halves = np.sqrt(probabilities.reshape(-1, 2, 2**qubit).sum(axis=2))
        angles = 2 * np.arctan2(halves[:, 1], halves[:, 0])
        circuit.append(UCRYGate(angles.tolist()), range(qubit, qubits))
    return circuit


def shot(oracle: OracleGates, iterates: int) -> QuantumCircuit:
    iterate = oracle.iterate(controlled=False)
    _require_few(oracle.forward.size() + iterates * iterate.size())
    circuit = QuantumCircuit(iterate.num_qubits, 1)
    for part in (oracle.forward, *[iterate] * iterates):
        circuit.compose(part, inplace=True)
    circuit.measure(oracle.marked, 0)
    return circuit


def signal_processing(oracle: OracleGates, rotations: np.ndarray) -> QuantumCircuit:
    """A query after each rotation of one more qubit but the last. Its 0 is read as 1."""
    own, added = range(oracle.forward.num_qubits), oracle.forward.num_qubits
    good, zero = oracle.reflections(controlled=True)
    zero.z(added)
    good, zero, flip = oracle.alike(good), oracle.alike(zero), QuantumCircuit(added + 1)
    flip.x(added)
    flip = oracle.alike(flip)
    forward = zero.compose(oracle.forward, own).compose(good)
    backward = flip.compose(good).compose(oracle.backward, own).compose(zero).compose(flip)
    _require_few(len(rotations) * (backward.size() + 1))
    circuit, angles = QuantumCircuit(added + 1, 1), OneQubitEulerDecomposer("U").angles
    for index, rotation in enumerate(rotations):
        if index:
            circuit.compose(forward if index % 2 else backward, inplace=True)
        circuit.u(*angles(rotation), added)
    circuit.compose(flip, inplace=True)
    circuit.measure(added, 0)
    return circuit


def separate_queries(oracle: OracleGates, length: int) -> QuantumCircuit:
    """A shot or, at an even length, an echo. Barriers keep a transpiler from merging queries."""
    require_short(oracle, length)
    halves = oracle.halves() if length % 2 else (oracle.forward.inverse(), oracle.forward)
    backward, forward = map(oracle.alike, halves)
    queries = [oracle.forward, *[backward, forward] * (length // 2)][:length]
    if length % 4 == 0:
        flipped = backward.copy()
        flipped.x(oracle.marked)
        queries[-1] = oracle.alike(flipped)
    circuit = QuantumCircuit(QuantumRegister(forward.num_qubits), ClassicalRegister(1, REGISTER))
    for query in queries:
        circuit.compose(query, inplace=True)
        circuit.barrier()
    circuit.measure(oracle.marked, 0)
    return circuit


def require_short(oracle: OracleGates, length: int) -> None:
    if (gates := length * (oracle.forward.size() + 1)) > limits.GATES:
        raise InputError(
            f"A shot of {length:,} queries would have over {gates:,} gates, and the limit is "
            f"{limits.GATES:,}. Cap the policy's shots with max_run."
        )


def phase_estimation(
    oracle: OracleGates, size: int, window: np.ndarray | None, phase_step: float
) -> QuantumCircuit:
    """Controlled powers of Q from a register of `size` values, in a `window` or else uniform."""
    iterate, own = oracle.iterate(controlled=True), list(range(oracle.forward.num_qubits))
    _require_few(oracle.forward.size() + (size - 1) * iterate.size())
    register = [len(own) + bit for bit in range(size.bit_length() - 1)]
    start = QuantumCircuit(len(register))
    if window is None:
        start.h(start.qubits)
    else:
        start = loading(window**2)
        for bit in range(len(register)):
            start.p(phase_step * 2**bit, bit)
    circuit = QuantumCircuit(len(own) + len(register), len(register))
    circuit.compose(oracle.forward, own, inplace=True)
    circuit.compose(oracle.alike(start), register, inplace=True)
    for bit, control in enumerate(register):
        for _ in range(2**bit):
            circuit.compose(iterate, [*own, control], inplace=True)
    # Its swaps are left to the order in which the qubits are read.
    transform = synth_qft_full(len(register), do_swaps=False).inverse().reverse_bits()
    circuit.compose(oracle.alike(transform), register, inplace=True)
    circuit.measure(register[::-1], range(len(register)))
    return circuit


def _require_few(gates: int) -> None:
    if gates > limits.GATES:
        raise InputError(
            f"The circuit would have about {gates:,} gates, and the limit is {limits.GATES:,}. "
            "Ask for fewer queries, or use a smaller oracle."
        )
