"""OPT with phases, with each kind of limit and with Poisson sales, and what is refused."""

import dataclasses
import re

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import qbwk_jax as qb
from experiments.change import examples as x
from qbwk_jax.problems.kinds import KINDS
from qbwk_jax.problems.relaxation import relax

P = qb.Problem
relaxed = jax.jit(relax)


@pytest.mark.parametrize(
    ("problem", "optimum"),
    [(x.FLOOR, 0.54), (x.FLOOR_AND_STOP, 0.45), (x.RETURNS, 0.48), (x.SALES, 10.1)],
)
def test_the_known_optima(problem, optimum):
    found = relaxed(problem)
    assert found.certified and found.opt_per_round == pytest.approx(optimum, 1e-5)


def test_phases_share_one_budget_unless_they_spend_evenly():
    found = qb.analyze(x.SHIFT)
    assert found.opt_per_round == pytest.approx(11.225, 1e-6)
    assert found.opt_spent_evenly == pytest.approx(10.6625, 1e-6)
    assert np.isnan(found.classical_floor)


def by_highs(means, shares, budget, signs):
    """`means` is by phase, coordinate and arm."""
    columns = np.hstack(list(means))
    rows = np.vstack(
        [np.kron(np.eye(len(shares)), np.ones(means.shape[2])), signs[:, None] * columns[1:]]
    )
    return optimize.linprog(-columns[0], rows, np.append(shares, signs * budget), method="highs")


@pytest.mark.parametrize("phases", [1, 3])
def test_random_problems_agree_with_highs(phases):
    rng, kinds = np.random.default_rng(phases), ("sell-out", "average", "floor", "stop")
    signs, feasible = np.array([1, 1, -1, 1]), 0
    for _ in range(200):
        means, shares = rng.uniform(0, 1, (phases, 5, 6)), rng.dirichlet(np.ones(phases))
        means[:, 0] -= 0.2
        means[:, 2] = 2 * means[:, 2] - 1
        budget = rng.uniform([0.1, -0.5, 0, 0.1], [0.8, 0.3, 0.8, 0.8])
        certain = [(np.ones((6, 1)), own[0, :, None], own[1:, :, None]) for own in means]
        parts = [P.table(*own, budget, limits=kinds) for own in certain]
        problem = P.phases(parts, shares) if phases > 1 else parts[0]
        found = relaxed(dataclasses.replace(problem, _signed=True))
        if (wanted := by_highs(means, shares, budget, signs)).status != 0:
            assert np.isnan(found.opt_per_round)
            continue
        feasible += 1
        assert found.certified and found.opt_per_round == pytest.approx(-wanted.fun, abs=2e-5)
        prices = -signs * wanted.ineqlin.marginals[phases:]
        np.testing.assert_allclose(found.prices[1:], prices, rtol=2e-3, atol=1e-4)
    assert 40 < feasible < 190


def test_the_slope_in_a_floor_is_its_price():
    def optimum(floor):
        return relax(x.FLOOR.with_budget(floor[None])).opt_per_round

    assert jax.jit(jax.grad(optimum))(0.75) == pytest.approx((0.3 - 0.6) / (0.95 - 0.7), 1e-4)


def test_a_floor_that_cannot_be_met_says_how_much_can():
    assert relaxed(x.FLOOR.with_budget([0.95])).prices[1] == pytest.approx(-1.2, 1e-4)
    with pytest.raises(qb.InputError, match=r"floor of 0.96 on 'resource0'. The most .* is 0.95 a"):
        qb.analyze(x.FLOOR.with_budget([0.96]))
    with pytest.raises(qb.InputError, match=r"beside the other limits is 0.475 a round"):
        qb.sweep(x.FLOOR_AND_STOP.with_budget([0.75, 0.1]), qb.Thompson(), 10)
    with pytest.raises(qb.InputError, match=r"The least that can be met is -0.9 a round"):
        qb.Environment(x.RETURNS.with_budget([-1]), 10)


@pytest.mark.parametrize("rate", [0, 0.1, 3, 40, 2500])
def test_sales_follow_the_poisson_law(rate):
    sales = P.poisson([rate], [2]).outcomes
    chances = np.asarray(sales.chances())[:, 0]
    np.testing.assert_allclose(
        chances, stats.poisson.pmf(np.arange(chances.size), rate), 1e-3, 1e-7
    )
    assert stats.poisson.sf(sales.most, rate) < 1e-7


