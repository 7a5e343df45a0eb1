import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import qbwk_jax as qb
from qbwk_jax.quantum import (
    Coordinatewise,
    Multivariate,
    Oracle,
    fejer,
    kaiser,
    medians,
    outcome_law,
    vectors,
)
from tests.support import follows, keys, rate_at_most

MEANS = (0.0, 1e-4, 0.3, 0.5, 1.0)
QUERIES = (16, 101, 2**10, 2**14, 2**18, 2**22)


@jax.jit
def many(estimator, mean, queries, failure):
    oracle = Oracle.bernoulli(mean)
    return jax.vmap(lambda key: estimator.estimate(oracle, queries, failure, key))(keys(8192))


def covers_everywhere(estimator, failure, narrowing=1.0):
    for mean in np.float32(MEANS):
        for queries in QUERIES:
            value, lower, upper, used = map(np.asarray, many(estimator, mean, queries, failure))
            assert value.dtype == np.float32
            assert (used <= queries).all()
            lower, upper = (
                lower + (1 - narrowing) * (value - lower),
                upper + (1 - narrowing) * (value - upper),
            )
            if not rate_at_most((mean < lower) | (mean > upper), failure):
                return False
    return True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "narrowing"),
    [
        (qb.TaperedQAE(), 0.85),
        (qb.CanonicalQAE(), 0.4),
        (qb.TaperedQAE(noise=1e-3, max_run=999), 0.2),
        (qb.CanonicalQAE(noise=1e-3), 0.3),
    ],
    ids=["tapered", "canonical", "noisy tapered", "noisy canonical"],
)
def test_intervals_cover_and_narrowed_ones_do_not(estimator, narrowing):
    assert covers_everywhere(estimator, 0.05)
    assert covers_everywhere(estimator, 0.002)
    assert not covers_everywhere(estimator, 0.05, narrowing)


def test_ignoring_noise_would_not_cover():
    noisy, oracle = qb.TaperedQAE(noise=1e-3), Oracle.bernoulli(0.3)
    ideal_plan = qb.TaperedQAE().plan(jnp.int32(1001), jnp.float32(0.01))
    estimates = jax.jit(jax.vmap(lambda key: noisy.measure(oracle, ideal_plan, key, None)[0]))(
        keys(2000)
    )
    assert not rate_at_most((estimates.lower > 0.3) | (estimates.upper < 0.3), 0.01)


@pytest.mark.parametrize(
    ("failure", "tapered", "canonical"),
    [(1e-2, 1.53, 15.0), (1e-6, 1.22, 21.4), (1e-12, 1.13, 22.9)],
)
def test_constants(failure, tapered, canonical):
    for estimator, expected in ((qb.TaperedQAE(), tapered), (qb.CanonicalQAE(), canonical)):
        estimate = many(estimator, 0.5, 50_000, failure)
        error = float((estimate.upper - estimate.lower).max()) / 2
        assert error * int(estimate.queries[0]) / math.log(1 / failure) == pytest.approx(
            expected, rel=0.02
        )


@pytest.mark.parametrize("failure", [1e-3, 1e-6, 1e-12, 1e-18])
def test_rates_too_small_to_sample_hold_for_a_discrete_window(failure):
    """An independent route: the tail of a finite Kaiser window's transform, by FFT in float64."""
    taper = kaiser.taper_for(jnp.float32(failure))
    size, padding = 2048, 256
    positions = (np.arange(size) + 0.5) / size * 2 - 1
    power = np.abs(np.fft.fft(np.i0(float(taper) * np.sqrt(1 - positions**2)), size * padding)) ** 2
    error = np.abs(np.fft.fftfreq(size * padding)) * np.pi * size
    assert (
        0.9 * failure
        < power[error > float(kaiser.half_width(taper))].sum() / power.sum()
        < 1.02 * failure
    )


@pytest.mark.parametrize(
    ("build", "queries", "failure"),
    [(qb.TaperedQAE, 5, 0.2), (qb.TaperedQAE, 41, 1e-3), (qb.CanonicalQAE, 200, 0.1)],
)
@pytest.mark.slow
def test_both_back_ends_give_one_distribution(build, queries, failure):
    oracle = Oracle([0.5, 0.3, 0.2], [0.1, 0.9, 0.0])
    law, statevector = (
        jax.jit(
            jax.vmap(functools.partial(build(backend=backend).estimate, oracle, queries, failure))
        )(keys(20_000, seed)).value
        for seed, backend in enumerate(("law", "statevector"))
    )
    assert stats.ks_2samp(np.round(law, 5), np.round(statevector, 5)).pvalue > 1e-5


@pytest.mark.parametrize("mean", [0.2, 0.003, 0.97])
def test_the_canonical_sampler_follows_the_statevector(mean):
    oracle = Oracle.bernoulli(mean)
    drawn = np.asarray(
        jax.jit(jax.vmap(fejer.sample, (None, None, 0)))(
            oracle.angle / jnp.pi, jnp.int32(32), keys(100_000)
        )[0]
    )
    folded = np.minimum(np.arange(32), 32 - np.arange(32))
    assert follows(np.bincount(folded[drawn]), np.bincount(folded, outcome_law(oracle, 32)))


