import numpy as np
import pytest

import qbwk_jax as qb
from qbwk_jax.reports.crossings import hardware_needs, verdict
from qbwk_jax.studies.bracketing import bracket
from qbwk_jax.studies.crossover import Crossing, Crossover
from tests.support import standard_error

HORIZONS = [100, 1000, 10_000, 100_000]


def noisy(mean, seed=0):
    def savings(horizon, factor):
        return np.random.default_rng([seed, horizon]).normal(mean(horizon), 30, 128 * factor)

    return savings


def test_the_bracket_covers_a_crossing_that_interpolation_would_miss():
    found = [bracket(HORIZONS, noisy(lambda t: (t - 4000) / 100, seed)) for seed in range(200)]
    assert np.mean([each.low < 4000 < each.high for each in found]) > 0.97
    assert np.mean([each.high / each.low < 1.5 for each in found]) > 0.9
    assert np.median([each.horizon for each in found]) == pytest.approx(4000, rel=0.02)


@pytest.mark.parametrize(
    ("mean", "words"),
    [
        (lambda t: 90, "T = 100 or less"),
        (lambda t: 90 if t < 500 or t > 33_000 else -90, "T ≈ 3"),
    ],
)
def test_verdicts(mean, words):
    low, horizon, high, _ = bracket(HORIZONS, noisy(mean))
    crossing = Crossing("q-ucb", "ucb", None, None, horizon, low, high, 90, 1)
    assert verdict(crossing, HORIZONS).startswith(words)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["close-rewards", "rare-rewards"])
def test_direct_runs_just_outside_the_interval_agree(name):
    problem = qb.load(name)
    found = qb.crossover(problem, 100_000, policies=["q-primal-dual"]).crossings[0]
    assert found.high < 2 * found.low
    for horizon, sign in ((0.97 * found.low, -1), (1.03 * found.high, 1)):
        classical, quantum = (
            qb.sweep(problem, qb.policy(policy), round(horizon), 4096, seed=1, chunk_size=64).regret
            for policy in ("primal-dual", "q-primal-dual")
        )
        print(
            name, found, horizon, (classical - quantum).mean(), standard_error(classical - quantum)
        )
        assert sign * (classical - quantum).mean() > 0


def test_hardware_needs_stop_at_the_first_loss():
    tried = [
        Crossing("q-ucb", "ucb", noise, None, won, won, won, 1, 1)
        for noise, won in ((None, 100), (1e-2, 100), (1e-4, 100), (1e-3, None))
    ]
    (sentence,) = hardware_needs(Crossover(HORIZONS, 2, {}, [], tried))
    assert (
        "still wins with a noise rate of 0.0001 per query, but has no clear win with a noise "
        "rate of 0.001" in sentence
    )
