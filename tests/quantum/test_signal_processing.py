"""Polynomials of an oracle: their degrees, their circuits, and the phase oracle of Lemma 3."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from qbwk_jax.quantum import Multivariate, Oracle, fejer, phase_oracle, polynomials
from qbwk_jax.quantum import signal_processing as circuits
from tests.support import follows, keys

TABLE = Oracle([0.2, 0.5, 0.3], [0.1, 0.9, 0.4])


@pytest.mark.parametrize(("error", "degrees"), [(1e-3, [17, 115, 1031]), (1e-6, [22, 125, 1054])])
def test_the_degrees_of_a_phase(error, degrees):
    assert [polynomials.phase_degree(strength, error) for strength in (10, 100, 1000)] == degrees


@pytest.mark.parametrize("strength", [0.4, 4000, 5000.5, 1e5, 1e7])
def test_long_series_agree_with_scipys_bessel_functions(strength):
    orders = np.arange(int(strength) + 1, int(strength) + 9000)
    rests = np.cumsum(2 * np.abs(special.jv(orders, strength))[::-1])
    assert polynomials.phase_degree(strength, 5e-4) == int(strength) + (rests > 5e-4).sum()


@pytest.mark.parametrize("error", [1e-6, 1e-8, 1e-11])
def test_the_degree_of_a_weight_is_enough_and_little_more(error, float64):
    for scale in (0.3, 1, 3, 10, 30, 300):
        degree = int(polynomials.weight_degree(jnp.asarray(scale), error))
        sizes = np.abs(polynomials.weight_series(scale, 0, 2 * degree + 9))
        least = (np.cumsum(np.where(sizes > 1e-15, sizes, 0)[::-1]) > error).sum() - 1
        assert least <= degree <= 1.04 * least + 7
    assert 0.98 < polynomials.weight(jnp.linspace(-9, 9, 999)).max() < 0.999


@pytest.mark.parametrize("degree", [1, 2, 7, 12])
def test_a_circuit_gives_any_polynomial_of_the_mean(degree):
    series = np.random.default_rng(degree).normal(size=(2, degree + 1))
    series *= 0.45 / np.abs(series).sum(axis=1, keepdims=True)
    real, imaginary = np.polynomial.chebyshev.chebval(1 - 2 * float(TABLE.mean), series.T)
    chances = 0.5 + np.polynomial.chebyshev.chebval(np.cos(circuits.circle_for(13)), series[0])
    rotations = jax.jit(circuits.with_chance, static_argnums=2)(chances, degree, 13)
    run = jax.jit(circuits.applied)(TABLE, rotations, degree)
    assert run.chance == pytest.approx(0.5 + real, abs=1e-4) and run.queries == degree
    rotations = jax.jit(circuits.with_amplitude)(jnp.asarray(series[0] + 1j * series[1]))
    state, _ = jax.jit(circuits.applied)(TABLE, rotations, 2 * degree)
    assert state[0, 0, 0] == pytest.approx(real + 1j * imaginary, abs=1e-4)


def distance(law, other):
    return np.abs(np.asarray(law) - np.asarray(other)).sum() / 2


def test_the_phase_oracle_on_a_statevector_is_as_drawn_and_charged(float64):
    oracle, size, estimator = Oracle([0.3, 0.7], [[0, 1, 0.2], [0.4, 0, 0.9]]), 8, Multivariate()
    plan = estimator.plan(3, jnp.int32(5000), jnp.asarray(0.5))._replace(size=jnp.int32(size))
    charged = estimator.queries(3, plan) // plan.repeats
    law, queries = phase_oracle.circuit_law(oracle, size)
    ideal = fejer.grid_law(oracle.mean, size)
    assert queries == charged and distance(law, ideal) < phase_oracle.SPOILT
    poorer, fewer = phase_oracle.circuit_law(oracle, size, int(charged) // 2 - 6)
    assert fewer == charged - 12 and distance(poorer, ideal) > 5 * phase_oracle.SPOILT

    read = jax.vmap(lambda key: estimator.readout(oracle.mean[1], plan.size, key)[0])
    counts = np.bincount(jax.jit(read)(keys(10**6)), minlength=size)
    drawn = (1 - phase_oracle.SPOILT) * ideal.sum(axis=(0, 2)) + phase_oracle.SPOILT / size
    assert follows(counts, drawn) and not follows(counts, ideal.sum(axis=(0, 2)))
    assert distance(law.sum(axis=(0, 2)), drawn) < phase_oracle.SPOILT


@pytest.mark.parametrize(("coordinates", "size"), [(100, 2), (1000, 2**20)])
def test_cutting_the_range_moves_the_state_by_less_than_is_allowed(coordinates, size):
    """At worst every outcome is 1. The sum of uniform draws is tilted to reach its tail."""
    end, generator = phase_oracle.encoded_range(coordinates, size), np.random.default_rng(0)
    tilt = 12 * end / coordinates
    points = np.log1p(generator.random((4000, coordinates)) * np.expm1(tilt)) / tilt - 0.5
    sums = points.sum(axis=1)
    weights = np.exp(coordinates * np.log(2 * np.sinh(tilt / 2) / tilt) - tilt * sums)
    moved = np.pi * size * np.sqrt(2 * np.mean(weights * np.maximum(sums - end, 0) ** 2))
    assert end < coordinates / 2 and 1e-6 < moved < 1e-3


def test_the_formula_is_a_lower_bound():
    sizes = [(count, 2**power) for count in (1, 3, 30, 200) for power in (0, 3, 10, 25)]
    assert all(phase_oracle.queries(*own) > 0.78 * phase_oracle.by_formula(*own) for own in sizes)
