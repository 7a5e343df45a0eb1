"""Runs in blocks: their accounts, their agreement with rounds, and 64 bits without a flag."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.policies.names import POLICIES
from tests.support import Fixed, agrees, keys, standard_error

ONE_ARM = qb.Problem.bernoulli([1.0], [[0.5]], [0.5])


class FixedBlocks(Fixed):
    def init(self, setting):
        return jnp.arange(setting.arms) == self.arm

    def select_block(self, state, key, limit):
        return qb.Block(jnp.where(state, limit.rounds, 0)), state

    def update_block(self, state, action, totals):
        return state


@pytest.mark.slow
def test_one_arm_has_its_exact_regret_at_both_ends():
    assert agrees(qb.sweep(ONE_ARM, FixedBlocks(), 100, 20_000, batch=0.5).regret, 3.519256)
    runs = qb.sweep(ONE_ARM, FixedBlocks(), 10**10, 4096)
    assert agrees(runs.regret, (1e10 / (2 * np.pi)) ** 0.5 - 0.5)
    assert agrees(1e10 - runs.reward, (1e10 / (2 * np.pi)) ** 0.5 - 0.5)
    overdrawn = runs.budget_left[:, 0] < 0
    assert (runs.budget_left[overdrawn] == -1).all()
    assert (runs.rounds[~overdrawn] == 10**10).all()
    assert (runs.reward == runs.rounds - overdrawn).all()


@pytest.mark.slow
def test_long_runs_need_no_flag_under_jit_and_vmap():
    problem, horizon = qb.Problem.bernoulli([1.0], [[1.0]], [0.45]), 10**12

    def run(key):
        return qb.simulate(problem, FixedBlocks(), horizon, key, checkpoints=[3, 10**11 + 1])

    runs = jax.jit(jax.vmap(run))(keys(3))
    assert not jax.config.jax_enable_x64
    assert np.asarray(runs.rounds).tolist() == [450_000_000_001] * 3
    assert np.asarray(runs.budget_curve)[0, :, 0].tolist() == [45e10 - 3, 35e10 - 1]
    assert runs.rounds.mean() == pytest.approx(45e10)
    short = jax.jit(lambda t: qb.simulate(problem, FixedBlocks(), t, keys(1)[0], batch=0.1))(1000)
    assert (short.rounds, short.rounds.dtype, short.regret.dtype) == (451, np.int32, np.float32)


@pytest.mark.slow
def test_a_budget_that_is_no_longer_spent_does_not_force_single_rounds():
    problem = qb.Problem.bernoulli([0.5, 1.0], [[0.0, 1.0]], [1e-12])
    # The one pull that the budget pays for is below the simplex's tolerance.
    with pytest.warns(qb.InputWarning, match=r"and 0\.500000000000501"):
        runs = qb.sweep(problem, FixedBlocks(), 10**12, 2)
    assert (runs.rounds == 10**12).all()
    assert runs.decisions.max() < 2000


@pytest.mark.slow
@pytest.mark.parametrize("name", POLICIES)
def test_every_policy_tends_to_its_rounds_and_keeps_its_accounts(name):
    problem, policy = qb.load("three-arms"), qb.policy(name)
    rounds = qb.sweep(problem, policy, 3000, 256, seed=1)
    assert (rounds.decisions == rounds.rounds).all()
    finest = qb.sweep(problem, policy, 3000, 256, batch=1e-4)
    assert agrees(finest.regret, rounds.regret.mean(), standard_error(rounds.regret))
    runs = qb.sweep(problem, policy, 10**7, 256, batch=0.1)
    ledger = runs.ledger
    queries = ledger.classical_queries + ledger.coherent_reward_queries
    assert (queries + ledger.coherent_cost_queries == 2 * runs.pulls.sum(axis=1)).all()
    assert (ledger.coherent_reward_queries > 0).all() == name.startswith("q-")
    assert (runs.budget_left >= -1).all()
    assert runs.decisions.max() < 10**5
    assert runs.regret.mean() < 0.01 * 0.7e7
    assert agrees(0.7e7 - runs.reward - runs.regret, 0)


@pytest.mark.slow
def test_phase_one_is_the_same_schedule_in_blocks():
    problem, policy = qb.load("three-arms"), qb.policy("q-two-phase")
    runs = [qb.sweep(problem, policy, 40_000, 16, batch=batch) for batch in (None, 0.3)]
    assert runs[0].info["identified"].all()
    assert (runs[0].info["phase_one_pulls"] == runs[1].info["phase_one_pulls"]).mean() > 0.7


@pytest.mark.parametrize("name", ["close-rewards", "two-resources", "rare-rewards"])
@pytest.mark.slow
def test_thompson_keeps_exploring(name):
    problem, policy = qb.load(name), qb.policy("thompson")
    runs = qb.sweep(problem, policy, 10**12, 2048, checkpoints=[10**9])
    assert runs.regret.max() < 5 * runs.regret.mean()
    if name == "close-rewards":
        assert 100 < (runs.regret - runs.regret_curve[:, 0]).mean() / np.log(1000) < 170


LOG = qb.Problem.log(
    np.arange(60) % 2,
    np.arange(60) % 7 + 2.0 * (np.arange(60) % 2),
    [np.arange(60) % 5 + 3.0 * (np.arange(60) % 2)],
    [3.0],
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "name", "options", "charge"),
    [
        (qb.load("pricing"), "q-thompson", {"noise": 1e-4}, "sample"),
        (LOG, "thompson", {}, "sample"),
        (LOG, "q-ucb", {"estimator": "canonical"}, "mean"),
        (qb.load("pricing"), "q-two-phase", {"noise": 1e-6, "max_run": 10**6}, "mean"),
    ],
)
def test_tables_logs_noise_and_charges_learn_over_a_long_horizon(problem, name, options, charge):
    runs = qb.sweep(problem, qb.policy(name, **options), 10**11, 16, charge=charge)
    opt = float(qb.analyze(problem).opt_per_round) * 1e11
    assert runs.regret.max() < 1e-3 * opt
    assert runs.reward.min() > 0.999 * opt
    assert runs.decisions.max() < 20_000


@pytest.mark.parametrize("method", ["score", "smoothing"])
@pytest.mark.slow
def test_the_gradient_in_the_means_is_that_of_the_rounds(method):
    problem = qb.Problem.bernoulli([0.3, 0.8], [[0.55, 0.9]], [0.5])
    found = [
        qb.regret_gradient(problem, policy, 400, keys(1)[0], 8192, method=method)
        for policy in (FixedBlocks(), WithBatch())
    ]
    slopes, errors = (
        np.array([getattr(gradient, part).outcomes.mean for gradient in found])
        for part in ("problem", "problem_se")
    )
    assert (np.abs(slopes[0] - slopes[1]) <= 4 * np.hypot(*errors) + 0.01).all()
    assert np.abs(slopes[1, 1, 0]) > 8 * errors[1, 1, 0]


class WithBatch(FixedBlocks):
    batch: float = eqx.field(static=True, default=0.2)


class OwnSelect(qb.Thompson):
    def select(self, state, key):
        return qb.Action(0), state


class OwnMeaning(Fixed):
    batch: int = 32


@pytest.mark.parametrize(
    ("policy", "horizon", "batch", "message"),
    [
        (FixedBlocks(), 100, 0, "above 0 and at most 1"),
        (FixedBlocks(), 100, 1.5, "above 0 and at most 1"),
        (FixedBlocks(), 100, float("nan"), "above 0 and at most 1"),
        (FixedBlocks(), 10**12 + 1, None, "from 1 to 1,000,000,000,000"),
        (Fixed(), 100, 0.1, "no batched form"),
        (Fixed(), 10**10, None, "no batched form"),
        (OwnSelect(), 100, 0.1, "no batched form"),
        (qb.policy("q-ucb", backend="statevector"), 100, 0.1, "'law' back end"),
    ],
)
def test_bad_input(policy, horizon, batch, message):
    with pytest.raises(qb.InputError, match=message):
        qb.sweep(ONE_ARM, policy, horizon, 2, batch=batch)


def test_a_field_called_batch_may_mean_something_else():
    runs = qb.sweep(ONE_ARM, OwnMeaning(), 50, 2)
    assert (runs.decisions == runs.rounds).all()


class TooLong(FixedBlocks):
    def select_block(self, state, key, limit):
        return qb.Block(jnp.where(state, limit.rounds + 1, 0)), state


class Widening(FixedBlocks):
    def update_block(self, state, action, totals):
        return state + totals.pulls


@pytest.mark.slow
def test_check_policy_checks_the_batched_form():
    qb.check_policy(FixedBlocks(), [qb.load("pricing")])
    for policy, message in ((TooLong(), "limit.rounds"), (Widening(), "update_block must return")):
        with pytest.raises(qb.InputError, match=message):
            qb.check_policy(policy, [ONE_ARM])
