"""The error-corrected machine that a policy's circuits would need. docs/hardware.md explains it."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qbwk_jax.base import display, limits
from qbwk_jax.base.errors import InputError, require, require_positive, whole_number
from qbwk_jax.base.settings import x64_scope
from qbwk_jax.circuits.gate_counts import GateCount
from qbwk_jax.circuits.oracle_costs import OracleCost, dearest_of, stated_cost
from qbwk_jax.circuits.surface_code import THRESHOLD, machine_for
from qbwk_jax.files import named_policies
from qbwk_jax.learners.circuits import bare_shots, circuits_of, takes_tests
from qbwk_jax.learners.messages import Circuits
from qbwk_jax.policies.door import unwrapped
from qbwk_jax.policies.protocol import BasePolicy
from qbwk_jax.problems.kinds import SOFT, among
from qbwk_jax.problems.problem import Problem
from qbwk_jax.quantum import Coordinatewise, Shots
from qbwk_jax.quantum.estimator import planned
from qbwk_jax.quantum.faults import QPU
from qbwk_jax.quantum.phase import PhaseEstimator
from qbwk_jax.simulation.job import Job, prepare
from qbwk_jax.simulation.run import Run
from qbwk_jax.simulation.showing import setting_of
from qbwk_jax.sweeps.chunks import chunks_of
from qbwk_jax.sweeps.in_memory import collect, root_key
from qbwk_jax.sweeps.machine import thread_count
from qbwk_jax.sweeps.progress import reporting
from qbwk_jax.sweeps.threads import Progress


@dataclasses.dataclass(frozen=True)
class Hardware:
    """A machine that is large enough for every seed, and the mean of what one run takes on it.

    Attributes:
        logical_qubits: for all the circuits that are open at one time.
        physical_qubits: for those, their routing and one factory of magic states.
        t_gates: of a run, with seven for a Toffoli.
        longest_circuit: in queries.
        seconds: of a run's coherent queries.
        qpu: its faults, to give to `sweep`.
        longest_wait: the rounds for which a circuit lay in memory while other arms were played.
        longest_wait_seconds: the same, if each of those rounds was coherent.
        queries: the coherent ones of a run.
        code_distance: of the qubits that hold the circuits.
        regret: without faults.
        violation: likewise, by resource, or None without an average or a floor.
    """

    logical_qubits: int
    physical_qubits: int
    t_gates: float
    longest_circuit: int
    seconds: float
    qpu: QPU
    longest_wait: int
    longest_wait_seconds: float
    queries: float
    code_distance: int
    regret: float
    violation: list[float] | None = None

    def __repr__(self) -> str:
        return display.of_fields(self)


def hardware(
    problem: Problem,
    policy: BasePolicy | str,
    horizon: int,
    seeds: int = 64,
    *,
    error_rate: float = 1e-3,
    cycle: float = 1e-6,
    oracle: Any = None,
    oracle_qubits: int | None = None,
    oracle_t_gates: int | None = None,
    failure: float = 0.01,
    seed: int = 0,
    charge: str = "sample",
    batch: float | None = None,
    progress: Progress | bool | None = None,
) -> Hardware:
    """Run a policy, and estimate the surface-code machine that its circuits would need.

    Args:
        problem: the one to play.
        policy: a quantum one, or its name.
        horizon: T.
        seeds: the number of runs.
        error_rate: of a physical gate.
        cycle: the seconds of one round of error correction.
        oracle: a Qiskit circuit, a `quantum.Preparation` or an OpenQASM file, whose cost every
            oracle is taken to have. By default it is that of the problem's dearest.
        oracle_qubits: in place of an `oracle`, its logical qubits.
        oracle_t_gates: and the T gates of one call.
        failure: the chance with which the longest circuit may go wrong.
        seed: the root of all keys.
        charge: as for `simulate`.
        batch: as for `simulate`.
        progress: as for `sweep`.

    Returns:
        `logical_qubits`, `physical_qubits`, `t_gates`, `longest_circuit`, `longest_wait` and
        `seconds`, and the machine's faults as `qpu`.

    Examples:
        >>> machine = qb.hardware(qb.load("close-rewards"), "q-shots", 10_000, seeds=16)
        >>> machine.logical_qubits <= 16, bool(machine.qpu.noise < 1e-4)
        (True, True)
    """
    rule = f"above 0 and below the surface code's threshold of {THRESHOLD:g}"
    require("error_rate", error_rate, lambda x: (x > 0) & (x < THRESHOLD), rule)
    require("failure", failure, lambda x: (x > 0) & (x < 1), "above 0 and below 1")
    require_positive("cycle", cycle)
    cost = stated_cost(oracle, oracle_qubits, oracle_t_gates)
    policy = named_policies.policy(policy) if isinstance(policy, str) else policy
    job = prepare(problem, policy, horizon, None, charge, batch)
    circuits, seeds = _circuits(job), whole_number("seeds", seeds, 1, limits.SEEDS)
    job = dataclasses.replace(job, keeps_usage=True)
    with reporting(progress, "runs") as report:
        chunks = chunks_of(job, root_key(seed), seeds, threads=thread_count())
        chunks.trace()
        runs = collect(chunks, seeds, report)
    cost = cost or dearest_of(problem, 1 if circuits.cost is None else 1 + len(problem.resources))
    demand = _Demand.of(runs, circuits, len(problem.resources))
    machine = _estimate(demand, cost, runs, error_rate, cycle, failure)
    if not among(problem._kinds, *SOFT).any():
        return machine
    return dataclasses.replace(machine, violation=np.mean(runs.violation, axis=0).tolist())


def _circuits(job: Job) -> Circuits:
    name, solver = type(unwrapped(job.policy)).__name__, getattr(job.policy, "solver", None)
    with x64_scope(True):
        circuits = circuits_of(job.policy, setting_of(job.problem, jnp.asarray(job.length)))
    if circuits is None:
        raise InputError(
            f"This {name} runs no circuits, so it needs no quantum processor. Choose a quantum "
            "policy, such as q-shots."
        )
    if getattr(solver, "uses_qram", False):
        raise InputError("A quantum LP solver needs QRAM, whose cost nobody knows. Leave it out.")
    if not isinstance(circuits.cost, Coordinatewise | None):
        raise InputError("The √d estimator's gates are not counted. Use vectors='coordinatewise'.")
    return circuits


class _Demand(NamedTuple):
    """Of the seed that asks the most."""

    longest: int
    wait: int
    most_open: int
    register: int  # The qubits that a circuit has beside the oracle's.
    tests: bool

    @staticmethod
    def of(runs: Run, circuits: Circuits, resources: int) -> "_Demand":
        estimators = circuits.reward, getattr(circuits.cost, "estimator", None)
        lengths, longest, register = runs.info["circuits_longest"].max(axis=0).tolist(), 0, 0
        for estimator, paid, sharing in zip(estimators, lengths, (1, resources), strict=False):
            is_one = bare_shots(circuits) or not paid
            length = paid if is_one else _longest_in(estimator, paid // sharing, circuits.failure)
            if isinstance(estimator, PhaseEstimator):
                register = max(register, (length // 2).bit_length())
            longest = max(longest, length)
        if not longest:
            raise InputError(
                "No circuit ended in these runs, so they need no quantum processor. The policy "
                "found that samples tell more: try a longer horizon."
            )
        wait, most_open = (runs.info[f"circuits_{x}"].max() for x in ("longest_wait", "most_open"))
        tests = takes_tests(circuits)
        return _Demand(longest, int(wait), int(most_open), max(register, tests), tests)

    def query(self, oracle: OracleCost) -> tuple[GateCount, int]:
        """Its gates, and the work qubits of the reflection that every other query has.

        A phase register controls that reflection, and its window and its Fourier transform take
        under one rotation for each query. With threshold tests, every query is counted as one of
        a test, which has that reflection and two rotations.
        """
        controls = oracle.qubits - 1 + (self.register > 0)
        reflection = GateCount(toffolis=max(2 * controls - 3, 0))
        own = GateCount(rotations=min(self.register, 1) + self.tests)
        return oracle.gates.plus(reflection, 1 if self.tests else 0.5).plus(own), max(
            controls - 2, 0
        )


def _longest_in(estimator: Any, queries: int, failure: Any) -> int:
    """One estimate may take several circuits."""
    with x64_scope(True):
        length = 2 * int(planned(estimator, jnp.int64(queries), failure).size) - 1
        most = int(estimator.longest_shot()) if isinstance(estimator, Shots) else length
    return min(length, most)


def _estimate(
    demand: _Demand, oracle: OracleCost, runs: Run, error_rate: float, cycle: float, failure: float
) -> Hardware:
    """Every query gets an equal share of the failure, and must also bear the longest wait."""
    (gates, work), share = demand.query(oracle), failure / demand.longest
    accuracy, own = share / max(gates.rotations, 1), oracle.qubits + demand.register
    oracles = runs.info["circuits_longest"].shape[-1]
    held, waited = demand.most_open * own + work, oracles * demand.wait
    machine = machine_for(
        gates.synthesised(accuracy),
        error_rate,
        share,
        at_risk=own + work,
        held=held,
        repeats_waited=waited,
    )
    ledger = runs.ledger
    queries = sum(
        float(np.mean(x, dtype=float))
        for x in (ledger.coherent_reward_queries, ledger.coherent_cost_queries)
    )
    # At worst, the rotations' errors turn the most pulled arm down and all others up.
    pulls = runs.pulls.mean(axis=0)
    turn = accuracy * oracle.gates.rotations * np.where(pulls == pulls.max(), -1, 1)
    return Hardware(
        logical_qubits=held,
        physical_qubits=machine.physical_qubits,
        t_gates=queries * gates.in_t_gates(accuracy),
        longest_circuit=demand.longest,
        seconds=queries * machine.cycles * cycle,
        qpu=QPU(machine.failure, over_rotation=turn if turn.any() else 0.0),
        longest_wait=demand.wait,
        longest_wait_seconds=waited * machine.cycles * cycle,
        queries=queries,
        code_distance=machine.distance,
        regret=float(np.mean(runs.regret, dtype=float)),
    )
