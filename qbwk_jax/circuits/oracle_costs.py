"""What one call of an oracle costs: the problem's own, a user's circuit, or as it is stated."""

import codecs
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.circuits.export import require_qiskit
from qbwk_jax.circuits.gate_counts import GateCount
from qbwk_jax.problems.problem import Problem
from qbwk_jax.problems.scales import lowest, units
from qbwk_jax.quantum.preparation import Preparation, Source

_MOST_QUBITS, _MOST_GATES = 10**9, 10**18


class OracleCost(NamedTuple):
    qubits: int
    gates: GateCount


def stated_cost(oracle: Any, qubits: Any, t_gates: Any) -> OracleCost | None:
    if oracle is not None and (qubits is not None or t_gates is not None):
        raise InputError("Give either an oracle, or its qubits and T gates, and not both.")
    if (qubits is None) != (t_gates is None):
        raise InputError("A stated cost needs both the oracle's qubits and its T gates.")
    if qubits is not None:
        return OracleCost(
            whole_number("oracle_qubits", qubits, 1, _MOST_QUBITS),
            GateCount(whole_number("oracle_t_gates", t_gates, 0, _MOST_GATES)),
        )
    return None if oracle is None else _of_gates(oracle)


def dearest_of(problem: Problem, coordinates: int) -> OracleCost:
    """The most that any of its first coordinates' oracles takes, as `qb.circuit` builds them."""
    given = dict(problem.labels.preparations)
    costs = [_of_gates(own) for (row, _), own in given.items() if row < coordinates]
    pairs, unit = problem.outcomes.means().shape[1], np.asarray(units(problem))
    least = np.asarray(lowest(problem))
    for pair in range(1 if problem.outcomes.binary else pairs):
        chances, values = map(np.asarray, problem.outcomes.marginals(jnp.int32(pair)))
        for row in range(coordinates):
            distinct = np.unique(values[row][chances[row] > 0])
            is_coin = np.isin(distinct, [least[row], least[row] + unit[row]]).all()
            register = 0 if is_coin else (distinct.size - 1).bit_length()
            costs.append(OracleCost(1 + register, GateCount(rotations=2 ** (register + 1) - 1)))
    if sum(row < coordinates for row, _ in given) == coordinates * pairs:
        costs = costs[:-coordinates]  # Every oracle is the user's own.
    gates = GateCount._make(np.max([own.gates for own in costs], axis=0).tolist())
    return OracleCost(max(own.qubits for own in costs), gates)


def _of_gates(oracle: Any) -> OracleCost:
    require_qiskit()
    from qiskit import QuantumCircuit

    from qbwk_jax.circuits import gates

    oracle = oracle.source if isinstance(oracle, Preparation) else oracle
    oracle = _read(Path(oracle)) if isinstance(oracle, str | os.PathLike) else oracle
    if isinstance(oracle, QuantumCircuit):
        if oracle.num_parameters or {"measure", "reset"} & oracle.count_ops().keys():
            raise InputError("An oracle cannot measure or reset, or have a free parameter.")
        oracle = Source(oracle, oracle.num_qubits, 0, 0.0)
    if not isinstance(oracle, Source):
        raise InputError(
            "An oracle must be a Qiskit circuit, a quantum.Preparation or an OpenQASM file, not "
            f"{oracle!r}."
        )
    forward = gates.OracleGates.of_source(oracle, gates.KEPT).forward
    return OracleCost(forward.num_qubits, gates.counted(forward))


def _read(path: Path) -> Any:
    from qiskit import qasm2, qasm3

    try:
        content = path.read_bytes()
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = content.decode("utf-16" if is_wide else "utf-8-sig", "replace")
        if "OPENQASM 2" in text:
            return qasm2.loads(text, custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
        return qasm3.loads(text)
    except Exception as error:  # The two parsers raise many kinds.
        cause = str(error) or "it has a syntax error."
        raise InputError(f"Cannot read {path} as OpenQASM: {cause}") from None
