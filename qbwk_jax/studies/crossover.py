"""The horizon from which a quantum policy wins, and the hardware that it needs."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, whole_number
from qbwk_jax.policies import names
from qbwk_jax.problems.problem import Problem
from qbwk_jax.studies.comparison import Stages, compare
from qbwk_jax.studies.statistics import Mean

QUANTUM = ("q-primal-dual", "q-two-phase", "q-ucb", "q-thompson")
_RESAMPLES = 1000
_SIGNIFICANT = 2.0  # Standard errors.


@dataclasses.dataclass(frozen=True)
class Crossing:
    """From which horizon `policy` stays below `rival`, with a 90% bootstrap interval.

    `horizon` is None unless it wins at the longest horizon by two standard errors. If it wins at
    every horizon tried, it is the shortest. `high` is None if over 5% of resamples never cross.
    """

    policy: str
    rival: str  # The twin's name, or "best classical".
    noise: float | None
    max_run: int | None
    horizon: float | None
    low: float | None
    high: float | None
    saving: float  # The regret saved at the longest horizon.
    saving_se: float


@dataclasses.dataclass(frozen=True)
class Crossover:
    horizons: list[int]
    seeds: int
    regrets: dict[str, np.ndarray]  # On ideal hardware, by horizon and seed.
    best_classical: list[str]  # At each horizon.
    crossings: list[Crossing]


def crossover(
    problem: Problem,
    horizon: int = 100_000,
    seeds: int = 128,
    *,
    policies: Sequence[str] = QUANTUM,
    noise: Sequence[float] = (),
    max_run: Sequence[int] = (),
    seed: int = 0,
    charge: str = "sample",
    progress: Stages | None = None,
    **options: Any,
) -> Crossover:
    """Run quantum policies, their twins and `thompson` up to `horizon`, in half decades.

    Each rate in `noise` and each cap in `max_run` is tried by itself, on the policies that beat a
    rival on ideal hardware. `options` go to `qb.policy`.
    """
    horizon, seeds = (
        whole_number("horizon", horizon, 1, limits.HORIZON),
        whole_number("seeds", seeds, 2, limits.SEEDS),
    )
    for name in policies:
        names.setting_names(name)
        if not names.is_quantum(name):
            raise InputError(
                "crossover takes quantum policies, and runs their twins itself. Choose among "
                f"{', '.join(QUANTUM)}."
            )
    hardware: list[dict[str, Any]] = [{"noise": rate} for rate in noise] + [
        {"max_run": cap} for cap in max_run
    ]
    for limit in hardware:
        names.policy("q-ucb", **limit)  # A bad value is better found before the long part.
    steps = max(math.floor(2 * math.log10(horizon / 100) + 1e-9), 0)
    horizons = [round(horizon / 10 ** (step / 2)) for step in range(steps, -1, -1)]

    def run(chosen: Sequence[str], limit: dict[str, Any]) -> dict[str, np.ndarray]:
        built = {name: names.policy(name, **limit, **options) for name in chosen}
        rows, stage = (
            [],
            ", ".join(f"{key} {value:g}" for key, value in limit.items()) or "ideal hardware",
        )
        for index, rounds in enumerate(horizons):

            def report(name: str, done: int, total: int, index: int = index) -> None:
                if progress is not None and name in built:
                    share = (list(built).index(name) + done / total) / len(built)
                    progress(
                        stage, round(sum(horizons[:index]) + share * horizons[index]), sum(horizons)
                    )
                elif progress is not None and index == 0:
                    progress(f"compiling for {stage}", done, total)

            rows.append(
                compare(
                    problem,
                    built,
                    rounds,
                    seeds,
                    seed=seed,
                    charge=charge,
                    curves=False,
                    progress=report,
                ).runs
            )
        return {name: np.stack([row[name].regret for row in rows]).astype(float) for name in chosen}

    classical = list(dict.fromkeys([*map(names.twin, policies), "thompson"]))
    regrets = run([*dict.fromkeys(policies), *classical], {})
    stack = np.stack([regrets[name] for name in classical])
    best = stack.mean(axis=2).argmin(axis=0)
    envelope = stack[best, np.arange(len(horizons))]

    def crossings(found: dict[str, np.ndarray], limit: dict[str, Any]) -> list[Crossing]:
        return [
            Crossing(
                name,
                label,
                limit.get("noise"),
                limit.get("max_run"),
                *crossing(horizons, rival - found[name]),
            )
            for name in found
            if names.is_quantum(name)
            for label, rival in (
                (names.twin(name), regrets[names.twin(name)]),
                ("best classical", envelope),
            )
        ]

    results = crossings(regrets, {})
    winners = list(dict.fromkeys(result.policy for result in results if result.horizon is not None))
    for limit in hardware if winners else ():
        results += crossings(run(winners, limit), limit)
    return Crossover(horizons, seeds, regrets, [classical[index] for index in best], results)


def crossing(
    horizons: Sequence[int], savings: np.ndarray
) -> tuple[float | None, float | None, float | None, float, float]:
    """The horizon, its interval, and the last saving with its error. Seeds are in axis 1."""
    saving, se = (float(part) for part in Mean.of(savings[-1]))
    if not saving > _SIGNIFICANT * se:
        return None, None, None, saving, se
    logs, count = np.log(horizons), savings.shape[1]

    def last_change_of_sign(means: np.ndarray) -> float:
        losing = np.flatnonzero(means <= 0)
        if not losing.size or losing[-1] == len(horizons) - 1:
            return math.inf if losing.size else float(horizons[0])
        at = losing[-1]
        return math.exp(
            logs[at] + (logs[at + 1] - logs[at]) * means[at] / (means[at] - means[at + 1])
        )

    generator = np.random.default_rng(0)
    resampled = [
        last_change_of_sign(savings[:, generator.integers(count, size=count)].mean(axis=1))
        for _ in range(_RESAMPLES)
    ]
    low, high = np.quantile(resampled, [0.05, 0.95], method="nearest")
    return (
        last_change_of_sign(savings.mean(axis=1)),
        float(low),
        float(high) if math.isfinite(high) else None,
        saving,
        se,
    )
