"""Rewards that can be negative."""

import jax
import numpy as np
import pytest

import qbwk_jax as qb
from tests.support import Fixed, agrees, highs

HORIZON, SEEDS = 2000, 256
HALVES = [[0.5, 0.5]] * 3
# Time is slack. Shifted up by 20, the thrifty arm would look best; in truth it loses.
ENDS_EARLY = qb.Problem.table(
    HALVES, [[-20, 30], [2, 4], [-3, 1]], [[[1, 1], [1, 1], [0, 0.5]]], [0.25]
)
# The second arm loses more in a round, but ends the run five times as soon.
ALL_LOSE = qb.Problem.table(
    HALVES, [[-3, 1], [-4, 0], [-9, -3]], [[[0, 0.2], [1, 1], [1, 1]]], [0.2]
)


@pytest.mark.parametrize("seed", range(8))
def test_the_optimum_is_that_of_highs(seed):
    random = np.random.default_rng(seed)
    reward, cost = random.normal(3 - seed, 5, (6, 4)), random.uniform(0, 2, (2, 6, 4))
    analysis = qb.analyze(qb.Problem.table(np.full((6, 4), 0.25), reward, cost, [0.5, 0.9]))
    best = highs(reward.mean(1), [np.ones(6), *cost.mean(2)], [1, 0.5, 0.9])
    assert analysis.certified and analysis.opt_per_round == pytest.approx(best, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("thompson", None),
        ("thompson", 0.05),
        ("q-thompson", None),
        ("primal-dual", None),
        ("clairvoyant", None),
        ("q-shots", None),
        ("q-primal-dual", 0.05),
        ("ucb", None),
    ],
)
def test_regret_is_the_shortfall_and_is_learnt_away(name, batch):
    for problem, optimum, best in ((ENDS_EARLY, 1.25, 0), (ALL_LOSE, 0.0, 1)):
        runs = qb.sweep(problem, qb.policy(name, batch=batch), HORIZON, SEEDS)
        assert agrees(runs.regret + runs.reward, optimum * HORIZON)
        if name in ("clairvoyant", "thompson", "q-thompson", "q-shots"):
            assert runs.pulls.mean(axis=0).argmax() == best
            assert np.median(runs.rounds) < HORIZON / 2
    if name == "clairvoyant":
        assert agrees(runs.reward, -2 * 0.2 * HORIZON)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["primal-dual", "ucb", "two-phase"])
def test_interval_policies_find_the_unshifted_optimum(name):
    runs = qb.sweep(ENDS_EARLY, qb.policy(name), 10**8, 8, batch=0.1)
    assert runs.regret.mean() < 0.02 * 1.25 * 10**8


def test_a_fixed_arm_loses_only_until_its_budget_ends():
    runs = qb.sweep(ALL_LOSE, Fixed(2), 1000, SEEDS)
    assert (runs.rounds == 201).all() and agrees(runs.regret, 6 * 200)


@pytest.mark.slow
def test_a_long_log_in_blocks_keeps_its_losses():
    reward = np.random.default_rng(0).normal(-1, 2, 500)
    runs = qb.sweep(qb.Problem.log([0] * 500, reward), qb.policy("thompson"), 10**7, 64, batch=0.2)
    assert agrees(runs.reward, reward.mean() * 10**7)


def test_traced_rewards_may_be_losses():
    def regret(shift):
        problem = qb.Problem.table(
            [[1.0], [1.0]], shift + np.array([[0.0], [1.0]]), [[[0.1], [1]]], [0.5]
        )
        return qb.simulate(problem, qb.Clairvoyant(), 100, jax.random.key(0)).pulls

    assert jax.jit(regret)(-0.5).tolist() == [0, 51]


@pytest.mark.parametrize("typed", ["-4.0", "−4.0", "(4.00)"])
def test_toml(tmp_path, typed):
    outcomes = f"{{probability = 0.5, reward = {typed}}}, {{probability = 0.5, reward = 2}}"
    (path := tmp_path / "p.toml").write_text(
        f"[[arms]]\noutcomes = [{outcomes}]\n[[arms]]\nreward = 0.5", "utf-8"
    )
    assert qb.load(path).mean_reward.tolist() == [-1, 0.5]


def test_an_exported_circuit_estimates_in_the_users_units():
    run = qb.circuit(ALL_LOSE, "canonical", queries=127, of=2)
    assert run.mean == pytest.approx(-6) and abs(run.estimates[run.law.argmax()] + 6) < 0.3


def test_a_negative_cost_is_refused_with_its_reason():
    with pytest.raises(qb.InputError, match="cannot be negative where the run ends"):
        qb.Problem.log([0], [1], [[-1]], [1])
