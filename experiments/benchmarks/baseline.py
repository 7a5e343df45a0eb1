"""Two classical policies as compiled loops over one seed: what a careful user would write.

Both use Hoeffding bounds on coins. They keep no ledger and no curves, and need Numba.
"""

import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

kernel = numba.njit(fastmath=True, error_model="numpy", inline="always")


@kernel
def uniform(stream: np.ndarray) -> float:
    """A 64-bit linear congruential generator, with Knuth's constants."""
    stream[0] = stream[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(stream[0] >> np.uint64(11)) * 2.0**-53


def simulator(means: np.ndarray, rate: np.ndarray, resolving: bool) -> Callable[..., Any]:
    """`means` is indexed by arm, and then by reward and resources. Sizes become constants."""
    (arms, rows), least = means.shape, float(rate.min(initial=1.0))

    @kernel
    def solved_arm(hope: Any, pace: Any, table: Any, owner: Any, labels: Any, coin: float) -> int:
        """A condensed simplex tableau, stored by column. Its last row holds the gains."""
        for arm in range(arms):
            labels[arm], table[arm, 0], table[arm, rows] = arm, 1.0, hope[arm, 0]
            for row in range(1, rows):
                table[arm, row] = hope[arm, row]
        for row in range(rows):
            owner[row], table[arms, row] = -1, pace[row]
        for _ in range(10 * rows):
            entering, gain = -1, 1e-9
            for column in range(arms):
                if table[column, rows] > gain:
                    entering, gain = column, table[column, rows]
            if entering < 0:
                break
            leaving, tightest = 0, -1.0
            for row in range(rows):
                tightness = table[entering, row] / (table[arms, row] + 1e-12)
                if tightness > tightest:
                    leaving, tightest = row, tightness
            inverse = 1 / table[entering, leaving]
            for column in range(arms + 1):
                if column != entering:
                    amount = table[column, leaving] * inverse
                    for row in range(rows + 1):
                        table[column, row] -= amount * table[entering, row]
                    table[column, leaving] = amount
            for row in range(rows + 1):
                table[entering, row] *= -inverse
            table[entering, leaving] = inverse
            owner[leaving], labels[entering] = labels[entering], owner[leaving]
        chosen, mass = 0, 0.0
        for row in range(rows):
            mass += table[arms, row] if owner[row] >= 0 else 0.0
        mass *= coin
        for row in range(rows):
            if owner[row] >= 0 and mass >= 0:
                chosen, mass = owner[row], mass - table[arms, row]
        return chosen

    @kernel
    def priced_arm(hope: Any, prices: Any) -> int:
        chosen, reward, bill = 0, -1.0, 1.0
        for arm in range(arms):
            own = prices[0]
            for row in range(1, rows):
                own += prices[row] * hope[arm, row]
            if hope[arm, 0] * bill > reward * own:
                chosen, reward, bill = arm, hope[arm, 0], own
        return chosen

    @numba.njit(fastmath=True, error_model="numpy", _nrt=False)
    def play(horizon: int, stream: Any, floats: Any, table: Any, counts: Any) -> tuple[float, int]:
        hope, heads, left, pace, prices = floats
        pulls, owner, labels = counts
        confidence, earned = np.log(horizon), 0.0
        epsilon = np.sqrt(np.log(rows) / (least * horizon))
        for clock in range(horizon):
            if resolving:
                for row in range(1, rows):
                    pace[row] = left[row] / (horizon - clock)
                arm = solved_arm(hope, pace, table, owner, labels, uniform(stream))
            else:
                arm = priced_arm(hope, prices)
            pulls[arm] += 1
            weight = 1 / pulls[arm]
            margin = np.sqrt(confidence * weight)
            for row in range(rows):
                came = 1.0 if uniform(stream) < means[arm, row] else 0.0
                heads[arm, row] += came
                if row == 0:
                    hope[arm, 0] = min(heads[arm, 0] * weight + margin, 1.0)
                else:
                    hope[arm, row], left[row] = (
                        max(heads[arm, row] * weight - margin, 0.0),
                        left[row] - came,
                    )
                    if left[row] < 0:
                        return earned, clock + 1
                    if not resolving:  # Time's price stays fixed: only ratios matter.
                        change = epsilon * least * (hope[arm, row] / rate[row - 1] - 1)
                        prices[row] = max(prices[row] * (1 + change), 1e-100)
            earned += means[arm, 0]
        return earned, horizon

    def run(horizon: int, seed: int) -> tuple[float, int]:
        hope, left = np.zeros((arms, rows)), np.append(0.0, rate * horizon)
        hope[:, 0] = 1
        floats = hope, np.zeros((arms, rows)), left, np.ones(rows), 1 / np.append(1.0, rate)
        counts = np.zeros(arms, int), np.zeros(rows, int), np.zeros(arms, int)
        stream = np.random.SeedSequence(seed).generate_state(1, np.uint64)
        return play(horizon, stream, floats, np.zeros((arms + 1, rows + 1)), counts)

    return run


def measure(
    means: np.ndarray, rate: np.ndarray, resolving: bool, horizon: int
) -> tuple[float, float]:
    """The nanoseconds of a round, and the mean reward of a run."""
    run = simulator(np.ascontiguousarray(means, float), np.array(rate, float), resolving)
    run(10, 0)
    began = time.perf_counter()
    earned, rounds = np.array([run(horizon, seed) for seed in range(32)]).T
    return 1e9 * (time.perf_counter() - began) / rounds.sum(), earned.mean()
