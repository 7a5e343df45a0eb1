"""The strongest classical policies, against published figures."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import qbwk_jax as qb
from experiments.gradients.bayes import optimum
from experiments.opponents import PUBLISHED, on_drawn_coins
from qbwk_jax.numerics.divergence import highest_mean
from tests.support import standard_error


def test_the_bound_inverts_the_divergence():
    means, levels = (
        x.ravel() for x in np.meshgrid([0, 1e-3, 0.2, 0.7, 0.99], [1e-5, 1e-2, 0.3, 2])
    )

    def root(mean, level):
        def excess(q):
            return special.rel_entr(mean, q) + special.rel_entr(1 - mean, 1 - q) - level

        return 1.0 if excess(1 - 1e-12) < 0 else optimize.brentq(excess, mean, 1 - 1e-12)

    found = jax.jit(highest_mean)(means, levels)
    exact = np.array(list(map(root, means, levels)))
    np.testing.assert_allclose(found - means, exact - means, rtol=5e-3, atol=3e-7)
    assert highest_mean(np.float32(1), np.float32(0.1)) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kl-ucb", "ts-ucb"])
def test_the_published_regrets_on_ten_coins(name):
    for prior, published in PUBLISHED.items():
        value, error = on_drawn_coins(name, prior, 512)
        assert abs(value - published[name]) < 4 * error


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kl-ucb", "ts-ucb"])
def test_they_learn_with_contexts_and_a_budget(name):
    problem = qb.load("routing")
    analysis, runs = qb.analyze(problem), qb.sweep(problem, qb.policy(name), 20_000, 16)
    assert runs.reward.mean() > 20_000 * analysis.opt_without_contexts + 4 * standard_error(
        runs.reward
    )


def test_the_bayes_optimum_is_the_published_one():
    assert optimum(60) == pytest.approx(38.562343, abs=1e-6)


@pytest.mark.slow
def test_ts_ucb_gives_up_no_cheap_arm():
    runs = qb.sweep(qb.load("two-resources"), qb.policy("ts-ucb"), 10**10, 128, chunk_size=64)
    assert runs.regret.max() < 1e5
