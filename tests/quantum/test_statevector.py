import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from qiskit import QuantumCircuit
from qiskit.circuit.library import QFTGate, RYGate, StatePreparation, UnitaryGate
from qiskit.quantum_info import Operator, Statevector

import qbwk_jax as qb
from qbwk_jax.quantum import Oracle, outcome_law
from tests.support import follows, keys

PROBABILITIES = np.array([0.05, 0.2, 0.1, 0.15, 0.02, 0.18, 0.23, 0.07])
VALUES = np.array([0.0, 0.9, 0.35, 1.0, 0.5, 0.12, 0.07, 0.6])


def by_estimate(law):
    law = np.asarray(law)
    return np.bincount(np.minimum(np.arange(law.size), law.size - np.arange(law.size)), law)


@pytest.mark.parametrize(
    ("mean", "size", "expected"),
    [
        (0.2, 4, {0: 0.288, 1: 0.64, 2: 0.072}),
        (0.2702903003, 4, {0: 0.154017, 1: 0.788934, 2: 0.057049}),
        (0.49, 8, {2: 0.998001}),
        (0.2, 16, {2: 0.644539}),
        (0.0, 8, {0: 1.0}),
        (1.0, 8, {4: 1.0}),
    ],
)
def test_published_laws(mean, size, expected):
    law = by_estimate(outcome_law(Oracle.bernoulli(mean), size))
    assert {index: law[index] for index in expected} == pytest.approx(expected, abs=1e-5)


def test_law_matches_qiskit_on_eight_outcomes():
    prepare = QuantumCircuit(4)
    prepare.append(StatePreparation(np.sqrt(PROBABILITIES)), range(3))
    for outcome, value in enumerate(VALUES):
        prepare.append(
            RYGate(2 * np.arcsin(value**0.5)).control(3, ctrl_state=outcome, annotated=True),
            range(4),
        )
    unitary = Operator(prepare).data
    grover = -unitary @ np.diag([-1] + [1] * 15) @ unitary.conj().T @ np.diag([1] * 8 + [-1] * 8)
    circuit = QuantumCircuit(9)
    circuit.compose(prepare, range(5, 9), inplace=True)
    circuit.h(range(5))
    for qubit in range(5):
        controlled = np.block(
            [
                [np.eye(16), np.zeros((16, 16))],
                [np.zeros((16, 16)), np.linalg.matrix_power(grover, 2**qubit)],
            ]
        )
        circuit.append(UnitaryGate(controlled), [*range(5, 9), qubit])
    circuit.append(QFTGate(5).inverse(), range(5))
    expected = Statevector(circuit).probabilities(range(5))
    np.testing.assert_allclose(outcome_law(Oracle(PROBABILITIES, VALUES), 32), expected, atol=1e-5)


def test_the_oracle_is_unitary_and_measures_like_the_classical_one():
    oracle = Oracle(PROBABILITIES, VALUES)
    basis = jnp.eye(16).reshape(16, 2, 8)
    columns = jax.vmap(oracle.apply)(basis)
    np.testing.assert_allclose(jax.vmap(oracle.apply_inverse)(columns), basis, atol=1e-6)
    np.testing.assert_allclose(
        columns[0] ** 2, [PROBABILITIES * (1 - VALUES), PROBABILITIES * VALUES], atol=1e-6
    )
    samples = jax.jit(jax.vmap(oracle.sample))(keys(20_000))
    assert follows((np.asarray(samples)[:, None] == VALUES.astype("f4")).sum(axis=0), PROBABILITIES)


def density_matrix_law(mean, size, noise):
    """The circuit on a register and one qubit, depolarised after each of its 2·size - 1 queries."""
    rotation = np.array([[(1 - mean) ** 0.5, -(mean**0.5)], [mean**0.5, (1 - mean) ** 0.5]])
    state = np.kron(np.full(size, size**-0.5), [1, 0])
    density = np.outer(state, state).astype(complex)

    def apply(gate, from_value, is_query):
        nonlocal density
        chosen = np.diag(np.arange(size) >= from_value)
        unitary = np.kron(chosen, gate) + np.kron(np.eye(size) - chosen, np.eye(2))
        density = unitary @ density @ unitary.T
        density = (1 - noise * is_query) * density + noise * is_query * np.eye(2 * size) / (
            2 * size
        )

    apply(rotation, 0, True)
    for power in range(1, size):
        for gate, is_query in (
            (np.diag([1, -1]), False),
            (rotation.T, True),
            (np.diag([1, -1]), False),
            (rotation, True),
        ):
            apply(gate, power, is_query)
    fourier = np.kron(np.fft.fft(np.eye(size), norm="ortho"), np.eye(2))
    return np.diag(fourier @ density @ fourier.conj().T).real.reshape(size, 2).sum(axis=1)


def test_noisy_law_matches_a_density_matrix():
    law = outcome_law(Oracle.bernoulli(0.3), 8, noise=0.03)
    np.testing.assert_allclose(law, density_matrix_law(0.3, 8, 0.03), atol=1e-5)


@pytest.mark.parametrize("backend", ["law", "statevector"])
def test_noisy_runs_match_a_density_matrix(backend):
    estimator, oracle = qb.CanonicalQAE(backend=backend, noise=0.03), Oracle.bernoulli(0.3)
    plan, register = estimator.plan(jnp.int32(15), None), estimator.register(15, 2)
    values = jax.jit(jax.vmap(lambda key: estimator.measure(oracle, plan, key, register)[0].value))(
        keys(20_000)
    )
    readouts = np.round(np.arcsin(np.sqrt(values)) * 8 / np.pi).astype(int)
    assert follows(np.bincount(readouts), by_estimate(density_matrix_law(0.3, 8, 0.03)))
    assert not follows(np.bincount(readouts), by_estimate(density_matrix_law(0.3, 8, 0.0)))


@pytest.mark.slow
def test_gradients(float64):
    def law(logits, values):
        return outcome_law(Oracle(jax.nn.softmax(logits), values), 8)

    check_grads(law, (jnp.array([0.1, -0.4, 0.7]), jnp.array([0.2, 0.9, 0.5])), order=2, eps=1e-5)
    for edge, inside in ((0.0, 1e-7), (1.0, 1 - 1e-7)):
        coin = lambda mean: outcome_law(Oracle.bernoulli(mean), 8)  # noqa: E731
        np.testing.assert_allclose(
            jax.jacrev(coin)(edge), (coin(inside) - coin(edge)) / (inside - edge), atol=1e-3
        )


def test_a_statevector_too_large_is_refused():
    with pytest.raises(qb.InputError, match="32 qubits"):
        outcome_law(Oracle.bernoulli(0.3), 2**30)
    with pytest.raises(qb.InputError, match="'law' back end"):
        qb.sweep(qb.load("pricing"), qb.policy("q-primal-dual", backend="statevector"), 10**9, 2)
