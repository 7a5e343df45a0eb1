"""Exported circuits, read back and run by Qiskit, and a user's own state preparation."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.quantum_info import Operator, Statevector, random_unitary
from qiskit.synthesis import gridsynth_rz
from typer.testing import CliRunner

import qbwk_jax as qb
from qbwk_jax.cli.main import app
from qbwk_jax.quantum import kaiser
from tests.support import keys


def law_in_qiskit(text):
    circuit = qasm3.loads(text)
    reads = {
        circuit.find_bit(step.clbits[0]).index: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.operation.name == "measure"
    }
    state = Statevector(circuit.remove_final_measurements(inplace=False))
    return state.probabilities([reads[bit] for bit in sorted(reads)]), circuit


def entangled():
    circuit = QuantumCircuit(3)
    circuit.ry(0.7, 0)
    circuit.h(2)
    circuit.barrier()
    circuit.cry(1.1, 0, 1)
    circuit.s(1)
    circuit.crx(0.9, 2, 1)
    return circuit


SOURCES = {
    "coin": lambda: (qb.load("three-arms"), "arm2"),
    "table": lambda: (qb.load("pricing"), "34.90"),
    "log": lambda: (qb.Problem.log([0] * 6 + [1], [1, 2, 2, 3, 5, 0, 9]), 0),
    "constant": lambda: (qb.Problem.log([0, 1], [1, 4]), 0),
    "circuit": lambda: (qb.Problem.bernoulli([0.5, qb.quantum.Preparation(entangled(), 1)]), 1),
    "unitary": lambda: (qb.quantum.Preparation(random_unitary(4, seed=0).data, 0), None),
}


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["shots", "canonical", "tapered"])
@pytest.mark.parametrize("kind", SOURCES)
def test_qiskit_gives_our_law(kind, estimator):
    source, arm = SOURCES[kind]()
    made = qb.circuit(source, estimator, 16, of=arm)
    law, read = law_in_qiskit(made.qasm)
    assert np.abs(law - made.law).max() < 1e-6
    pairs = sum({1: 0, 2: 1, 3: 6}[len(step.qubits)] for step in read.data)
    assert (made.queries, made.qubits, made.depth) == (15, read.num_qubits, read.depth())
    assert made.two_qubit_gates == pairs
    is_problem = isinstance(source, qb.Problem)
    index = source.arms.index(arm) if isinstance(arm, str) else arm
    assert made.mean == pytest.approx(
        float(source.mean_reward[index] if is_problem else source.mean)
    )
    coin = qb.quantum.Oracle.bernoulli(
        made.mean / (source.outcomes.largest()[0] if is_problem else 1)
    )
    if estimator == "canonical":
        assert np.abs(law - qb.quantum.outcome_law(coin, 8)).max() < 1e-4
    if estimator == "shots":
        assert law[1] == pytest.approx(
            float(qb.Shots().chance(coin.angle, np.float32(15))), abs=1e-4
        )


def test_tapered_circuits_have_the_error_law_that_is_simulated():
    coin, size, angle = qb.quantum.Oracle.bernoulli(0.3), 32, np.arcsin(0.3**0.5)
    runs = [qb.circuit(coin, "tapered", 2 * size - 1, seed=seed) for seed in range(12)]
    errors = [size * (np.arcsin(run.estimates**0.5) - angle) for run in runs]
    found = [run.law @ np.cos(error) for run, error in zip(runs, errors, strict=True)]
    grid = np.linspace(-40, 40, 8001, dtype=np.float32)
    expected = np.trapezoid(kaiser.density(grid, np.float32(3.5)) * np.cos(grid), grid)
    assert np.mean(found) == pytest.approx(expected, abs=4 * np.std(found) / 12**0.5 + 1e-3)


def test_a_preparation_serves_an_estimator_and_an_arm():
    mean = Statevector(entangled()).probabilities([1])[1]
    for gates in (entangled(), Operator(entangled()).data):
        oracle = qb.quantum.Preparation(gates, marked=1)
        assert oracle.mean == pytest.approx(mean)
    found = qb.Shots(backend="statevector").estimate(oracle, 20_000, 1e-6, keys(1)[0])
    assert found.lower < mean < found.upper < found.lower + 0.02
    own, plain = (qb.Problem.bernoulli([reward, 0.3]) for reward in (oracle, mean))
    runs = [qb.sweep(problem, qb.PrimalDual(), 100, 16).pulls for problem in (own, plain)]
    assert (runs[0] == runs[1]).all()


def measuring():
    circuit = entangled()
    circuit.measure_all()
    return circuit


MANY = qb.Problem.log(np.zeros(2000), np.arange(2000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qb.quantum.Preparation(np.ones((2, 2)), 0), "not unitary"),
        (lambda: qb.quantum.Preparation(np.eye(3), 0), "2, 4, 8"),
        (lambda: qb.quantum.Preparation("circuit", 0), "unitary matrix or a Qiskit"),
        (lambda: qb.quantum.Preparation(np.eye(4), 2), "from 0 to 1"),
        (lambda: qb.quantum.Preparation(measuring(), 0), "cannot measure"),
        (lambda: qb.quantum.Preparation(QuantumCircuit(40), 0), "from 1 to 20"),
        (lambda: qb.circuit(MANY, "shots", 3, of=0), "2,000 distinct values"),
        (lambda: qb.circuit(qb.load("pricing"), "shots", 10**8, of=0), "queries must be from"),
        (lambda: qb.circuit(qb.load("pricing"), "canonical", 10**5, of=0), "the limit is 500,000"),
        (lambda: qb.circuit(qb.load("pricing"), "shots", 3, of="39.9"), "Did you mean '39.90'"),
        (lambda: qb.circuit(qb.load("pricing"), "bernstein", 3, of=0), "unknown quantum estimator"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(qb.InputError, match=message):
        call()


def test_the_command(tmp_path):
    out = tmp_path / "run.qasm"
    words = ["circuit", "pricing", "--of", "29.90", "--queries", "8", "--out", str(out), "--json"]
    record = json.loads(CliRunner().invoke(app, [*words, "--lowered"]).stdout)
    law, read = law_in_qiskit(out.read_text())
    assert law[1] == pytest.approx(np.sin(7 * np.arcsin((0.8 * 29.9 / 44.9) ** 0.5)) ** 2, abs=1e-4)
    assert (record["queries"], record["qubits"], record["depth"]) == (7, 2, read.depth())
    assert record["two_qubit_gates"] == read.count_ops()["cx"]
    assert set(read.count_ops()) == {"u", "cx", "measure"}


def test_clifford_t_and_toffoli_gates_are_kept_and_counted():
    both = QuantumCircuit(3)
    both.h([0, 1])
    both.ccx(0, 1, 2)
    made = qb.circuit(qb.quantum.Preparation(both, marked=2), "shots", 15)
    law, read = law_in_qiskit(made.qasm)
    assert law[1] == pytest.approx(np.sin(15 * np.pi / 6) ** 2)
    basis = ["h", "x", "z", "s", "sdg", "cx", "t", "tdg"]
    plain = transpile(read, basis_gates=basis, optimization_level=0).count_ops()
    assert made.t_gates == plain["t"] + plain["tdg"] == 154 and made.rotations == 0


def test_a_rotation_takes_about_the_t_gates_that_qiskit_finds():
    coin = qb.quantum.Oracle.bernoulli(np.sin(0.35) ** 2)
    for accuracy in (1e-4, 1e-10):
        found = gridsynth_rz(0.7, accuracy).count_ops()
        made = qb.circuit(coin, "shots", 3, accuracy=accuracy)
        assert made.t_gates / 3 == pytest.approx(found["t"] + found.get("tdg", 0), rel=0.15)
    assert qb.circuit(qb.quantum.Oracle.bernoulli(0.5), "shots", 3).t_gates == 0


def test_a_gate_is_a_preparation_and_any_integer_is_an_arm():
    from qiskit.circuit.library import StatePreparation

    own = qb.quantum.Preparation(StatePreparation([0.6, 0.8]), marked=0)
    problem = qb.Problem.bernoulli([0.3, own])
    assert qb.circuit(problem, "shots", 1, of=np.int64(1)).law == pytest.approx([0.36, 0.64])
    with pytest.raises(qb.InputError, match="StatePreparation"):
        qb.quantum.Preparation([0.6, 0.8], marked=0)
