"""One circuit of an estimator on one oracle, as OpenQASM 3 with its outcome law."""

import dataclasses
import importlib.util
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, require, unknown_name, whole_number
from qbwk_jax.base.settings import x64_scope
from qbwk_jax.policies.names import QUANTUM_ESTIMATORS
from qbwk_jax.problems.batches import require_single
from qbwk_jax.problems.problem import Problem, pair_names
from qbwk_jax.problems.scales import lowest, units
from qbwk_jax.quantum import thresholds
from qbwk_jax.quantum.oracle import Oracle
from qbwk_jax.quantum.preparation import Preparation, Source
from qbwk_jax.quantum.tapered import TaperedQAE, random_window
from qbwk_jax.sweeps.in_memory import root_key

_LONGEST_TEST = 8191  # Its rotations take a Fourier transform of two million points.


@dataclasses.dataclass(frozen=True)
class Circuit:
    """A circuit of Clifford, T and Toffoli gates and rotations, on fully connected qubits."""

    estimator: str
    qasm: str = dataclasses.field(repr=False)
    qiskit: Any = dataclasses.field(repr=False)
    queries: int
    qubits: int
    two_qubit_gates: int  # A Toffoli counts as six.
    depth: int
    mean: float  # In the reward's own units, as `estimates` are.
    law: np.ndarray = dataclasses.field(repr=False)  # Of the measured bits, read as one integer.
    estimates: np.ndarray | None = dataclasses.field(repr=False)  # For each; a lone shot has none.
    t_gates: int = 0  # With seven for a Toffoli, and those that its rotations would take.
    rotations: int = 0


