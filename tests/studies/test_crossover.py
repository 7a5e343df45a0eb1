import numpy as np
import pytest

from qbwk_jax.reports.crossings import hardware_needs, verdict
from qbwk_jax.studies.crossover import Crossing, Crossover, crossing

HORIZONS = [100, 1000, 10_000, 100_000]


def savings(means, seed=0):
    return np.array(means)[:, None] + np.random.default_rng(seed).normal(0, 10, (4, 100))


def test_the_interval_covers_a_known_crossing():
    found = np.array(
        [crossing(HORIZONS, savings([-30, -10, 10, 30], seed))[:3] for seed in range(40)]
    )
    assert found[:, 0].mean() == pytest.approx(10**3.5, rel=0.06)
    assert 27 <= ((found[:, 1] < 10**3.5) & (found[:, 2] > 10**3.5)).sum() <= 40


@pytest.mark.parametrize(
    ("means", "words"),
    [
        ([9, 9, 9, -9], "not up to T = 100,000"),
        ([9, 9, 9, 9], "T = 100 or less"),
        ([9, -9, -90, 90], "T ≈ 3"),
    ],
)
def test_verdicts(means, words):
    assert verdict(
        Crossing("q-ucb", "ucb", None, None, *crossing(HORIZONS, savings(means))), HORIZONS
    ).startswith(words)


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
