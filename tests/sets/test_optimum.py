"""The LP over sets, against published values and against HiGHS on the sets written out."""

import itertools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import special

import qbwk_jax as qb
from qbwk_jax.problems.relaxation import relax
from tests.support import highs

REWARD = [0.9, 0.8, 0.7, 0.5, 0.4, 0.2]
COST = [[0.9, 0.7, 0.3, 0.4, 0.1, 0.1], [0.2, 0.6, 0.8, 0.1, 0.3, 0.1]]
PAIRS = [0, 0, 1, 1, 2, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sets", "budget", "optimum"),
    [
        ({"slots": 3}, [0.8, 0.9], 1.455556),
        ({"slots": 3}, [1.2, 1.2], 1.888889),
        ({"groups": PAIRS}, [1.2, 1.2], 1.867692),
        ({"slots": 3, "combine": "max"}, [0.5, 0.6], 0.766667),
    ],
)
def test_the_reference_optima(sets, budget, optimum):
    problem = qb.Problem.bernoulli(REWARD, COST, budget, **sets)
    analysis = qb.analyze(problem)
    assert float(analysis.opt_per_round) == pytest.approx(optimum, abs=2e-6) and analysis.certified
    shares = np.asarray(analysis.set_shares) @ np.asarray(analysis.best_sets)
    np.testing.assert_allclose(shares, analysis.shares, atol=1e-6)
    expanded = problem.expanded()
    cost = np.vstack([np.ones(len(expanded.arms)), expanded.mean_cost])
    assert highs(expanded.mean_reward, cost, [1, *budget]) == pytest.approx(optimum, abs=2e-6)


def written_out(reward, cost, slots, groups, combine):
    """Every set's reward and costs, with time first."""
    sets = [
        list(arms)
        for size in range(1, slots + 1)
        for arms in itertools.combinations(range(len(reward)), size)
        if len({groups[arm] for arm in arms}) == size
    ]
    value = np.sum if combine == "sum" else lambda chances: 1 - np.prod(1 - chances)
    costs = np.array([[1, *cost[:, arms].sum(axis=1)] for arms in sets]).T
    return sets, np.array([value(reward[arms]) for arms in sets]), costs


@pytest.mark.slow
@pytest.mark.parametrize("combine", ["sum", "max"])
@pytest.mark.parametrize("groups", [range(8), (0, 1, 0, 2, 2, 3, 0, 4)], ids=["slots", "groups"])
def test_random_problems_agree_with_highs(combine, groups):
    rng, options = (
        np.random.default_rng(0),
        {"slots": 3, "groups": list(groups), "combine": combine},
    )
    means, budgets = rng.uniform(0, 1, (200, 4, 8)), 10 ** rng.uniform(-1.5, 0.4, (200, 3))
    means[::5] = np.round(means[::5] * 4) / 4  # Ties, and means of 0 and 1.

    def solved(means, budget):
        return relax(qb.Problem.bernoulli(means[0], means[1:], budget, **options))

    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(solved))(means, budgets))
    assert found.certified.all()
    for index, (own, budget) in enumerate(zip(means, budgets, strict=True)):
        sets, rewards, costs = written_out(own[0], own[1:], 3, groups, combine)
        exact = highs(rewards, costs, [1, *budget])
        assert found.opt_per_round[index] == pytest.approx(exact, rel=2e-5)
        gaps, shares = found.prices[index] @ costs - rewards, found.shares[index]
        least = [
            min(x for x, arms in zip(gaps, sets, strict=True) if arm in arms) for arm in range(8)
        ]
        np.testing.assert_allclose(found.gaps[index], least, atol=2e-4)
        assert (own[1:] @ shares <= budget * (1 + 1e-5)).all()
        assert shares.sum() <= 3.0001 and np.bincount(groups, shares).max() <= 1.0001


@pytest.mark.slow
def test_ten_of_200_arms_and_their_derivatives():
    problem = qb.random_problem(jax.random.key(0), 200, 3, 3.0).with_sets(10)
    reward, cost = np.asarray(problem.mean_reward), np.asarray(problem.mean_cost)
    exact = highs(reward, np.vstack([cost, np.ones(200), np.eye(200)]), [3, 3, 3, 10, *[1] * 200])
    slopes, found = eqx.filter_jit(
        eqx.filter_grad(lambda p: ((own := relax(p)).opt_per_round, own), has_aux=True)
    )(problem)
    assert float(found.opt_per_round) == pytest.approx(exact, rel=1e-5)
    np.testing.assert_allclose(slopes.budget_per_round, found.prices[1:], atol=1e-3)
    np.testing.assert_allclose(slopes.outcomes.mean[0], found.shares, atol=1e-3)
    with pytest.raises(qb.InputError, match=r"would have [\d,]+ sets, and the limit is 10,000"):
        problem.expanded()
    with pytest.warns(qb.InputWarning, match="sought greedily"):
        greedy = qb.analyze(problem.with_budget([0.3] * 3).with_sets(10, combine="max"))
    assert greedy.opt_bounds[0] <= greedy.opt_per_round * 1.0001 < greedy.opt_bounds[1]


@pytest.mark.slow
def test_the_floor_for_multiple_plays():
    means = np.array([0.7, 0.6, 0.5, 0.4, 0.3])
    divergences = special.rel_entr(means[2:], 0.6) + special.rel_entr(1 - means[2:], 0.4)
    floor = qb.analyze(qb.Problem.bernoulli(means, slots=2)).classical_floor
    assert float(floor) == pytest.approx(((0.6 - means[2:]) / divergences).sum(), rel=1e-4)


def test_the_largest_of_several_values_against_an_enumeration():
    chances, values = (
        np.array([[0.5, 0.5], [0.8, 0.2], [0.1, 0.9]]),
        np.array([[0, 4], [1, 9], [0, 2]]),
    )
    problem = qb.Problem.table(chances, values, slots=2, combine="max")
    both = np.outer(*chances[:2]) * np.maximum.outer(*values[:2])
    assert float(jax.jit(relax)(problem).opt_per_round) == pytest.approx(both.sum())
    expanded = problem.expanded()
    assert float(expanded.mean_reward[expanded.arms.index("arm0 + arm1")]) == pytest.approx(
        both.sum()
    )
    with pytest.raises(qb.InputError, match=r"Give it problem\.expanded"):
        qb.sweep(problem, qb.Thompson(), 10, 2)


@pytest.mark.parametrize(
    ("sets", "message"),
    [
        ({"slots": 7}, "7 slots, but only 6 arms"),
        ({"slots": 4, "groups": PAIRS}, "4 slots, but only 3 groups"),
        ({"slots": 0}, "slots must be"),
        ({"slots": 2.5}, "slots must be"),
        ({"groups": [0, 1]}, "6 arms, but groups has 2 entries"),
        ({"groups": "aabbcc"}, "group of each arm"),
        ({"groups": {"arm9": 1}}, "arm9"),
        ({"slots": 2, "combine": "largest"}, "largest"),
        ({"combine": "max"}, "needs slots"),
        ({"slots": 2, "shared_rows": True}, "Only the arms of a log"),
    ],
)
def test_bad_input(sets, message):
    with pytest.raises(qb.InputError, match=message):
        qb.Problem.bernoulli(REWARD, **sets)
