"""Runs with phases, a memory, a delay, each kind of limit and Poisson sales."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import qbwk_jax as qb
from experiments.change import examples as x
from experiments.stress import change
from experiments.stress.checks import broken_rules, has_blocks
from tests.support import Fixed, agrees, follows

KEY, THOMPSON = jax.random.key(0), qb.Thompson()


class FixedInBlocks(Fixed):
    def select_block(self, state, key, limit):
        return qb.Block(jnp.where(jnp.arange(limit.pulls.size) == self.arm, limit.rounds, 0)), state

    def update_block(self, state, action, totals):
        return state


def has_its_true_regret(problem, horizon, runs):
    return agrees(runs.regret + runs.reward, horizon * float(qb.analyze(problem).opt_per_round))


@pytest.mark.parametrize("batch", [None, 0.3])
def test_phases_come_by_the_clock(batch):
    certain = [qb.Problem.bernoulli(own, [[1, 1]], [0.75]) for own in ([1, 0], [0, 0], [0, 1])]
    problem = qb.Problem.phases(certain, [0.3, 0.2, 0.5])
    run = qb.simulate(problem, FixedInBlocks(0), 100, KEY, batch=batch, checkpoints=[40, 60])
    assert run.context_pulls.tolist() == [[30, 0], [20, 0], [26, 0]]
    assert (run.reward, run.regret) == (30, 45)
    # By round 40, ten units are wasted. Five could be spared, and the rest are lost for good.
    np.testing.assert_allclose(run.locked_regret_curve, [10, 30], atol=1e-3)


def test_a_shift_in_demand_has_its_true_regret():
    runs = qb.sweep(x.SHIFT, THOMPSON, 2000, 256)
    assert agrees(runs.regret, 1374, 10) and has_its_true_regret(x.SHIFT, 2000, runs)


def test_a_memory_follows_the_reversed_coins():
    assert agrees(qb.sweep(x.REVERSED, qb.Thompson(memory=1e7), 20_000, 256).regret, 1619, 50)
    assert agrees(qb.sweep(x.REVERSED, qb.Thompson(memory=2000), 20_000, 256).regret, 317, 5)


def test_what_was_seen_a_memory_ago_counts_for_one_over_e():
    policy, setting = qb.Thompson(memory=640), qb.Setting(2, 10_000, binary=True)
    seen = qb.Feedback(1.0, jnp.zeros(0), jnp.zeros(0))
    state = policy.update(policy.init(setting), qb.Action(0), seen)
    state = state._replace(awaited=state.awaited.joined(640))
    counts = eqx.filter_jit(policy.select)(state, KEY)[1].belief.posterior.tally.samples
    np.testing.assert_allclose(counts, [[np.exp(-1), 0]], 1e-5)


class OneShot(Fixed):
    """Its only shot of five queries begins in round 3 of 10."""

    def circuits(self, setting):
        return qb.Circuits(qb.Shots())

    def init(self, setting):
        return jnp.int32(0), jnp.zeros(())

    def select(self, state, key):
        return qb.Action(0, jnp.where((state[0] >= 2) & (state[0] < 7), 5, 0)), state

    def update(self, state, action, feedback):
        return state[0] + 1, state[1] + feedback.estimate.value[0]

    def report(self, state):
        return {"read": state[1]}


def test_a_query_turns_by_the_angle_of_its_own_round():
    problem = qb.Problem.phases([qb.Problem.bernoulli([mean]) for mean in (0.1, 0.6)])
    ones = qb.sweep(problem, OneShot(), 10, 4096).info["read"].sum()
    chance = np.sin(3 * np.arcsin(0.1**0.5) + 2 * np.arcsin(0.6**0.5)) ** 2
    assert follows([ones, 4096 - ones], [chance, 1 - chance])


@pytest.mark.slow
def test_shots_are_lost_after_a_change_until_they_start_afresh():
    long, short = (
        qb.sweep(x.REVERSED, qb.policy("q-shots", memory=memory), 20_000, 64).regret.mean()
        for memory in (1e6, 500)
    )
    assert long > 2500 > 3 * short


def test_a_fresh_start_drops_the_open_circuits():
    policy = qb.policy("q-shots", memory=6)  # It starts afresh every 9 rounds.
    world = qb.Environment(x.COINS, 100, policy)
    state, ends = world.reset(KEY), []
    for index in range(16):
        state, feedback = world.step(state, qb.Action(0, 5), KEY)
        ends += [index] * int(feedback.estimate.shots[0])
    assert ends == [4, 13]


@pytest.mark.parametrize(
    ("delay", "regret"), [(100, 30.6), pytest.param(500, 109.4, marks=pytest.mark.slow)]
)
def test_late_feedback_costs_what_it_cost_in_other_code(delay, regret):
    assert agrees(qb.sweep(x.COINS, THOMPSON, 5000, 256, delay=delay).regret, regret, 0.5)


def own_loop(world, policy, key, horizon):
    def one_round(both, index):
        (choosing, drawing), (state, truth) = world.keys(key, index), both
        action, state = policy.select(state, choosing)
        truth, feedback = world.step(truth, action, drawing)
        return (policy.update(state, action, feedback), truth), None

    return lax.scan(one_round, (policy.init(world.setting), world.reset(key)), jnp.arange(horizon))[
        0
    ][1]


def test_an_environment_with_a_delay_repeats_the_run():
    runs = qb.sweep(x.pricing(), THOMPSON, 2000, 256, delay=100)
    assert runs.regret.mean() < 150 and agrees(runs.regret, 120, 5)
    world = qb.Environment(x.pricing(), 2000, THOMPSON, delay=100)
    truth = eqx.filter_jit(own_loop)(world, THOMPSON, jax.random.fold_in(KEY, 0), 2000)
    assert truth.pulls.tolist() == runs.pulls[0].tolist()


@pytest.mark.parametrize("context", [(), (0,)])
def test_feedback_out_of_order_moves_neither_the_clock_nor_the_budget(context):
    policy = qb.for_contexts(THOMPSON) if context else THOMPSON
    select, update = eqx.filter_jit(policy.select), eqx.filter_jit(policy.update)
    state = policy.init(
        qb.Setting(2, 10, [0.9], binary=True, context_chances=[1.0] if context else None)
    )
    context = [jnp.int32(own) for own in context]
    for _ in range(3):
        state = select(state, *context, KEY)[1]
    for left in (6.0, 7.0, 8.0):
        state = update(
            state, *context, qb.Action(0), qb.Feedback(1.0, jnp.ones(1), jnp.array([left]))
        )
    assert state.budget.rounds_left == 7 and state.budget.left == 6
    # In order, a budget that rises is the user's own doing.
    restocked = qb.Feedback(1.0, jnp.ones(1), jnp.array([9.0]))
    assert (
        update(select(state, *context, KEY)[1], *context, qb.Action(0), restocked).budget.left == 9
    )


def test_a_subclass_keeps_its_own_meaning_of_memory():
    class Discounting(qb.Thompson):
        memory: float = 0.99

    assert Discounting().memory == 0.99
    assert Discounting().init(qb.Setting(2, 10)).recall is None


def test_a_delay_that_outlasts_a_learner_is_refused():
    with pytest.raises(qb.InputError, match="every 95 rounds, so feedback that is 100 rounds late"):
        qb.sweep(x.COINS, qb.UCB(memory=60), 5000, 8, delay=100)


def test_a_logs_costs_stay_hidden_under_a_stock():
    problem = qb.Problem.log([0, 1, 2], [1, 2, 3], [[0, 0.5, 2]], [0.3], limits="sell-out")
    assert qb.Environment(problem, 100).setting.largest_cost.tolist() == [[0, 1, 1]]


@pytest.mark.slow
def test_a_floor_on_a_rare_event_is_kept():
    rare = qb.Problem.bernoulli([1, 0], [[0, 5e-5]], [2.5e-5], limits="floor")
    assert qb.analyze(rare).opt_per_round == pytest.approx(0.5, 1e-5)
    runs = qb.sweep(rare, THOMPSON, 10**9, 16, batch=0.05)
    assert runs.violation.mean() < 0.01 * 25_000


@pytest.mark.slow
def test_a_traced_floor_that_cannot_be_met_has_no_regret():
    def regret(floor):
        return qb.simulate(x.FLOOR.with_budget(floor), Fixed(0), 10, KEY).regret

    assert np.isnan(jax.vmap(regret)(jnp.array([[0.6], [0.97]]))).tolist() == [False, True]


def test_a_crossover_refuses_two_memories():
    with pytest.raises(qb.InputError, match="one memory"):
        qb.crossover(x.REVERSED, 100, 8, policies={"q": qb.Thompson(memory=9)}, memory=8)


@pytest.mark.parametrize("batch", [None, 0.3])
def test_an_arm_that_has_sold_out_passes(batch):
    run = qb.simulate(x.PRODUCTS, FixedInBlocks(0), 100, KEY, batch=batch)
    assert (run.pulls.tolist(), run.rounds) == ([20, 0], 100)
    assert run.budget_left.tolist() == [0, 45] and run.violation.tolist() == [0, 0]
    assert run.regret == pytest.approx(80 * 0.4, 1e-5)


def test_a_budget_that_refills_is_never_spent_before_it_comes():
    problem = qb.Problem.bernoulli([1], [[1]], [0.3], limits="refill")
    trace = qb.simulate(problem, Fixed(0), 20, KEY, trace=True).trace
    np.testing.assert_array_equal(np.cumsum(trace.pulls), 3 * np.arange(1, 21) // 10)
    np.testing.assert_allclose(trace.cost[:, 0], trace.pulls[:, 0], atol=1e-6)


def test_a_refill_is_paced_without_the_horizon():
    problem, marks = x.pricing(limits="refill"), np.arange(100, 2001, 100)
    short, long = (
        qb.sweep(problem, THOMPSON, rounds, 64, checkpoints=marks) for rounds in (2000, 32_000)
    )
    np.testing.assert_array_equal(short.budget_curve, long.budget_curve)
    assert has_its_true_regret(problem, 2000, short)
    assert long.regret.mean() < 16**0.5 * short.regret.mean() < 2000


@pytest.mark.parametrize("batch", [None, 0.3])
def test_a_violation_is_the_total_that_was_missed(batch):
    certain = [[1], [1]], [[2], [0]], [[[0], [1]], [[1], [-1]]]
    problem = qb.Problem.table(*certain, [0.5, 0.25], limits=["floor", "average"])
    greedy, meek = (
        qb.simulate(problem, FixedInBlocks(arm), 100, KEY, batch=batch) for arm in (0, 1)
    )
    assert (greedy.violation.tolist(), greedy.rounds) == ([50, 75], 100)
    assert meek.violation.tolist() == [0, 0] and "violation=[50, 75]" in repr(greedy)
    np.testing.assert_allclose([greedy.regret, meek.regret], [-100, 100], 1e-5)


@pytest.mark.parametrize(
    ("problem", "gross"),
    [(x.FLOOR, 0.75), pytest.param(x.RETURNS, 0.6 * 0.6, marks=pytest.mark.slow)],
)
def test_the_share_of_the_violation_is_small_and_falls(problem, gross):
    shares = []
    for horizon in (100, 1000, 10_000):
        runs = qb.sweep(problem, THOMPSON, horizon, 128)
        assert has_its_true_regret(problem, horizon, runs) and not broken_rules(
            problem, horizon, runs
        )
        shares.append(runs.violation.mean() / (gross * horizon))
    assert shares[0] > shares[1] > shares[2] and shares[2] < 0.001


def test_the_posterior_of_poisson_sales_is_the_gamma():
    runs = qb.sweep(x.SALES, THOMPSON, 2000, 256)
    assert runs.regret.mean() < 150 and agrees(runs.regret, 110, 5)
    learner, world = THOMPSON.learner, qb.Environment(x.SALES, 10)
    belief, most = learner.init(world.setting), x.SALES.outcomes.most
    for sales in (2, 0, 3):
        shown = qb.Feedback(sales * 29.9 / 44.9 / most, jnp.array([sales / most]), jnp.ones(1))
        belief = eqx.filter_jit(learner.update)(belief, qb.Action(0), shown)
    draw = jax.vmap(lambda key: learner.draw(belief, key).means()[1, 0] * most)
    rates, rounds = jax.jit(draw)(jax.random.split(KEY, 4096)), 3 + 4 / (most + 1)
    assert agrees(rates, 6 / rounds) and agrees(rates**2, 42 / rounds**2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["floor", "refill"])
def test_the_slope_in_a_limit_is_that_of_a_closed_form(kind):
    """The first arm alone has a regret of T (OPT - its reward), or of 0 as the stock allows."""
    problem = (
        x.FLOOR if kind == "floor" else x.PRODUCTS.with_limits("refill").with_budget([0.2, 0.1])
    )
    found = qb.regret_gradient(problem, Fixed(0), 1000, KEY, 1024, parts=["budgets"])
    wanted, error = [-1200] if kind == "floor" else [0, 800], found.problem_se.budget_per_round
    assert (np.abs(found.problem.budget_per_round - np.array(wanted)) <= 4 * error + 1).all()
    assert (error < 50).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", change.FAMILIES)
def test_the_quick_stress_test_breaks_no_rule(family):
    for case in (change.case(7, family, number) for number in (0, 1, 2)):
        horizon, batch = (10**6, 0.05) if has_blocks(case) else (10_000, None)
        policy = qb.Thompson(memory=case.memory and case.memory * horizon)
        runs = qb.sweep(case.problem, policy, horizon, 32, batch=batch, delay=case.delay)
        assert not broken_rules(case.problem, horizon, runs)
        assert has_its_true_regret(case.problem, horizon, runs)
