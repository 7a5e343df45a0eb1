"""Runs whose rounds play sets. Most share the shape of six coins with two resources."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qbwk_jax as qb
from experiments.stress import sets
from experiments.stress.checks import RUNAWAY, broken_rules
from tests.sets.test_optimum import COST, PAIRS, REWARD
from tests.support import agrees, keys, rate_at_most, standard_error

GROUPED = qb.Problem.bernoulli(REWARD, COST, [1.2, 1.2], groups=PAIRS)
LARGEST = qb.Problem.bernoulli(REWARD, COST, [0.5, 0.6], slots=3, combine="max")
OPTIMA = {"sum": 1.867692, "max": 0.766667}


class FixedSet(qb.Policy):
    arms: jax.Array = eqx.field(converter=jnp.asarray)

    def init(self, setting):
        return jnp.zeros(setting.arms)

    def select(self, state, key):
        return qb.Action(self.arms), state

    def update(self, state, action, feedback):
        return state.at[action.arm].add(feedback.reward, mode="drop")

    def select_block(self, state, key, limit):
        return qb.SetBlock(limit.rounds[None], self.arms[None]), state

    update_block = update

    def report(self, state):
        return {"seen": state}


@pytest.mark.slow
@pytest.mark.parametrize("batch", [None, 0.3])
@pytest.mark.parametrize("problem", [GROUPED, LARGEST], ids=["sum", "max"])
def test_a_fixed_set_earns_its_closed_form(problem, batch):
    combine = problem.sets.combine
    runs = qb.sweep(problem, FixedSet([4, 6, 0]), 200, 1024, batch=batch, checkpoints=[100, 200])
    earned = 1.3 if combine == "sum" else 0.94
    # The overdrawing round is counted, though its reward is not.
    lost = earned * (runs.budget_left < 0).any(axis=1)
    assert agrees(runs.reward + lost - earned * runs.rounds, 0)
    assert agrees(200 * OPTIMA[combine] - runs.reward - runs.regret, 0)
    np.testing.assert_array_equal(runs.pulls, runs.rounds[:, None] * [1, 0, 0, 0, 1, 0])
    assert agrees(runs.info["seen"] - runs.pulls * np.array(REWARD), 0)
    assert not broken_rules(problem, 200, runs) and (runs.rounds < 200).all() == (combine == "max")
    np.testing.assert_allclose(runs.locked_regret_curve[:, 1], runs.regret, atol=1e-3)
    assert (runs.locked_regret_curve[:, 0] <= runs.regret + 3).mean() > 0.9
    with pytest.raises(qb.InputError, match="no arm twice"):
        qb.sweep(problem, FixedSet([1, 1, 6]), 200, 1024, batch=batch, checkpoints=[100, 200])


@pytest.mark.slow
@pytest.mark.parametrize(("combine", "regret", "error"), [("sum", 44.2, 0.8), ("max", 13.7, 0.3)])
def test_thompson_has_the_reference_regrets(combine, regret, error):
    problem = qb.Problem.bernoulli([0.7, 0.6, 0.5, 0.4, 0.3], slots=2, combine=combine)
    assert agrees(qb.sweep(problem, qb.Thompson(), 10_000, 512).regret, regret, error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "problem"),
    [("q-primal-dual", GROUPED), ("q-ucb", LARGEST), ("q-shots", GROUPED), ("thompson", LARGEST)],
    ids=lambda x: x if isinstance(x, str) else x.sets.combine,
)
def test_each_rule_learns_and_its_blocks_tend_to_its_rounds(name, problem):
    policy, best = qb.policy(name), OPTIMA[problem.sets.combine]
    rounds, fine, long = (
        qb.sweep(problem, policy, horizon, 64, batch=batch)
        for horizon, batch in ((5000, None), (5000, 0.002), (10**7, 0.1))
    )
    assert agrees(fine.regret, rounds.regret.mean(), standard_error(rounds.regret) + 2)
    assert agrees(5000 * best - rounds.reward - rounds.regret, 0)
    assert long.regret.mean() < 0.002 * best * 1e7 and long.decisions.max() < 10**5
    assert not broken_rules(problem, 5000, rounds) | broken_rules(problem, 10**7, long)
    assert long.ledger.coherent_reward_queries.all() == name.startswith("q-")


@pytest.mark.slow
def test_the_drawn_sets_keep_the_lps_shares():
    ample, shares = 10**8, np.asarray(qb.analyze(GROUPED).shares)
    policy = qb.Clairvoyant(GROUPED)
    state = policy.init(qb.Environment(GROUPED, ample).setting)
    sets = np.asarray(jax.jit(jax.vmap(lambda key: policy.select(state, key)[0].arm))(keys(8192)))
    members = (sets[:, :, None] == np.arange(6)).sum(axis=1)
    assert members.reshape(-1, 3, 2).sum(axis=2).max() == 1
    assert agrees(members, shares, 1e-6) and ((shares > 0.05) & (shares < 0.95)).sum() > 1


@pytest.mark.slow
def test_a_users_loop_repeats_the_engines_run_and_is_told_what_a_set_breaks():
    policy, key = qb.Thompson(), jax.random.key(3)
    world = qb.Environment(GROUPED, 60, policy)
    truth, state = world.reset(key), policy.init(world.setting)
    for arms, message in (
        ([0, 1], "arms 0 and 1 are of one group"),
        ([2, 2], "arm 2 twice"),
        ([7], "from 0 to 5"),
        ([0, 2, 4, 6], "up to 3 arms"),
    ):
        with pytest.raises(qb.InputError, match=message):
            world.step(truth, qb.Action(jnp.array(arms)), key)
    select, update = eqx.filter_jit(policy.select), eqx.filter_jit(policy.update)
    while not truth.done:
        choosing, drawing = world.keys(key, truth.rounds)
        action, state = select(state, choosing)
        truth, feedback = world.step(truth, action, drawing)
        state = update(state, action, feedback)
    run = qb.simulate(GROUPED, policy, 60, key)
    np.testing.assert_array_equal(truth.pulls, run.pulls)
    assert float(world.regret(truth)) == pytest.approx(float(run.regret), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", sets.FAMILIES)
def test_the_quick_stress_test_breaks_no_rule(family):
    for case in (sets.case(7, family, number) for number in (0, 1, 2)):
        runs = qb.sweep(case.problem, qb.Thompson(), case.horizon, 64, batch=0.1)
        assert not broken_rules(case.problem, case.horizon, runs)
        assert rate_at_most(runs.regret > RUNAWAY * max(np.median(runs.regret), 1), 0.003)


def test_more_pulls_than_32_bits_count_need_blocks():
    with pytest.raises(qb.InputError, match="1,200,000,000 pulls"):
        qb.sweep(GROUPED, qb.Thompson(), 4 * 10**8, 2)


class MostlyFree(FixedSet):
    def select_block(self, state, key, limit):
        rounds = jnp.stack([jnp.ones_like(limit.rounds), limit.rounds - 1])
        return qb.SetBlock(rounds, jnp.array([[0, 1], [1, 2]])), state


@pytest.mark.slow
def test_an_overdraft_forfeits_one_round_of_a_block():
    problem = qb.Problem.bernoulli([1, 1, 1], [[1, 0, 0]], [1e-4], slots=2)
    runs = qb.sweep(problem, MostlyFree(0), 1000, 2, batch=0.5)
    assert runs.rounds.tolist() == [500] * 2 and runs.reward.tolist() == [998] * 2