def circuit(
    source: Problem | Oracle,
    estimator: str,
    queries: int,
    *,
    of: str | int | None = None,
    seed: int = 0,
    accuracy: float = 1e-6,
    lowered: bool = False,
    threshold: float | None = None,
) -> Circuit:
    """Build one circuit of amplitude estimation. It needs the extra `circuits`.

    Args:
        source: an oracle, such as a `quantum.Preparation`, or a problem.
        estimator: `"shots"`, `"thresholds"`, `"canonical"` or `"tapered"`.
        queries: the most oracle calls. A shot takes an odd number, a threshold test all of them,
            and the others 2M - 1 for a power of two M.
        of: for a problem, the name or index of the arm whose reward is estimated.
        seed: draws the tapered window's shift and offset. Use another for each circuit.
        accuracy: to which `t_gates` takes each rotation to be synthesised.
        lowered: use only the gates u and cx. `t_gates` is then far too high.
        threshold: of a test, in the reward's own units. The circuit reads 1 if it passes.

    Returns:
        The text as `qasm` and the object as `qiskit`; its `queries`, `qubits`, `two_qubit_gates`,
        `depth`, `t_gates` and `rotations`; and for each measured integer, its chance in `law` and
        its value in `estimates`.

    Examples:
        >>> run = qb.circuit(qb.load("three-arms"), "canonical", queries=31, of="arm0")
        >>> run.qubits, run.qasm.splitlines()[0]
        (5, 'OPENQASM 3.0;')
    """
    if estimator not in QUANTUM_ESTIMATORS:
        raise unknown_name("quantum estimator", estimator, QUANTUM_ESTIMATORS)
    queries = whole_number("queries", queries, 1 if estimator == "shots" else 3, limits.GATES // 4)
    require("accuracy", accuracy, lambda x: (x > 0) & (x < 1), "above 0 and below 1")
    if (threshold is None) == (estimator == "thresholds"):
        raise InputError("A threshold goes with the estimator 'thresholds', and with no other.")
    key, outcomes = root_key(seed), outcomes_of(source, of)
    chances, values, least, unit, _ = outcomes
    require_qiskit()
    from qiskit import qasm3

    from qbwk_jax.circuits import gates

    oracle = gates.OracleGates.of(outcomes, gates.LOWERED if lowered else gates.KEPT)
    mean = float(np.clip(chances @ values, 0, 1))
    angle, estimates = math.asin(math.sqrt(mean)), None
    if estimator == "shots":
        queries -= 1 - queries % 2
        made = gates.shot(oracle, queries // 2)
        law = np.array([math.cos(queries * angle), math.sin(queries * angle)]) ** 2
    elif threshold is not None:
        rotations, passing = _test(angle, (threshold - least) / unit, queries)
        made, law = gates.signal_processing(oracle, rotations), np.array([1 - passing, passing])
    else:
        size = 2 ** (((queries + 1) // 2).bit_length() - 1)
        window, offset = _window(size, key) if estimator == "tapered" else (None, 0.0)
        made = gates.phase_estimation(oracle, size, window, -2 * math.pi * offset / size)
        queries, law = 2 * size - 1, _law(angle, size, window, offset)
        estimates = least + unit * np.sin(np.pi * (np.arange(size) + offset) / size) ** 2
    count, mean = gates.counted(made), least + unit * mean
    pairs = sum(len(step.qubits) == 2 for step in made.data) + 6 * int(count.toffolis)
    sizes = queries, made.num_qubits, pairs, made.depth()
    dear = count.in_t_gates(accuracy), int(count.rotations)
    return Circuit(estimator, qasm3.dumps(made), made, *sizes, mean, law, estimates, *dear)


def require_qiskit() -> None:
    if importlib.util.find_spec("qiskit") is None:
        raise InputError('Circuits need Qiskit: pip install "qbwk-jax[circuits]".')


class Scaled(NamedTuple):
    """A reward or a cost, by its distinct values from 0 to 1."""

    chances: np.ndarray
    values: np.ndarray
    least: float
    unit: float
    own: Source | None  # The user's gates.


def outcomes_of(source: Problem | Oracle, of: str | int | None, coordinate: int = 0) -> Scaled:
    least = 0.0
    if isinstance(source, Problem):
        require_single(source)
        least = float(lowest(source)[coordinate])
        if of is None or (isinstance(of, str) and of not in pair_names(source)):
            raise unknown_name("arm", str(of), pair_names(source))
        last = len(pair_names(source)) - 1
        arm = (
            pair_names(source).index(of) if isinstance(of, str) else whole_number("of", of, 0, last)
        )
        chances, values = (part[coordinate] for part in source.outcomes.marginals(jnp.int32(arm)))
        unit = float(units(source)[coordinate])
        own = dict(source.labels.preparations).get((coordinate, arm))
    elif isinstance(source, Oracle) and source.values.ndim == 1:
        chances, values, unit = source.probabilities, source.values, 1.0
        own = source.source if isinstance(source, Preparation) else None
    else:
        raise InputError("A circuit needs a Problem, or a quantum.Oracle of numbers.")
    possible = np.asarray(chances) > 0
    scaled = np.minimum((np.asarray(values, float)[possible] - least) / unit, 1.0)
    distinct, index = np.unique(scaled, return_inverse=True)
    if distinct.size > 2**limits.ORACLE_QUBITS:
        raise InputError(
            f"{'A cost' if coordinate else 'The reward'} has {distinct.size:,} distinct values, "
            "and an exported oracle holds at "
            f"most {2**limits.ORACLE_QUBITS:,}. Round them first."
        )
    pooled = np.bincount(index, np.asarray(chances, float)[possible])
    if own is not None:  # A long circuit would magnify the rounding of its mean to float32.
        distinct, pooled = np.arange(2.0), np.array([1 - own.mean, own.mean])
    return Scaled(pooled / pooled.sum(), distinct, least, unit, own)


def _test(angle: float, threshold: float, queries: int) -> tuple[np.ndarray, float]:
    """Its rotations, and its chance of a pass."""
    thresholds.require_window(threshold, whole_number("queries", queries, 1, _LONGEST_TEST))
    with x64_scope(True):
        edge, length = jnp.asarray(math.asin(math.sqrt(threshold))), jnp.asarray(queries, float)
        passing = thresholds.ideal_chance(jnp.asarray(angle), edge, length)
        return np.asarray(thresholds.rotations(edge, queries, queries)), float(passing)


def _window(size: int, key: jax.Array) -> tuple[np.ndarray, float]:
    tapered = TaperedQAE()  # type: ignore[call-arg]  # mypy misses an inherited __init__.
    with x64_scope(True):
        window, offset = random_window(tapered.plan(jnp.int32(2 * size - 1), None), size, key)
        return np.abs(np.asarray(window)), float(offset)


def _law(angle: float, size: int, window: np.ndarray | None, offset: float) -> np.ndarray:
    """Q has the eigenphases ±2θ, and the prepared state lies equally on both."""
    turns = np.array([[angle], [-angle]]) / np.pi - offset / size
    start = np.exp(2j * np.pi * turns * np.arange(size)) * (1.0 if window is None else window)
    mass = (np.abs(np.fft.fft(start)) ** 2).sum(axis=0)
    return mass / mass.sum()
