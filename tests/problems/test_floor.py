import jax
import numpy as np
import pytest
from scipy import optimize, special

import qbwk_jax as qb


@pytest.mark.parametrize(
    ("name", "floor"),
    [
        ("close-rewards", 129.549),
        ("rare-rewards", 41.4967),
        ("two-resources", 6.98353),
        ("three-arms", 1.09692),
    ],
)
@pytest.mark.slow
def test_coins_against_scipy(name, floor):
    analysis = qb.analyze(qb.load(name))
    assert analysis.classical_floor == pytest.approx(floor, rel=1e-4)
    assert 0 < analysis.quantum_floor < floor
    if name == "close-rewards":  # Each of seven close arms adds sin(2θ) / π.
        assert analysis.quantum_floor == pytest.approx(7 / np.pi, rel=0.01)


@pytest.mark.slow
def test_a_table_against_a_direct_minimisation():
    chances, values = np.array([[0.2, 0.3, 0.5], [0.5, 0.3, 0.2]]), np.array([0.0, 1.0, 4.0])
    nearest = optimize.minimize(
        lambda q: special.rel_entr(chances[1], q).sum(),
        chances[0],
        bounds=[(1e-9, 1)] * 3,
        constraints={"type": "eq", "fun": lambda q: [q.sum() - 1, q @ values - 2.3]},
        tol=1e-12,
    )
    analysis = qb.analyze(qb.Problem.table(chances, [values, values]))
    assert analysis.classical_floor == pytest.approx(1.2 / nearest.fun, rel=1e-4)
    # The outcome 4 against the others, whose mean is 3/8.
    coins = qb.analyze(qb.Problem.bernoulli([0.2, 0.2 + 1.2 / 3.625]))
    assert analysis.quantum_floor == pytest.approx(3.625 * float(coins.quantum_floor), rel=1e-4)
    slack = qb.analyze(qb.Problem.table(chances, [values] * 2, [[values] * 2], [9.0]))
    assert slack.quantum_floor == pytest.approx(float(analysis.quantum_floor) / 3, rel=1e-4)


@pytest.mark.slow
def test_a_log_of_zeros_and_ones_is_a_coin_and_the_slope_is_the_closed_forms():
    def closed_form(mean):
        return (0.75 - mean) / special.rel_entr([mean, 1 - mean], [0.75, 0.25]).sum()

    log = qb.Problem.log([0] * 4 + [1] * 4, [1, 1, 1, 0, 1, 0, 0, 0])
    assert qb.analyze(log).classical_floor == pytest.approx(closed_form(0.25), rel=1e-4)
    quantum = jax.value_and_grad(
        lambda m: qb.analyze(qb.Problem.bernoulli([0.75, m])).quantum_floor
    )
    floors, slopes = np.array(list(map(quantum, (0.25, 0.59, 0.6, 0.61)))).T
    assert qb.analyze(log).quantum_floor == pytest.approx(floors[0], rel=1e-4)
    assert slopes[2] == pytest.approx((floors[3] - floors[1]) / 0.02, rel=0.01)
    slope = jax.grad(lambda m: qb.analyze(qb.Problem.bernoulli([0.75, m])).classical_floor)(0.25)
    assert slope == pytest.approx((closed_form(0.251) - closed_form(0.249)) / 0.002, rel=1e-3)


def test_an_arm_that_can_never_pay_adds_nothing_and_a_tie_has_no_floor():
    hopeless = qb.Problem.table([[0.5, 0.5]] * 2, [[4, 6], [0, 1]])
    for name in ("classical_floor", "quantum_floor"):
        assert getattr(qb.analyze(hopeless), name) == 0
        assert np.isnan(getattr(qb.analyze(qb.Problem.bernoulli([0.5, 0.5])), name))


def test_the_quantum_floor_of_an_arm_that_never_earns_has_a_closed_form():
    floor = qb.analyze(qb.Problem.bernoulli([0.64, 0.0])).quantum_floor
    assert floor == pytest.approx(0.64 / (2 * np.arctanh(0.8)), rel=1e-4)
    assert qb.analyze(qb.Problem.bernoulli([1.0, 0.3])).quantum_floor == 0
