"""The posterior on shots, alone against Bayes' rule, and as `q-shots`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.learners.shot_filter import Gaussian, best_length, slope_at
from tests.support import Fixed, agrees, standard_error

SHOTS, THOMPSON = qb.policy("q-shots"), qb.policy("thompson")


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_a_shot_moves_the_posterior_as_bayes_rule_does_on_a_grid(share):
    mean, width, shots = jnp.array([0.3]), 0.004, qb.Shots(noise=0.002)
    length = best_length(mean, slope_at(mean) * width, 0.22, 1e4)[0]
    prior = Gaussian(mean, (slope_at(mean) * width)[:, None])
    found = prior.absorb(shots, jnp.int32(0), length, jnp.float32(1), jnp.float32(share))
    scores = np.linspace(-8, 8, 4001)
    angles, visible = np.arcsin(0.3**0.5) + width * scores, 0.998 ** float(length)
    chance = visible * np.sin(float(length) * angles) ** 2 + (1 - visible) / 2
    weights = np.exp(-(scores**2) / 2) * (chance if share else 1 - chance)
    centre = np.average(angles, weights=weights)
    spread = np.average((angles - centre) ** 2, weights=weights) ** 0.5
    assert 35 < length < 56
    assert np.arcsin(found.mean[0] ** 0.5) == pytest.approx(centre, abs=0.01 * width)
    assert found.spread[0] / slope_at(found.mean[0]) == pytest.approx(spread, rel=0.04)


def test_a_tied_coordinate_follows_the_one_that_was_shot():
    prior = Gaussian(jnp.array([0.3, 0.6]), jnp.array([[0.01, 0.0], [0.02, 0.0]]))
    found = prior.absorb(qb.Shots(), jnp.int32(1), jnp.float32(9), jnp.float32(1), jnp.float32(1))
    assert found.mean[1] != 0.6
    np.testing.assert_allclose(2 * found.mean[0], found.mean[1], rtol=1e-6)
    np.testing.assert_allclose(2 * found.root[0], found.root[1], rtol=1e-6)


def regrets(problem, policy, horizon=30_000, **more):
    return qb.sweep(problem, policy, horizon, 128, chunk_size=64, **more).regret


@pytest.mark.parametrize("best", [0.25, 0.3, 0.5, 0.75])
@pytest.mark.slow
def test_it_beats_thompson_at_the_turning_points_of_short_shots_too(best):
    problem = qb.Problem.bernoulli([best - 0.1, best, best - 0.02], [[0.25, 0.75, 0.5]], [0.9])
    assert regrets(problem, SHOTS).mean() < 0.6 * regrets(problem, THOMPSON).mean()


def test_it_learns_costs_by_shots():
    problem = qb.Problem.bernoulli([1.0] * 3, [[0.6, 0.62, 0.64]], [0.5])
    assert regrets(problem, SHOTS).mean() < 0.6 * regrets(problem, THOMPSON).mean()


@pytest.mark.slow
def test_noise_leaves_a_gain_and_then_costs_nothing():
    problem = qb.Problem.bernoulli([0.5, 0.48, 0.46], [[0.2] * 3], [0.8])
    classical = regrets(problem, THOMPSON)
    assert regrets(problem, qb.policy("q-shots", noise=0.01)).mean() < 0.6 * classical.mean()
    drowned = qb.sweep(problem, qb.policy("q-shots", noise=0.5), 30_000, 128, chunk_size=64)
    assert not drowned.ledger.coherent_reward_queries.any()
    assert agrees(drowned.regret, classical.mean(), standard_error(classical))


ROWS = np.arange(90)
LOG = qb.Problem.log(ROWS % 2, (ROWS % 7 > 2) + 0.02 * (ROWS % 2), [ROWS % 5 > 1], [0.5])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "noise"),
    [(LOG, None), (qb.load("pricing"), 1e-3), (qb.load("close-margins"), None)],
)
def test_no_seed_loses_its_fringe_over_the_longest_horizon(problem, noise):
    runs = qb.sweep(problem, qb.policy("q-shots", noise=noise), 10**12, 256)
    assert np.quantile(runs.ledger.coherent_cost_queries / runs.rounds, 0.1) > 0.99
    assert runs.regret.max() < 10**5
    assert runs.decisions.max() < 50_000


class Shooting(Fixed):
    """Counts the ones among shots of 5 queries."""

    backend: str = "law"

    def circuits(self, setting):
        shots = qb.Shots(backend=self.backend, noise=0.02)
        return qb.Circuits(shots, qb.quantum.Coordinatewise(shots))

    def init(self, setting):
        return jnp.zeros((2, 3))

    def select(self, state, key):
        return qb.Action(0, 5, 5), state

    def update(self, state, action, feedback):
        return state + jnp.stack([feedback.estimate.value, feedback.estimate.queries.astype(float)])

    def report(self, state):
        return {"ones": state[0], "queries": state[1]}


THREE_COINS = qb.Problem.bernoulli([0.3], [[0.1], [0.8]], [1, 1])


@pytest.mark.parametrize("backend", ["law", "statevector"])
def test_each_shot_is_paid_for_and_follows_its_law(backend):
    info = qb.sweep(THREE_COINS, Shooting(backend=backend), 104, 400).info
    assert (info["queries"] == [100, 50, 50]).all()
    chances = 0.5 + 0.98**5 * (np.sin(5 * np.arcsin(np.sqrt([0.3, 0.1, 0.8]))) ** 2 - 0.5)
    assert agrees(info["ones"], chances * [20, 10, 10])


def test_the_score_of_a_shot_is_the_slope_of_its_log_probability():
    shots, length = qb.Shots(noise=0.01), jnp.float32(7)

    def log_probability(mean):
        visible = 0.99**length
        chance = visible * jnp.sin(length * jnp.arcsin(mean**0.5)) ** 2 + (1 - visible) / 2
        return 3 * jnp.log(chance) + 2 * jnp.log1p(-chance)

    found = shots.score(jnp.arcsin(jnp.float32(0.3) ** 0.5), length, 5.0, 3.0)
    assert found == pytest.approx(float(jax.grad(log_probability)(0.3)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["q-primal-dual", "q-ucb", "q-two-phase"])
def test_the_interval_policies_can_use_shots(name):
    problem = qb.Problem.bernoulli([0.5, 0.49, 0.48], [[0.2] * 3], [0.8])
    shots, twin = (
        qb.sweep(problem, policy, 10**9, 16, batch=0.1).regret
        for policy in (qb.policy(name, estimator="shots"), qb.policy(name[2:]))
    )
    assert shots.mean() < 0.7 * twin.mean()


@pytest.mark.parametrize("mean", [0.25, 0.75, 0.3229203, 0.5, 0.02])
def test_no_posterior_is_left_with_only_shots_that_tell_nothing(mean):
    spreads = np.geomspace(2e-3, 2e-5, 20_000)
    lengths = np.asarray(best_length(jnp.full(spreads.size, mean), jnp.asarray(spreads), 0.14, 1e9))
    assert np.abs(np.sin(2 * lengths * np.arcsin(mean**0.5))).min() > 0.3