def test_the_likelihood_is_the_law_of_the_readouts():
    estimator, oracle = qb.TaperedQAE(noise=0.002), Oracle.bernoulli(0.004)
    plan = estimator.plan(jnp.int32(63), None)
    values = jax.jit(jax.vmap(lambda key: estimator.measure(oracle, plan, key, None)[0].value))(
        keys(50_000)
    )
    edges = np.linspace(0, np.pi / 2, 4001)
    density = jax.vmap(lambda readout: estimator.likelihood(readout, oracle.angle[None], plan)[0])(
        (edges[1:] + edges[:-1]) / 2
    )
    assert follows(
        np.histogram(np.arcsin(np.sqrt(values)), edges[::40])[0],
        np.reshape(density, (100, 40)).sum(axis=1) * edges[1],
    )


def test_the_multivariate_readout_follows_a_statevector_on_the_grid():
    means = jnp.array([0.13, 0.58, 1.0])

    def read(key):
        return jax.vmap(fejer.sample, (0, None, 0))(
            fejer.mean_to_turn(means), jnp.int32(8), jax.random.split(key, 3)
        )[0]

    drawn = np.asarray(jax.jit(jax.vmap(read))(keys(50_000)))
    assert follows(
        np.bincount(np.ravel_multi_index(drawn.T, (8, 8, 8)), minlength=512),
        np.asarray(fejer.grid_law(means, 8)),
    )


@pytest.mark.parametrize("estimator", [Coordinatewise(), Multivariate()])
def test_vector_intervals_cover(estimator):
    oracle = Oracle([0.3, 0.7], [[0, 1, 0.2, 1], [0, 0, 0.9, 1]])
    estimates = jax.jit(jax.vmap(lambda key: estimator.estimate(oracle, 50_000, 0.02, key)))(
        keys(4000)
    )
    truth = np.asarray(oracle.mean)[None]
    assert all(
        rate_at_most(column, 0.02)
        for column in np.asarray((estimates.lower > truth) | (estimates.upper < truth)).T
    )
    assert (estimates.upper - estimates.lower).max() < 0.02
    assert estimates.queries.max() <= 50_000


@pytest.mark.parametrize("estimator", [qb.TaperedQAE(), qb.CanonicalQAE()])
def test_the_default_vector_method_is_the_cheaper_one(estimator):
    def constant(method, coordinates):
        plan = method.plan(coordinates, jnp.int32(2**30), jnp.float32(1e-6))
        return float(plan.radius) * float(method.queries(coordinates, plan))

    crossover = estimator.multivariate_from
    for coordinates in (2, int(crossover * 0.95) - 1, math.ceil(crossover * 1.05), 4 * crossover):
        cheaper = min(
            (Coordinatewise(estimator), Multivariate()),
            key=lambda method: constant(method, coordinates),
        )
        assert type(vectors.vector_estimator("cheaper", estimator, coordinates)) is type(cheaper)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Oracle([0.5, 0.4], [0, 1]), "sum"),
        (lambda: Oracle([0.5, 0.5], [0, 2]), "between 0 and 1"),
        (lambda: Oracle([1.0], [0, 1]), "one value"),
        (lambda: qb.TaperedQAE(backend="statevektor"), "Did you mean 'statevector'"),
        (lambda: qb.TaperedQAE(noise=1.0), "noise"),
        (lambda: qb.TaperedQAE().estimate(Oracle.bernoulli(0.5), 0, 0.1, keys(1)[0]), "queries"),
        (lambda: qb.TaperedQAE().estimate(Oracle.bernoulli(0.5), 9, 0.0, keys(1)[0]), "failure"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(qb.InputError, match=message):
        build()


@pytest.mark.parametrize("failure", [0.4, 0.03, 1e-6, 1e-12, 1e-24])
def test_medians_use_all_of_their_failure_rate(failure):
    repeats = np.array([3, 11, 45, 255])
    rates = np.asarray(medians.allowed_miss_rates(jnp.float32(failure), tuple(repeats)), float)
    tails = stats.binom.sf(repeats // 2, repeats, rates)
    assert ((0.9 * failure < tails) & (tails <= failure)).all()


@pytest.mark.parametrize(
    "estimator", [qb.TaperedQAE(max_run=100), qb.CanonicalQAE(noise=1e-3), qb.TaperedQAE(noise=0.3)]
)
@pytest.mark.slow
def test_limited_hardware_keeps_narrowing(estimator):
    found = [many(estimator, 0.3, queries, 1e-6) for queries in (10**4, 10**5, 10**6)]
    widths = np.array([(estimate.upper - estimate.lower).mean() for estimate in found])
    assert (widths[1:] < 0.5 * widths[:-1]).all()
    assert widths[1] < 0.016
    vector = Coordinatewise(estimator).estimate(Oracle([1], [[0.3, 0.3]]), 2e5, 1e-6, keys(1)[0])
    assert (vector.upper - vector.lower).max() < 0.016