def test_a_traced_rate_is_never_cut_off_in_silence():
    def mean(rate, **options):
        return P.poisson(rate[None], [2], **options).mean_reward[0]

    assert jax.grad(mean)(100.0) == pytest.approx(2, 1e-3)
    np.testing.assert_allclose(jax.vmap(mean)(np.array([3.0, 100.0])), [6, np.nan], 1e-5)
    assert jax.jit(lambda rate: mean(rate, most_sales=200))(100.0) == pytest.approx(200, 1e-4)


def test_phases_keep_their_own_laws_on_one_list():
    table = P.table([[0.5, 0.5], [0.9, 0.1]], [[0, 4], [1, 7]])
    problem = P.phases([table, P.bernoulli([0.2, 0.6])])
    np.testing.assert_allclose(problem.mean_reward, [[2, 1.6], [0.2, 0.6]], 1e-6)
    setting = qb.Environment(problem, 10).setting
    assert setting.contexts == 0 and setting.support.counts.tolist() == [3, 3]
    logs = [P.log([0, 1, 1], [1, 2, 4]), P.log([0, 0, 1], [3, 5, 0], propensity=[0.2, 0.6, 1])]
    np.testing.assert_allclose(P.phases(logs).mean_reward, [[1, 3], [3.5, 0]])


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: P.phases([]), "a list of problems"),
        (lambda: P.phases([x.COINS, x.REVERSED]), "Phase 2 must be one Problem"),
        (lambda: P.phases([x.COINS, P.bernoulli([0.5])]), "Phase 2 has the arms ('arm0',)"),
        (lambda: P.phases([x.COINS] * 2, [0.5, 0.4]), "The sum of the shares must be 1"),
        (lambda: P.phases([x.COINS] * 2, [1]), "one number for each"),
        (lambda: P.phases([x.COINS] * 2, [1, 0]), "shares must be above 0"),
        (lambda: P.phases([x.COINS, P.log([0, 1, 2], [1, 1, 1])]), "bernoulli and log"),
        (lambda: P.phases([x.SALES, P.poisson(x.DEMAND, x.DEMAND, [x.DEMAND], [1])]), "rates"),
        (lambda: P.phases([x.FLOOR.with_limits("stop"), x.RETURNS]), "cannot be negative"),
        (lambda: x.FLOOR.with_limits(["flor"]), "Did you mean 'floor'?"),
        (lambda: x.FLOOR.with_limits(KINDS), "1 rows of costs, but 5 limits"),
        (lambda: x.FLOOR.with_limits({"stock": "floor"}), "unknown resource 'stock'"),
        (lambda: x.RETURNS.with_limits("refill"), "cannot be negative"),
        (lambda: x.FLOOR.with_budget([np.inf]), "must be finite"),
        (lambda: x.PRODUCTS.with_budget([0, 1]), "must be above 0"),
        (lambda: P.bernoulli([1], [[-1.5]], [0], limits="average"), "between 0 and 1"),
        (lambda: P.poisson([-1], [1]), "rate must be finite and at least 0"),
        (lambda: P.poisson([1, 2], [1]), "rate has the shape (2,)"),
        (lambda: P.poisson([30], [1], most_sales=31), "most_sales to be at least"),
        (lambda: qb.policy("thompson", memory=0), "memory must be a finite number of rounds"),
        (lambda: qb.sweep(x.COINS, qb.Thompson(memory=1e8), 10**9), "Run in blocks"),
        (lambda: qb.sweep(x.COINS, qb.Thompson(), 10, delay=-1), "delay must be from 0"),
        (lambda: qb.sweep(x.COINS, qb.Thompson(), 10, delay=0.5), "delay must be a whole"),
        (lambda: qb.Setting(2, 10, [0.5], limits=["floor"]), "idle_cost of 1"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(qb.InputError, match=re.escape(cause)):
        build()


def test_a_limit_is_kept_at_any_price():
    dear = qb.Problem.bernoulli([1, 0, 0], [[5e-5, 0, 1]], [2.5e-5], limits="average")
    assert relaxed(dear).opt_per_round == pytest.approx(0.5, 1e-4)


def test_a_traced_reward_leaves_coins_as_they_are():
    def coins(reward):
        return qb.Problem.bernoulli(reward, [x.SERVICE], [0.75], limits="floor")

    assert jax.eval_shape(coins, np.array(x.REWARD)).outcomes.binary


def test_phases_keep_the_users_oracles():
    own = qb.quantum.Preparation([[0.8, -0.6], [0.6, 0.8]], marked=0)
    both = qb.Problem.phases([qb.Problem.bernoulli([0.3, own])] * 2)
    assert [place for place, _ in both.labels.preparations] == [(0, 1), (0, 3)]
