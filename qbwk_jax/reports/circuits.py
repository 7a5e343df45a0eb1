"""An exported circuit, as a record and as a table."""

from collections.abc import Iterator
from typing import Any

from rich.console import RenderableType

from qbwk_jax.circuits.export import Circuit
from qbwk_jax.reports.text import table

_SIZES = ("queries", "qubits", "two_qubit_gates", "depth", "t_gates", "rotations")


def circuit_record(circuit: Circuit, arm: str) -> dict[str, Any]:
    return {
        "arm": arm,
        **{name: getattr(circuit, name) for name in ("estimator", *_SIZES, "mean")},
        "law": circuit.law.tolist(),
        "estimates": None if circuit.estimates is None else circuit.estimates.tolist(),
    }


def circuit_tables(record: dict[str, Any]) -> Iterator[RenderableType]:
    sizes = ("queries", "qubits", "two-qubit gates", "depth", "T gates", "rotations")
    header = ("arm", "estimator", *sizes)
    yield table(header, [(record["arm"], record["estimator"], *(f"{record[s]:,}" for s in _SIZES))])
