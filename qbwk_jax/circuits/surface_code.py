"""The size and the speed of a surface-code machine with one factory of magic states.

The model is Gidney and Fowler's (2019), which Qualtran also uses. Where its two levels of
distillation leave too many errors, we put further levels of the first kind in front.
"""

import math
from typing import NamedTuple

import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.circuits.gate_counts import GateCount

THRESHOLD = 0.01
_DISTANCES = np.arange(3, 200, 2)
_TILES_FOR_A_QUBIT = 1.5  # The rest is room for routing.
_MOST_FURTHER_LEVELS = 2


class Machine(NamedTuple):
    physical_qubits: int
    cycles: float  # For the gates that were asked for.
    failure: float  # The chance that they go wrong.
    distance: int  # Of the code that holds the data.
    factory_qubits: int


class _Factories(NamedTuple):
    """One for each pair of distances of the first and the last level."""

    qubits: np.ndarray
    error: np.ndarray  # Of a state, which makes one Toffoli or two T gates.
    step: np.ndarray  # In cycles.


def logical_error(error_rate: float, distance: np.ndarray) -> np.ndarray:
    """Of one qubit in one cycle."""
    return 0.1 * (error_rate / THRESHOLD) ** ((distance + 1) / 2)


def machine_for(
    gates: GateCount,
    error_rate: float,
    failure: float,
    *,
    at_risk: int,
    held: int,
    repeats_waited: float = 0,
) -> Machine:
    """The least space times time in which these gates fail with at most this chance.

    They act on `at_risk` qubits, which also wait while the gates are run so many times on others.
    The machine has room for `held` qubits.
    """
    pairs = gates.t_gates / 2
    states = gates.toffolis + pairs
    for further in range(_MOST_FURTHER_LEVELS + 1):
        qubits, error, step = (part[..., None] for part in _factories(error_rate, further))
        # Without any dear gate, the others still take a step of the code.
        cycles = np.maximum((5.5 * states + pairs) * step, _DISTANCES)
        exposure = math.ceil(_TILES_FOR_A_QUBIT * at_risk) * cycles * (1 + repeats_waited)
        failures = error * states + exposure * logical_error(error_rate, _DISTANCES)
        sizes = qubits + 2 * math.ceil(_TILES_FOR_A_QUBIT * held) * _DISTANCES**2
        volumes = np.where(failures <= failure, sizes * cycles, np.inf)
        if np.isfinite(volumes.min()):
            best = np.unravel_index(volumes.argmin(), volumes.shape)
            found = int(sizes[best]), float(cycles[best]), float(failures[best])
            return Machine(*found, int(_DISTANCES[best[-1]]), int(qubits[best[:-1]][0]))
    raise InputError(
        f"At an error rate of {error_rate:g}, no code up to the distance {_DISTANCES[-1]} is good "
        f"enough. It is too near the threshold of {THRESHOLD:g}, or the circuits are too long. "
        "Lower the error rate, or cap the circuits with max_run."
    )


def _factories(error_rate: float, further: int) -> _Factories:
    """A level turns 15 states into one. Each that is put in front has half the distance."""
    first, last = np.meshgrid(_DISTANCES, _DISTANCES, indexing="ij")
    distances = [np.maximum(first >> level, 1) for level in range(further + 1, -1, -1)]
    error, qubits = error_rate + 100 * logical_error(error_rate, distances[0]), 0
    for distance in distances[1:]:
        error = np.minimum(35 * error**3 + 1100 * logical_error(error_rate, distance), 1)
        qubits = 8 * qubits + 64 * distance**2  # Eight of them are fast enough to feed the next.
    error = 28 * error**2 + 1000 * logical_error(error_rate, last)
    return _Factories(6 * qubits + 64 * last**2, error, np.maximum(2 * first + 1, last))
