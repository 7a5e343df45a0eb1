"""An estimate of hardware, as a record and as a table."""

from collections.abc import Iterator
from typing import Any

from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.circuits.hardware import Hardware
from qbwk_jax.quantum.faults import qpu_record
from qbwk_jax.reports.text import literal, table

_UNITS = {"years": 31_557_600, "days": 86_400, "hours": 3600, "minutes": 60}


def duration(seconds: float) -> str:
    unit, size = next((own for own in _UNITS.items() if seconds >= 2 * own[1]), ("seconds", 1))
    return f"{number(seconds / size, 2)} {unit}"


def hardware_record(machine: Hardware) -> dict[str, Any]:
    return vars(machine) | {"qpu": qpu_record(machine.qpu)}


def hardware_tables(record: dict[str, Any]) -> Iterator[RenderableType]:
    wait = f"{record['longest_wait']:,} rounds, or {duration(record['longest_wait_seconds'])}"
    rows = {
        "logical qubits": f"{record['logical_qubits']:,}",
        "physical qubits": f"{record['physical_qubits']:,}",
        "code distance": str(record["code_distance"]),
        "longest circuit": f"{record['longest_circuit']:,} queries",
        "longest wait in memory": wait,
        "coherent queries in a run": number(record["queries"]),
        "T gates in a run": number(record["t_gates"]),
        "time of a run": duration(record["seconds"]),
        "regret, without faults": number(record["regret"]),
    }
    if record["violation"]:
        rows["violation, by resource"] = ", ".join(map(number, record["violation"]))
    yield table(["a surface-code machine", ""], rows.items())
    noise, turns = record["qpu"]["noise"], record["qpu"]["over_rotation"]
    flags = f"--qpu noise={noise:.3g}"
    if isinstance(turns, list):
        flags += f" --qpu over_rotation={','.join(f'{turn:.3g}' for turn in turns)}"
    yield literal("This is an estimate from a model. For the regret on it, give `qbwk run`:")
    yield literal(flags)
