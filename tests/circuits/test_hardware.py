"""The machine that a run needs, against Qualtran's figures and a run's own trace."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.circuits.gate_counts import GateCount
from qbwk_jax.circuits.oracle_costs import dearest_of, stated_cost
from qbwk_jax.circuits.surface_code import machine_for
from qbwk_jax.cli.main import app
from tests.support import agrees

CLOSE = qb.load("close-rewards")


def both():
    circuit = QuantumCircuit(3)
    circuit.h([0, 1])
    circuit.ccx(0, 1, 2)
    circuit.t(0)
    return circuit


def test_the_surface_code_is_near_qualtrans():
    machine = machine_for(GateCount(1e8, 1e8), 1e-3, 0.01, at_risk=100, held=100)
    assert machine.physical_qubits == pytest.approx(4.00e5, rel=0.1)
    assert machine.cycles * 1e-6 / 3600 == pytest.approx(7.53, rel=0.01)
    assert 0.0084 <= machine.failure <= 0.01  # Qualtran's leaves more of the budget unused.


def test_harder_demands_take_larger_machines():
    cases = [(1e-4, 1e-2), (1e-3, 1e-2), (1e-3, 1e-9), (1e-3, 1e-16), (5e-3, 1e-16)]
    machines = [machine_for(GateCount(1e6), *own, at_risk=9, held=9) for own in cases]
    assert (np.diff([machine.physical_qubits for machine in machines]) > 0).all()
    assert all(machine.failure <= own[1] for machine, own in zip(machines, cases, strict=True))


def demand_in(trace):
    """Of one run: the longest shot, the longest wait, and the most that were open."""
    owed, opened, longest, wait, most = {}, {}, 0, 0, 0
    rounds = zip(trace.arm, trace.reward_run, trace.cost_run, strict=True)
    for clock, (arm, *runs) in enumerate(rounds):
        paying = [(arm, oracle) for oracle, run in enumerate(runs) if run]
        for own in paying:
            if own not in owed:
                owed[own], opened[own] = runs[own[1]], (clock, runs[own[1]])
        most = max(most, len(owed))
        for own in paying:
            owed[own] -= 1
            if not owed[own]:
                del owed[own]
                start, length = opened[own]
                longest, wait = max(longest, length), max(wait, clock + 1 - start - length)
    return longest, wait, most


@pytest.mark.slow
def test_a_machine_holds_what_the_runs_traces_show_and_keeps_their_regret():
    policy = qb.policy("q-shots")
    machine = qb.hardware(CLOSE, policy, 4000, seeds=16)
    runs = qb.sweep(CLOSE, policy, 4000, 16, trace=True)
    demands = np.max([demand_in(runs.select(seed).trace) for seed in range(16)], axis=0)
    assert [machine.longest_circuit, machine.longest_wait, machine.logical_qubits] == list(demands)
    queries = runs.ledger.coherent_reward_queries + runs.ledger.coherent_cost_queries
    assert machine.queries == queries.mean() and machine.regret == pytest.approx(runs.regret.mean())
    each = np.ceil(3 * np.log2(machine.longest_circuit / 0.01))
    assert machine.t_gates == pytest.approx(each * machine.queries)
    assert 0 < machine.qpu.noise * machine.longest_circuit <= 0.01
    perfect, faulty = (qb.sweep(CLOSE, policy, 4000, 256, qpu=q) for q in (qb.QPU(), machine.qpu))
    assert agrees(faulty.regret - perfect.regret, 0)

    large = qb.hardware(
        CLOSE, policy, 4000, 16, oracle_qubits=100, oracle_t_gates=10**6, cycle=2e-6
    )
    assert large.logical_qubits == 100 * machine.logical_qubits + 97
    assert large.t_gates == pytest.approx(machine.queries * (10**6 + 7 * 195 / 2), rel=1e-6)
    assert not large.qpu.has("over_rotation") and large.seconds > 2e4 * machine.seconds


def test_the_command_counts_a_phase_register():
    words = ["hardware", "three-arms", "--policy", "q-primal-dual", "--horizon", "3000", "--json"]
    record = json.loads(CliRunner().invoke(app, [*words, "--seeds", "16"]).stdout)
    register = (record["longest_circuit"] // 2).bit_length()
    assert 200 < record["longest_circuit"] < 3000 and record["logical_qubits"] == 3 * (1 + register)
    assert qb.QPU(**record["qpu"]).noise > 0


def test_an_oracles_cost_is_that_of_its_export(tmp_path):
    for problem, arm in ((CLOSE, 1), (qb.Problem.log([0] * 5 + [1], [1, 2, 7, 3, 5, 9]), 0)):
        made, cost = qb.circuit(problem, "shots", 1, of=arm), dearest_of(problem, 1)
        assert made.qubits == cost.qubits and made.rotations <= cost.gates.rotations
        assert cost.gates.rotations < 2 * made.rotations
    own = qb.quantum.Preparation(both(), 2)
    assert dearest_of(qb.Problem.bernoulli([own, own]), 1) == (3, (1, 1, 0))
    (tmp_path / "3.qasm").write_text(qasm3.dumps(both()), "utf-16", newline="\r\n")
    (tmp_path / "2.qasm").write_text(qasm2.dumps(both()), "utf-8-sig")
    for given in (own, both(), tmp_path / "3.qasm", str(tmp_path / "2.qasm")):
        assert stated_cost(given, None, None) == (3, (1, 1, 0))


@pytest.mark.parametrize(
    ("policy", "options", "words"),
    [
        ("q-shots", {"error_rate": 0.02}, "threshold of 0.01"),
        ("thompson", {}, "runs no circuits"),
        (qb.policy("q-ucb", lp="quantum-game"), {}, "QRAM"),
        (qb.policy("q-ucb", vectors="multivariate"), {}, "not counted"),
        ("q-shots", {"oracle_qubits": 9}, "both"),
        ("q-shots", {"oracle": both(), "oracle_qubits": 9}, "not both"),
        ("q-shots", {"oracle": "missing.qasm"}, "Cannot read missing.qasm"),
        ("q-shots", {"oracle": 3}, "must be a Qiskit circuit"),
        ("q-shots", {"cycle": 0}, "cycle must be"),
        ("q-primal-dual", {"horizon": 3}, "No circuit ended"),
    ],
)
def test_bad_input(policy, options, words):
    with pytest.raises(qb.InputError, match=words):
        qb.hardware(qb.load("three-arms"), policy, **{"horizon": 100, "seeds": 16} | options)


def test_an_error_rate_near_the_threshold_is_named():
    with pytest.raises(qb.InputError, match="too near the threshold"):
        machine_for(GateCount(1e6), 9.5e-3, 1e-6, at_risk=9, held=9)
