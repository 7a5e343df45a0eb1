"""Shots: their law on both back ends and in Qiskit Aer, and the interval that they give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import depolarizing_error

import qbwk_jax as qb
from qbwk_jax.circuits.gates import OracleGates
from qbwk_jax.numerics import special
from tests.support import keys, rate_at_most

TABLE = qb.quantum.Oracle([0.5, 0.3, 0.2], [0.1, 0.9, 0.4])


def test_the_polynomials_agree_with_numpy(float64):
    for dtype, tolerance in ((np.float32, 4e-7), (np.float64, 1e-15)):
        angles, means = np.linspace(-7, 7, 1001, dtype=dtype), np.linspace(0, 1, 1001, dtype=dtype)
        assert np.abs(special.sine(jnp.asarray(angles)) - np.sin(angles)).max() < 2 * tolerance
        exact = np.arctan2(np.sqrt(means), np.sqrt(1 - means))
        assert np.abs(special.angle_of(jnp.asarray(means)) - exact).max() < tolerance


@pytest.mark.parametrize("length", [1, 3, 21])
def test_both_back_ends_follow_aer_with_a_channel_after_each_call(length):
    gates = OracleGates.of_outcomes(*(np.asarray(x, float) for x in jax.tree.leaves(TABLE)))
    noise, circuit = depolarizing_error(0.02, 3), QuantumCircuit(3)
    for call in range(length):
        if call % 2:
            circuit.z(gates.marked)
        elif call:
            circuit.unitary(np.diag([-1] + [1] * 7), range(3))
        circuit.compose(gates.forward.inverse() if call % 2 else gates.forward, inplace=True)
        circuit.append(noise, range(3))
    circuit.save_probabilities([gates.marked])
    expected = (
        AerSimulator(method="density_matrix").run(circuit).result().data()["probabilities"][1]
    )
    shots, length = qb.Shots(noise=0.02), jnp.float32(length)
    assert shots.chance(TABLE.angle, length) == pytest.approx(expected, abs=1e-5)
    assert shots.chance_on(TABLE, length) == pytest.approx(expected, abs=1e-5)


def estimates(estimator, means, queries, failure, seeds=4000):
    def one(mean, key):
        return estimator.estimate(qb.quantum.Oracle.bernoulli(mean), queries, failure, key)

    return jax.jit(jax.vmap(one))(jnp.resize(jnp.asarray(means), seeds), keys(seeds))


@pytest.mark.parametrize("options", [{}, {"noise": 0.01, "max_run": 31}])
@pytest.mark.parametrize("queries", [2, 300, 100_000])
@pytest.mark.slow
def test_the_interval_covers_and_a_narrowed_one_does_not(options, queries):
    means = np.resize(np.float32([0, 1e-4, 0.1464, 0.25, 0.3, 0.49, 0.5, 0.75, 0.999, 1]), 4000)
    found = estimates(qb.Shots(**options), means, jnp.int32(queries), 0.05)
    assert (found.queries <= queries).all()
    assert rate_at_most((means < found.lower) | (means > found.upper), 0.05)
    assert not rate_at_most(np.abs(found.value - means) > (found.upper - found.lower) / 10, 0.05)


@pytest.mark.slow
def test_the_width_falls_as_one_over_the_queries_and_noise_leaves_a_gain():
    def width(estimator, queries):
        found = estimates(estimator, np.linspace(0.1, 0.9, 200), jnp.int32(queries), 1e-3, 200)
        return np.median(found.upper - found.lower)

    assert 60 < width(qb.Shots(), 10**5) / width(qb.Shots(), 10**7) < 160
    classical = 2 * 3.29 * (0.21 / 10**6) ** 0.5
    assert classical / 10 < width(qb.Shots(noise=0.01), 10**6) < classical / 3


@pytest.mark.slow
def test_the_statevector_gives_the_same_estimates():
    law, exact = (
        qb.Shots(backend=backend).estimate(TABLE, 5000, 0.01, keys(1)[0])
        for backend in ("law", "statevector")
    )
    assert exact.lower < 0.4 < exact.upper < exact.lower + 0.02
    assert np.allclose(law[:3], exact[:3], atol=2e-3)
