"""Calls that could give a wrong number in silence, and must give the right one or an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap

import qbwk_jax as qb
from tests.support import Fixed

COINS, KEY = qb.Problem.bernoulli([0.25, 0.75]), jax.random.key(0)
SETTINGS = {"arm": 0}


@pytest.mark.parametrize("twice", [jax.hessian, lambda f: jax.grad(jax.grad(f))])
def test_a_second_derivative_of_the_regret_is_refused(twice):
    def regret(mean):
        return qb.expected_regret(qb.Problem.bernoulli([0.6, mean]), Fixed(), 10, KEY, 8)

    with pytest.raises(qb.InputError, match="cannot be differentiated again"):
        twice(regret)(0.45)


def test_a_gradient_estimate_cannot_be_differentiated():
    def slope(mean):
        return qb.regret_gradient(qb.Problem.bernoulli([0.6, mean]), Fixed(), 10, KEY, 8).regret

    with pytest.raises(qb.InputError, match="cannot be differentiated again"):
        jax.grad(slope)(0.45)


@pytest.mark.slow
def test_the_second_derivative_of_opt_is_right():
    def opt(cost):  # One arm, on a budget that binds, earns 0.9 · 0.2 / cost.
        return qb.analyze(qb.Problem.bernoulli([0.9], [[cost]], [0.2])).opt_per_round

    assert jax.hessian(opt)(0.5) == pytest.approx(2 * 0.9 * 0.2 / 0.5**3, rel=1e-4)


class WithRate(Fixed):
    rate: object = None

    def circuits(self, setting):
        return qb.Circuits(qb.TaperedQAE(), None, self.rate(setting.horizon))


@pytest.mark.parametrize(
    ("rate", "horizon", "words"),
    [
        (lambda t: 1 / t**2, 50_000, "failure rate.*is -5.57e-10, but 4e-10.*overflow"),
        (lambda t: 1 / t**2, 70_000, "failure rate.*overflow"),  # It wraps to a positive number.
        (lambda t: 1.0 - t, 100, "failure rate.*above 0.*-99"),
    ],
)
def test_a_wrong_failure_rate_is_named(rate, horizon, words):
    for call in (qb.sweep, lambda *job: qb.simulate(*job, KEY)):
        with pytest.raises(qb.InputError, match=words):
            call(COINS, WithRate(rate=rate), horizon)


def test_a_wrong_failure_rate_at_a_traced_horizon_gives_nan():
    run = jax.jit(lambda t: qb.simulate(COINS, WithRate(rate=lambda t: 1 / t**2), t, KEY).regret)
    assert run(100) == 50 and np.isnan(run(50_000))


class Configured(Fixed):
    def select(self, state, key):
        return qb.Action(jnp.int32(SETTINGS["arm"] + jax.config.jax_threefry_partitionable)), state


@pytest.mark.slow  # The tests after it must trace anew.
def test_a_sweep_is_traced_again_when_jit_would_be(monkeypatch):
    def pulls():
        return (
            qb.sweep(qb.Problem.bernoulli([0.1, 0.2, 0.3]), Configured(), 10, 2).pulls[0].tolist()
        )

    assert pulls() == [0, 10, 0]
    with jax.threefry_partitionable(False):
        assert pulls() == [10, 0, 0]
    monkeypatch.setitem(SETTINGS, "arm", 1)
    assert pulls() == [0, 10, 0]
    jax.clear_caches()
    assert pulls() == [0, 0, 10]


@pytest.mark.parametrize(
    "options", [{}, {"coupling_map": CouplingMap.from_line(4), "initial_layout": [3, 0]}]
)
def test_a_transpiled_preparation_keeps_its_marked_qubit(options):
    gates = QuantumCircuit(2)
    gates.ry(0.6, 0)
    gates.ry(1.2, 1)
    gates.swap(0, 1)
    moved = transpile(gates, basis_gates=["u", "cx"], seed_transpiler=0, **options)
    own = qb.quantum.Preparation(moved, marked=1)
    assert qb.Problem.bernoulli([own]).mean_reward[0] == pytest.approx(np.sin(0.3) ** 2, rel=1e-5)
    with pytest.raises(qb.InputError, match="marked"):
        qb.quantum.Preparation(moved, marked=2)
