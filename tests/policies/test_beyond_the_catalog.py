"""Problems on which a few seeds could give up on the best arm, or blocks stray from rounds."""

import dataclasses

import jax
import numpy as np
import pytest

import qbwk_jax as qb
from experiments.stress import checks, families
from qbwk_jax.simulation.engine import play
from qbwk_jax.simulation.job import prepare
from tests.support import agrees, keys, standard_error

THOMPSON, SHOTS = qb.policy("thompson"), qb.policy("q-shots")


def even(spread, gap):
    steps = np.linspace(-1, 1, 50)
    rewards = 1 - gap * np.arange(3)[:, None] + steps * spread / steps.std()
    return qb.Problem.log(np.repeat(range(3), 50), rewards.ravel())


def regrets(problem, policy, horizon, seeds=512, **options):
    return qb.sweep(problem, policy, horizon, seeds, chunk_size=64, **options).regret


@pytest.mark.slow
@pytest.mark.parametrize(("spread", "gap", "most"), [(0.3, 0.01, 0.35), (0.02, 0.001, 1.15)])
def test_no_seed_gives_up_on_a_logs_best_arm(spread, gap, most):
    classical, quantum = (regrets(even(spread, gap), p, 10**10) for p in (THOMPSON, SHOTS))
    assert classical.mean() < 2 * np.median(classical) and quantum.mean() < 2 * np.median(quantum)
    assert np.median(quantum) < most * np.median(classical)


@pytest.mark.slow
def test_fine_blocks_explore_as_rounds_do_where_two_arms_share_the_plan():
    problem = qb.load("network-logit")
    rounds, blocks = (regrets(problem, THOMPSON, 10**5, 128, batch=b) for b in (None, 0.002))
    error = np.hypot(standard_error(rounds), standard_error(blocks))
    assert abs(blocks.mean() - rounds.mean()) < 0.02 * rounds.mean() + 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("best", [1.0, 0.99])
def test_shots_lose_nothing_near_a_mean_of_one(best):
    problem = qb.Problem.bernoulli([best, 0.9, 0.8, 0.7])
    classical, quantum = (regrets(problem, p, 10**11) for p in (THOMPSON, SHOTS))
    assert quantum.mean() < 1.1 * classical.mean() + 4 * standard_error(quantum)


@pytest.mark.slow
def test_shots_lose_nothing_where_outcomes_hardly_vary():
    case = families.case(2026, "nearly constant logs", 5)
    classical, quantum = (
        regrets(case.problem, p, case.horizon, 128, batch=0.05) for p in (THOMPSON, SHOTS)
    )
    assert quantum.mean() < 1.1 * classical.mean() + 4 * standard_error(quantum)


@pytest.mark.slow
def test_fine_blocks_share_a_tie_as_rounds_do():
    case = families.case(2026, "nearly constant logs", 15)
    assert checks.trial(case, "primal-dual", checks.Sizes(30_000, 16, 16, 16)).blocks_agree


@pytest.mark.slow
def test_blocks_in_32_bits_take_all_of_their_shots():
    problem, policy = qb.load("close-rewards"), qb.policy("q-shots", noise=0.01)
    narrow = dataclasses.replace(prepare(problem, policy, 10**6, batch=0.05), in_64_bits=False)
    found = jax.jit(jax.vmap(lambda key: play(narrow, None, key)[0].regret))(keys(128))
    wide = regrets(problem, policy, 10**6, 128, batch=0.05)
    assert agrees(np.log(found), np.log(wide).mean(), standard_error(np.log(wide)))


@pytest.mark.slow
@pytest.mark.parametrize("family", families.FAMILIES)
def test_the_quick_stress_test_finds_nothing_new(family):
    sizes = checks.Sizes(horizon=5000, seeds=64, long_seeds=128, chunk=64)
    for case in (families.case(7, family, number) for number in (0, 1, 2)):
        trials = {name: checks.trial(case, name, sizes) for name in checks.RECOMMENDED}
        assert checks.findings(trials) == []


@pytest.mark.slow
def test_forgiven_rounding_does_not_add_to_an_overdraft():
    problem = families.case(2027, "nearly constant logs", 10).problem
    runs = qb.sweep(problem, qb.policy("q-primal-dual"), 30_000, 16)
    assert (runs.budget_left < 0).any() and not checks.broken_rules(problem, 30_000, runs)


@pytest.mark.slow
def test_the_stress_test_finds_what_it_looks_for():
    case, usual = families.case(7, "other coins", 1), np.linspace(90, 110, 100)
    sound = checks.Trial(case, "thompson", checks.mean(usual), checks.mean(usual), usual, [])

    def findings(**changes):
        trials = {"thompson": sound, "q-shots": sound._replace(policy="q-shots", **changes)}
        return " ".join(checks.findings(trials))

    assert not findings()
    assert "median" in findings(long=np.append(usual, 1e5))
    assert "thompson's" in findings(long=1.2 * usual)
    assert "blocks" in findings(blocks=checks.mean(1.05 * usual))
    runs = qb.sweep(case.problem, qb.policy("clairvoyant"), 100, 2)
    assert not checks.broken_rules(case.problem, 100, runs)
    wrong = dataclasses.replace(
        runs, budget_left=runs.budget_left - 200, reward=runs.reward * np.nan
    )
    assert checks.broken_rules(case.problem, 100, wrong) == {"NaN", "overdrawn"}
