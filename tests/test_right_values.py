"""Slopes, refusals and priors whose right values are known in closed form."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import qbwk_jax as qb
from qbwk_jax.sweeps import cluster
from tests.support import Fixed, standard_error

KEY = jax.random.key(0)


def test_the_slope_in_a_contexts_chance_has_the_others_give_way():
    problem = qb.Problem.bernoulli([[0.6, 0.4], [0.2, 0.7]], context_chances=[0.9, 0.1])
    ranking = qb.rank_parameters(problem, Fixed(0), 200, 1024)
    rows = {row.name: row for row in ranking.parameters if row.kind == "context"}
    for name, sign in zip(problem.contexts, (1, -1), strict=True):
        assert rows[name].regret == pytest.approx(-100 * sign, abs=4 * rows[name].se + 0.1)
        assert rows[name].reward == pytest.approx(80 * sign, abs=4 * rows[name].se + 0.1)
        assert rows[name].se < 10


def test_the_slope_in_a_tables_mean_is_that_in_the_mean():
    problem = qb.Problem.table([[0.9, 0.1], [0.5, 0.5]], [[0, 10], [2, 6]])
    rows = {row.arm: row for row in qb.rank_parameters(problem, Fixed(0), 200, 1024).parameters}
    for arm, slope in zip(problem.arms, (-200, 200), strict=True):
        assert rows[arm].regret == pytest.approx(slope, abs=4 * rows[arm].se + 0.1)


@pytest.mark.parametrize("context", [2, -1, 0.5])
@pytest.mark.parametrize("name", ["thompson", "ucb", "primal-dual"])
def test_a_context_that_does_not_exist_is_refused(name, context):
    policy = qb.for_contexts(qb.policy(name))
    state = policy.init(qb.Setting(2, 100, [0.5], context_chances=[0.5, 0.5]))
    feedback = qb.Feedback(1.0, jnp.zeros(1), jnp.ones(1))
    with pytest.raises(qb.InputError, match="context"):
        policy.select(state, context, KEY)
    with pytest.raises(qb.InputError, match="context"):
        policy.update(state, context, qb.Action(0), feedback)
    with pytest.raises(qb.InputError, match="arm"):
        policy.update(state, 0, qb.Action(3), feedback)


def test_a_fraction_of_an_arm_is_refused():
    problem = qb.Problem.bernoulli([0.0, 1.0, 0.0])
    assert qb.sweep(problem, Fixed(1.0), 10, 2).reward.tolist() == [10, 10]
    with pytest.raises(qb.InputError, match="impossible"):
        qb.sweep(problem, Fixed(1.7), 10, 2)
    world = qb.Environment(problem, 10)
    with pytest.raises(qb.InputError, match="one integer"):
        world.step(world.reset(KEY), qb.Action(1.7), KEY)


def poisson_pricing(outcomes):
    prices, rates = np.array([29.9, 34.9, 39.9, 44.9]), np.array([[0.8], [0.6], [0.3], [0.1]])
    sold = np.tile(np.arange(outcomes), (4, 1))
    chances = stats.poisson.pmf(sold, rates)
    chances[:, -1] += 1 - chances.sum(axis=1)
    return qb.Problem.table(chances.clip(0), prices[:, None] * sold, [sold], [0.25])


def test_thompson_has_no_jump_where_a_table_counts_as_long():
    short, long = (qb.sweep(poisson_pricing(n), qb.Thompson(), 2000, 256).regret for n in (8, 9))
    error = np.hypot(standard_error(short), standard_error(long))
    assert abs(short.mean() - long.mean()) < 0.2 * long.mean() + 4 * error


def test_outcomes_that_never_happen_get_a_warning_and_a_jackpot_does_not():
    with pytest.warns(qb.InputWarning, match="dwarfs its spread"):
        poisson_pricing(20)
    assert qb.Problem.table([[0.9999, 1e-4]], [[1, 1e4]]).mean_reward[0] == pytest.approx(1.9999)


@pytest.mark.parametrize(
    "estimator",
    [qb.TaperedQAE(), qb.CanonicalQAE(), qb.Shots(), qb.Hoeffding(), qb.quantum.Coordinatewise()],
    ids=lambda estimator: type(estimator).__name__,
)
def test_a_drawn_estimate_refuses_a_derivative(estimator):
    is_vector = isinstance(estimator, qb.quantum.Coordinatewise)

    def value(mean):
        oracle = qb.quantum.Oracle(jnp.stack([1 - mean, mean]), jnp.eye(2) if is_vector else [0, 1])
        return estimator.estimate(oracle, 1000, 0.05, KEY).value.sum()

    with pytest.raises(qb.InputError, match=r"outcome_law.*regret_gradient"):
        jax.grad(value)(0.3)


@pytest.mark.parametrize("mean", [0.0, 0.3, 1.0])
def test_a_query_has_the_slopes_of_its_mean_even_at_0_and_1(mean):
    def marked(chances, values):
        return (qb.quantum.Oracle(chances, values).apply(jnp.zeros((2, 2)).at[0, 0].set(1)) ** 2)[1]

    chances, values = jnp.array([1 - mean, mean]), jnp.array([0.0, 1.0])
    slopes = jax.grad(lambda *both: marked(*both).sum(), (0, 1))(chances, values)
    np.testing.assert_allclose(slopes, [values - mean, chances], atol=1e-5)


def rotation(angle):
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    return qb.quantum.Preparation([[cosine, -sine], [sine, cosine]], 0)


def test_a_preparation_may_be_traced_and_may_be_a_cost():
    def cost(angle):
        return qb.Problem.bernoulli([0.5, 0.2], [[0.1, rotation(angle)]], [0.5]).mean_cost[0, 1]

    for mean in (cost, jax.jit(cost), jax.jit(lambda angle: rotation(angle).mean)):
        assert mean(0.3) == pytest.approx(np.sin(0.3) ** 2, rel=1e-5)
    assert jax.grad(cost)(0.3) == pytest.approx(np.sin(0.6), rel=1e-5)


def test_an_approximate_solvers_slopes_in_the_budget_are_the_exact_prices():
    solver, rng = qb.lp.MirrorDescent(1e-2), np.random.default_rng(0)
    rewards, costs, budgets = (rng.uniform(0.1, 1, (40, *s)) for s in ([8], [4, 8], [4]))
    slope = jax.grad(lambda reward, cost, budget: solver.solve(reward, cost, budget).value, 2)
    prices = [
        -optimize.linprog(-reward, cost, budget).ineqlin.marginals
        for reward, cost, budget in zip(rewards, costs, budgets, strict=True)
    ]
    np.testing.assert_allclose(jax.vmap(slope)(rewards, costs, budgets), prices, atol=1e-3)


def test_local_workers_are_refused_on_a_tpu(monkeypatch):
    monkeypatch.setattr(cluster, "jax", types.SimpleNamespace(default_backend=lambda: "tpu"))
    with pytest.raises(qb.InputError, match="cannot share a TPU"), cluster.connected(2, None):
        pytest.fail("Workers were started.")


def test_check_policy_names_each_trial_before_it_starts(capsys):
    qb.check_policy(Fixed(0), [qb.Problem.bernoulli([0.2, 0.7])], horizon=5)
    assert capsys.readouterr().err.splitlines() == [
        "check_policy: rounds on problem 1 (0 of 1 done)",
        "check_policy: passed (1 of 1 done)",
    ]
