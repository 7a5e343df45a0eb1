"""The totals of a block, against the exact law of that many pulls."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbwk_jax as qb
from qbwk_jax._compiler import lanes
from qbwk_jax.problems.samplers import GAUSSIAN_ERROR, sampler_of
from qbwk_jax.problems.tilted import Tilted
from tests.support import agrees, follows, keys

pytestmark = pytest.mark.usefixtures("float64")
SEEDS = 20_000


@eqx.filter_jit
def _sums(sampler, pulls, run_keys):
    seen = jnp.ones(sampler.largest.shape[0], bool)
    draw = lanes(lambda key: sampler.add(sampler.start(None), jnp.int32(0), pulls, key, seen))
    return jax.vmap(draw)(run_keys)


def sums(outcomes, pulls, seeds=SEEDS):
    sampler = eqx.filter_jit(sampler_of)(outcomes, False)
    return jax.device_get(_sums(sampler, jnp.float64(pulls), keys(seeds)))


def is_binomial(heads, pulls, chance):
    edges = np.unique(stats.binom.ppf(np.linspace(0, 1, 201)[1:-1], pulls, chance))
    law = np.diff([0, *stats.binom.cdf(edges, pulls, chance), 1])
    return follows(np.bincount(np.searchsorted(edges, heads), minlength=law.size), law)


@pytest.mark.parametrize(
    ("pulls", "chance"), [(1, 0.3), (5, 0.9), (25, 0.45), (10**10, 3e-10), (10**11, 0.37)]
)
def test_coins_are_binomial_and_a_rounded_gaussian_is_not(pulls, chance):
    heads = sums(qb.Problem.bernoulli([chance]).outcomes, pulls).total[:, 0]
    assert is_binomial(heads, pulls, chance)
    if pulls * chance < 10:
        spread = (pulls * chance * (1 - chance)) ** 0.5
        wrong = np.random.default_rng(0).normal(pulls * chance, spread, SEEDS).round()
        assert not is_binomial(wrong.clip(0, pulls), pulls, chance)


def test_a_short_table_is_multinomial_and_independent_binomials_are_not():
    chances, cells = [0.6, 0.3, 0.1], list(itertools.product(range(7), repeat=3))
    law = [stats.multinomial.pmf(cell, 6, chances) for cell in cells]
    drawn = sums(qb.Problem.table([chances], [[5, 1, 3]]).outcomes, 6)
    counts = drawn.counts[:, [2, 0, 1]].astype(int)  # The support is sorted by value.
    assert follows(np.bincount(counts @ [49, 7, 1], minlength=343), law)
    assert (drawn.total[:, 0] == counts @ [5, 1, 3]).all()
    assert (drawn.squares[:, 0] == counts @ [25, 1, 9]).all()
    wrong = np.random.default_rng(0).binomial(6, chances, (SEEDS, 3))
    assert not follows(np.bincount(wrong @ [49, 7, 1], minlength=343), law)


def test_a_rare_outcome_of_a_long_table_is_counted_exactly():
    chances = np.append(np.full(19, (1 - 2e-8) / 19), 2e-8)
    values = np.append(np.arange(19) * 1e-12, 1.0)
    total = sums(qb.Problem.table([chances], [values]).outcomes, 10**8).total[:, 0]
    assert is_binomial(np.floor(total), 10**8, 2e-8)


ROWS = np.array([0] * 12 + [1] * 5 + [2, 3, 9])


def law_of_total(pulls):
    size = 9 * pulls + 1
    return np.fft.irfft(np.fft.rfft(np.bincount(ROWS) / ROWS.size, 2 * size) ** pulls)[:size]


@pytest.mark.parametrize("pulls", [3, 500], ids=["pull by pull", "row by row"])
def test_a_log_follows_the_convolution_of_its_rows(pulls):
    total = sums(qb.Problem.log(0 * ROWS, ROWS).outcomes, pulls).total[:, 0]
    assert follows(np.bincount(total.astype(int), minlength=9 * pulls + 1), law_of_total(pulls))


@pytest.mark.slow
def test_where_the_gaussian_takes_over_it_is_within_its_stated_error():
    outcomes = qb.Problem.log(0 * ROWS, ROWS, [ROWS > 0], [1]).outcomes
    pulls = int(np.ceil(sampler_of(outcomes, False).gaussian.least_pulls[0]))
    drawn = sums(outcomes, pulls, 100_000)
    total, exact = np.sort(drawn.total[:, 0]), law_of_total(pulls).cumsum()
    assert (total % 1 != 0).any()
    found = np.searchsorted(total, np.arange(exact.size), side="right") / total.size
    assert np.abs(found - exact).max() < GAUSSIAN_ERROR
    assert agrees(drawn.squares[:, 0], pulls * (ROWS**2).mean())
    excess = drawn.total - pulls * np.array([ROWS.mean(), (ROWS > 0).mean()])
    assert agrees(excess.prod(axis=1), pulls * np.cov(ROWS, ROWS > 0, bias=True)[0, 1])


def test_a_reweighted_log_has_its_new_mean():
    tilted = Tilted(qb.Problem.log(0 * ROWS, ROWS).outcomes, jnp.array([[0.05]]))
    for pulls in (3, 500, 10**6):
        assert agrees(sums(tilted, pulls).total[:, 0], pulls * (ROWS.mean() + 0.05 * ROWS.var()))
