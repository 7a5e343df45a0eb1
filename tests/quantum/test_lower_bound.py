from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, optimize

import qbwk_jax as qb

least_queries = qb.quantum.least_queries


@pytest.mark.parametrize(
    ("low", "high", "degrees"),
    [(0.4, 0.5, [15, 21, 29, 35, 43, 50]), (0.05, 0.1, [17, 25, 33, 41, 48, 57])],
)
def test_the_reference_degrees(low, high, degrees):
    found = [least_queries(low, high, 10.0**-power) for power in range(2, 8)]
    assert np.abs(np.subtract(found, degrees)).max() <= 1


def by_highs(low, high, failure, degree):
    means = np.append(np.sin(np.linspace(0, np.pi / 2, 3000)) ** 2, [high, low])
    *basis, at_low = np.polynomial.chebyshev.chebvander(2 * means - 1, degree)
    band = optimize.LinearConstraint(basis, 0, np.where(means[:-1] >= high, failure, 1))
    return -optimize.milp(-at_low, constraints=band, bounds=optimize.Bounds()).fun


@pytest.mark.parametrize("seed", range(12))
def test_random_means_against_highs_and_the_certificate_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    angle = rng.uniform(0, 1.2) * (seed > 0)
    low, high = np.sin([angle, angle + rng.uniform(0.08, 0.35)]) ** 2
    failure = 10 ** rng.uniform(-4, -0.5)
    least = least_queries(low, high, failure)
    assert least.bound == pytest.approx(by_highs(low, high, failure, least - 1), abs=2e-3)
    assert by_highs(low, high, failure, least) > 0.498

    means = list(map(Fraction, least.means))
    weights = [np.prod([(Fraction(low) - y) / (x - y) for y in means if y != x]) for x in means]
    assert len(set(means)) == least and min(means) >= 0 and max(means) <= 1
    assert least.weights == pytest.approx(np.array(weights, float), rel=1e-9)
    ceilings = [Fraction(failure) if x >= high else 1 for x in means]
    assert sum(max(w, 0) * most for w, most in zip(weights, ceilings, strict=True)) < 0.5


@pytest.mark.parametrize(("low", "high"), [(0.45, 0.5), (0.01, 0.05), (0.9, 0.95)])
def test_the_degrees_grow_at_the_rate_of_the_floor(low, high):
    exponent = integrate.quad(
        lambda x: (x * (1 - x)) ** -0.5, low, high, weight="alg", wvar=(0.5, -0.5)
    )[0]
    more = least_queries(low, high, 1e-10) - least_queries(low, high, 1e-4)
    # Degrees are whole, and the rate leaves out a term in ln N.
    assert abs(more - np.log(1e6) / exponent) < 1 + 0.04 * more
    floor = qb.analyze(qb.Problem.bernoulli([low, high])).quantum_floor
    assert floor == pytest.approx((high - low) / exponent, rel=1e-4)


@pytest.mark.parametrize(("low", "high", "failure"), [(0.9857, 0.99984, 3e-9), (0, 1 - 1e-6, 0.4)])
def test_means_at_the_ends(low, high, failure):
    assert 0 < least_queries(low, high, failure).bound < 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-0.1, 0.5, 0.01), "low"),
        ((0.5, 0.5, 0.01), "above low"),
        ((0.5, 1.0, 0.01), "below 1"),
        ((0.4, 0.5, 0.0), "failure"),
        ((0.4, 0.5, np.nan), "failure"),
        ((0.4999, 0.5, 1e-6), "about 41,"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(qb.InputError, match=cause):
        least_queries(*arguments)
