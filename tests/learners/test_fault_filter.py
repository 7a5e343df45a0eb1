"""`q-shots` on a processor whose faults it must learn, or can only bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.learners import fault_filter
from qbwk_jax.learners.shot_filter import Gaussian
from tests.support import standard_error

RANKS = np.array([2, 0, 3, 1])
WORSE = (RANKS > 0) * 1.0
pytestmark = pytest.mark.filterwarnings("ignore::qbwk_jax.TailWarning")


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("length", [9, 6, 8])
def test_the_update_is_kalmans_on_the_whole_covariance(length):
    rng, shots, share = np.random.default_rng(length), 50.0, 0.4
    centre = np.array([0.3, 0.6, 0.05, 0.1, 0.15])  # Two means, and the three faults.
    own, slopes, root = (rng.normal(size=shape) for shape in ((2, 2), (2, 3), (3, 3)))
    own, slopes, root = 1e-5 * own, 0.05 * slopes, 1e-4 * root

    def whole(means, faults):
        top = np.hstack([means.given.root, means.slopes @ faults.root])
        joint = np.vstack([top, np.hstack([np.zeros((3, 2)), faults.root])])
        return np.append(means.given.mean, faults.mean), np.asarray(joint @ joint.T)

    def chance(x):
        ideal = jnp.sin(length * jnp.arcsin(x[1] ** 0.5)) ** 2 if length % 2 else length % 4 == 0
        marked = 0.5 + jnp.exp(-x[2] * length) * (ideal - 0.5)
        return marked * (1 - x[4]) + (1 - marked) * x[3]

    means = fault_filter.Means(Gaussian(jnp.array(centre[:2]), jnp.array(own)), jnp.array(slopes))
    faults = fault_filter.FaultBelief(jnp.array(centre[2:]), jnp.array(root))
    covariance, (expected, slope) = (
        whole(means, faults)[1],
        jax.device_get(jax.value_and_grad(chance)(centre)),
    )
    along = covariance @ slope
    gain = along / (slope @ along + expected * (1 - expected) / shots)
    batch = map(jnp.asarray, (1, float(length), shots, share))
    mean, after = whole(*fault_filter.absorb(means, faults, *batch))
    assert mean - centre == pytest.approx(gain * (share - expected), rel=2e-3)
    assert np.diag(covariance - after)[2:] == pytest.approx((gain * along)[2:], rel=2e-3)


def regrets(problem, policy, qpu=None, horizon=10**10, **more):
    return qb.sweep(problem, policy, horizon, 128, qpu=qpu, chunk_size=64, **more).regret


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gap", "qpu", "bias", "most"),
    [
        (0.001, qb.QPU(0.015), None, 0.25),
        (0.001, qb.QPU(0.01, (0.005, 0.025)), None, 0.35),
        (0.001, qb.QPU(0.25), None, 1.15),
        (0.01, qb.QPU(0.25), None, 1.3),
        (0.001, qb.QPU(0.9, (0.1, 0.2)), None, 1.15),
        (0.001, qb.QPU(), None, 0.1),
        (0.001, qb.QPU(0.01, over_rotation=0.002 * WORSE), 0.005, 1.3),
        (0.001, qb.QPU(0.01, over_rotation=0.005 * (2 * WORSE - 1)), 0.005, 1.3),
        (0.01, qb.QPU(0.01, over_rotation=0.001 * WORSE), 0.002, 0.35),
    ],
)
def test_it_keeps_its_gain_and_no_seed_runs_away(gap, qpu, bias, most):
    for best in (0.5, 0.06, 0.75):
        problem = qb.Problem.bernoulli(best - gap * RANKS)
        own = regrets(problem, qb.policy("q-shots", noise="learn", bias=bias), qpu)
        classical = regrets(problem, qb.policy("thompson"))
        error = np.hypot(standard_error(own), most * standard_error(classical))
        assert own.mean() < most * classical.mean() + 4 * error
        assert own.max() < 1e7 * gap * 100  # A tenth of what keeping to the second best costs.


@pytest.mark.slow
def test_in_rounds_it_learns_the_faults_on_a_table_with_a_budget():
    problem, qpu = qb.load("pricing"), qb.QPU(0.01, (0.02, 0.05))
    runs = qb.sweep(problem, qb.policy("q-shots", noise="learn"), 30_000, 64, qpu=qpu)
    assert (runs.ledger.coherent_cost_queries > 10_000).mean() > 0.9
    for name in ("noise", "readout"):
        scores = (runs.info[name] - np.asarray(getattr(qpu, name))) / runs.info[f"{name}_se"]
        assert (np.sqrt((scores**2).mean(axis=0)) < 1.5).all()
    assert np.median(runs.info["noise_se"]) < 0.003


def test_a_prior_wider_than_the_range_leaves_the_faults_alone():
    """A table with a jackpot has one, and every round takes in an empty batch."""
    means = fault_filter.Means(Gaussian(jnp.full(2, 0.1), 3 * jnp.eye(2)), jnp.zeros((2, 3)))
    faults = vague = fault_filter.FaultBelief.vague()
    for _ in range(2):
        means, faults = fault_filter.absorb(means, faults, jnp.int32(0), *jnp.zeros(3))
    assert np.array_equal(faults.mean, vague.mean) and np.array_equal(faults.root, vague.root)
