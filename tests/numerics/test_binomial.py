import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from qbwk_jax.numerics import binomial
from tests.support import follows, keys


@pytest.mark.parametrize("failure", [0.05, 1e-6, 1e-24])
@pytest.mark.parametrize("count", [1, 2, 30, 1000, 10**6])
def test_the_interval_is_clopper_and_pearsons(count, failure):
    heads = np.clip(np.round([0, 1, 2, 5, 0.01 * count, count / 2, count - 5, count]), 0, count - 1)
    tails = count - heads
    reach = jax.jit(binomial.reach_above)(*map(jnp.float32, (heads, tails, failure / 2)))
    exact = tails / count - stats.beta.ppf(failure / 2, tails, heads + 1)
    assert (exact * (1 - 1e-6) <= reach).all()
    assert (reach <= exact * 1.001).all()


def follows_binomial(draws, count, chance):
    law = stats.binom(count, chance)
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 50), 0.999, 0.9999]))
    cells = np.bincount(np.searchsorted(edges, draws), minlength=edges.size + 1)
    return follows(cells, np.diff([0, *law.cdf(edges), 1]))


@pytest.mark.parametrize(
    ("count", "chance"),
    [
        (1, 0.3),
        (7, 0.5),
        (21, 0.5),
        (40, 0.9),
        (300, 0.04),
        (1e9, 2e-9),
        (1e12, 3e-11),
        (1e12, 0.3),
    ],
)
def test_draws_follow_the_law_and_a_rounded_gaussian_does_not(float64, count, chance):
    size = 200_000
    draws = jax.jit(binomial.draw)(keys(1)[0], jnp.full(size, float(count)), jnp.full(size, chance))
    assert follows_binomial(draws, count, chance)
    mean = count * chance
    gaussian = np.random.default_rng(0).normal(mean, (mean * (1 - chance)) ** 0.5, size).round()
    assert mean > 1e6 or chance == 0.5 or not follows_binomial(gaussian, count, chance)


def test_certain_coins():
    draws = binomial.draw(keys(1)[0], jnp.array([0.0, 50, 50]), jnp.array([0.5, 0, 1]))
    assert draws.tolist() == [0, 0, 50]
