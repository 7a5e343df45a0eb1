"""Intervals and posteriors, apart from any policy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbwk_jax as qb
from qbwk_jax.learners import angle_posterior, draws
from qbwk_jax.learners.messages import Samples
from qbwk_jax.learners.sampled_posterior import prior
from qbwk_jax.quantum import Oracle
from qbwk_jax.simulation.showing import setting_of
from tests.support import agrees, keys, rate_at_most


def worst_miss_rate(estimator, failure, narrowing):
    """Exact, by summing the binomial law."""
    worst = 0.0
    for count in (16, 1000, 2**22):
        for mean in (0.0, 1e-4, 0.3, 0.5, 1.0):
            reach = 8 * (count * mean * (1 - mean)) ** 0.5 + 30
            heads = np.clip(np.arange(-10_000, 10_000) + round(count * mean), -1, count + 1)
            possible = (heads >= 0) & (heads <= count) & (abs(heads - count * mean) < reach)
            sample = jnp.asarray(np.clip(heads / count, 0, 1))
            below, above = (
                narrowing * np.asarray(r)
                for r in estimator.radii(
                    jnp.full(sample.shape, float(count)), sample, None, jnp.float32(failure)
                )
            )
            missed = (mean < sample - below) | (mean > sample + above)
            worst = max(
                worst, stats.binom.pmf(heads[possible & np.asarray(missed)], count, mean).sum()
            )
    return worst


@pytest.mark.parametrize("estimator", [qb.Bernstein(), qb.Hoeffding(), qb.ClopperPearson()])
@pytest.mark.parametrize("failure", [0.05, 1e-8])
def test_classical_intervals_cover_and_narrowed_ones_do_not(estimator, failure):
    assert (
        worst_miss_rate(estimator, failure, 1.0)
        <= failure
        < worst_miss_rate(estimator, failure, 0.65)
    )


def test_bernstein_adapts_to_the_variance_and_still_covers():
    oracle = Oracle([0.98, 0.02], [0.5, 1.0])
    tight, plain = (
        jax.jit(jax.vmap(lambda key, e=e: e.estimate(oracle, 3000, 0.05, key)))(keys(500))
        for e in (qb.Bernstein(), qb.Hoeffding())
    )
    assert agrees(tight.value, 0.51)
    assert rate_at_most((tight.lower > 0.51) | (tight.upper < 0.51), 0.05)
    assert (tight.upper - tight.lower).mean() < 0.5 * (plain.upper - plain.lower).mean()


def posterior_after(problem, outcomes, in_blocks=False):
    def observe(posterior, values):
        return posterior.observe(0, Samples(jnp.ones(values.size, int), values, values**2)), None

    start = prior(setting_of(problem, jnp.int32(10), in_blocks))
    return jax.lax.scan(observe, start, jnp.asarray(outcomes, float))[0]


def posterior_draws(problem, outcomes, in_blocks=False):
    posterior = posterior_after(problem, outcomes, in_blocks)
    return np.asarray(
        jax.jit(jax.vmap(lambda key: posterior.draw(key, 1.0).means()[:, 0]))(keys(40_000))
    )


@pytest.mark.parametrize(("heads", "tails"), [(0, 1), (1, 9), (30, 70)])
def test_coin_posteriors_are_beta(heads, tails):
    draws = posterior_draws(qb.Problem.bernoulli([0.5]), [[1]] * heads + [[0]] * tails)
    assert stats.kstest(draws[:, 0], stats.beta(1 + heads, 1 + tails).cdf).statistic < 0.02


def test_a_tables_posterior_is_joint():
    draws = posterior_draws(qb.load("pricing"), [[29.9 / 44.9, 1]] * 7 + [[0, 0]] * 3)
    np.testing.assert_allclose(draws[:, 0], draws[:, 1] * 29.9 / 44.9, rtol=1e-5)
    assert stats.kstest(draws[:, 1], stats.beta(8, 4).cdf).statistic < 0.02


@pytest.mark.parametrize("in_blocks", [False, True])
def test_a_logs_posterior_is_the_bayesian_bootstrap_with_the_best_point(in_blocks):
    generator = np.random.default_rng(0)
    rows = 0.3 + 0.2 * generator.random((200, 1)) + 0.05 * generator.random((200, 2))
    drawn = posterior_draws(qb.Problem.log([0], [1], [[1]], [1]), rows, in_blocks)
    exact = generator.dirichlet(np.ones(201), 40_000) @ np.vstack([rows, [1, 0]])
    for column in (0, 1):
        assert stats.ks_2samp(drawn[:, column], exact[:, column]).statistic < 0.02
    assert np.corrcoef(drawn.T)[0, 1] > 0.4
    # Constant samples must leave the exponential tail that lets an unlucky arm recover.
    tail = posterior_draws(qb.Problem.log([0], [1]), [[0.5]] * 50, in_blocks)[:, 0] > 0.55
    assert agrees(tail, 0.9**50, other_se=1e-4)


def test_a_log_of_coin_flips_has_a_beta_posterior():
    drawn = posterior_draws(qb.Problem.log([0], [1]), [[1]] * 28 + [[0]] * 2)
    assert stats.kstest(drawn[:, 0], stats.beta(29, 2).cdf).statistic < 0.02


@pytest.mark.parametrize("shapes", [(1, 1), (1, 12), (40, 1), (3, 300), (5000, 9000)])
def test_a_beta_from_one_score_has_its_quantiles_and_no_atom(shapes):
    scores = jnp.linspace(-2.5, 2.5, 41)
    drawn = draws.beta(*(jnp.full(41, float(shape)) for shape in shapes), scores)
    np.testing.assert_allclose(stats.beta(*shapes).cdf(drawn), stats.norm.cdf(scores), atol=0.013)
    far = draws.beta(*(jnp.full(2, float(shape)) for shape in shapes), jnp.array([-9.0, 9.0]))
    assert 0 < far[0] <= drawn[0] < drawn[-1] <= far[1] < 1


@pytest.mark.parametrize("spread", [0.02, 0.004, 0.0])
@pytest.mark.slow
def test_the_best_of_many_draws_from_a_log_is_what_many_draws_give(spread):
    """The tail is Gaussian for the widest samples, and exponential for the constant ones."""
    rows = 0.95 + spread * np.linspace(-1.7, 1.7, 40)[:, None]
    posterior = posterior_after(qb.Problem.log([0], [1]), rows, in_blocks=True)
    best = draws.BestOf(jnp.array([3000.0]), jnp.zeros(0))
    found = jax.jit(jax.vmap(lambda a, b: best.means(posterior.draw(a, 1.0), b)[0, 0]))(
        keys(2000), keys(2000, 1)
    )
    weights = np.random.default_rng(0).dirichlet(np.ones(41), (200, 3000))
    exact = (weights @ np.append(rows, 1.0)).max(axis=1)
    assert np.median(found) - 0.95 == pytest.approx(np.median(exact) - 0.95, rel=0.15)


def test_a_blocks_scatter_is_that_of_its_single_pulls():
    rows = np.random.default_rng(0).random((30, 2)) @ np.array([[0.6, 0.3], [0.0, 0.5]])
    problem = qb.Problem.log([0], [1], [[1]], [1])
    whole = posterior_after(problem, rows[:0], in_blocks=True)
    for block in np.split(rows, [1, 12]):
        centred, size = block - block.mean(axis=0), jnp.full(2, len(block))
        sums = (jnp.asarray(x) for x in (block.sum(axis=0), (block**2).sum(axis=0)))
        whole = whole.observe(0, Samples(size, *sums, None, jnp.asarray(centred.T @ centred)))
    np.testing.assert_allclose(whole.correlations.scatter[..., 0], 29 * np.cov(rows.T), rtol=1e-4)


@pytest.mark.parametrize("shapes", [(1.0, 60.0), (30.0, 30.0), (80.0, 1.0)])
@pytest.mark.parametrize("noise", [0.0, 2e-3])
def test_the_angle_posterior_is_calibrated(shapes, noise):
    """If the truth is drawn from the prior, its rank among posterior draws is uniform."""
    estimator = qb.TaperedQAE(noise=noise)
    means = jnp.asarray(np.random.default_rng(1).beta(*shapes, 4000), float)
    quantiles = np.asarray(_after_three_runs(estimator, jnp.asarray(shapes), means, keys(4000)))
    angles = np.arcsin(np.sqrt(np.asarray(means, float)))
    for knot in (3, 4, 5, 6, 7, 8, 9):
        level = stats.norm.cdf(angle_posterior.SCORES[knot])
        assert abs((angles < quantiles[:, knot]).mean() - level) < 4 * (
            level * (1 - level) / 4000
        ) ** 0.5 + 0.2 * min(level, 1 - level, 0.1)
    assert np.median(quantiles[:, 7] - quantiles[:, 5]) < 0.04


@jax.jit
def _after_three_runs(estimator, shapes, means, run_keys):
    def one(mean, key):
        def absorb(index, quantiles):
            plan = estimator.plan(jnp.array([63, 127, 255])[index], None)
            value = estimator.measure(
                Oracle.bernoulli(mean), plan, jax.random.fold_in(key, index), None
            )[0].value
            readout = jnp.arcsin(jnp.sqrt(value))
            return angle_posterior.update(
                quantiles,
                index == 0,
                tuple(shapes),
                lambda grid: estimator.likelihood(readout, grid, plan),
                readout,
                1 / plan.size,
            )

        return jax.lax.fori_loop(0, 3, absorb, jnp.zeros(len(angle_posterior.SCORES)))

    return jax.vmap(one)(means, run_keys)


@pytest.mark.parametrize("sizes", [(57, 71), (92, 71), (1, 1)])
def test_two_grids_merge_as_if_sorted(sizes):
    generator = np.random.default_rng(0)
    grids = [np.sort(generator.uniform(-0.5, 2, size)).astype(np.float32) for size in sizes]
    wanted = np.sort(np.concatenate(grids)).clip(0, np.float32(np.pi / 2))
    np.testing.assert_array_equal(jax.jit(angle_posterior._merge)(*grids), wanted)
