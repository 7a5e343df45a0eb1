"""What `qbwk crossover` shows."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from rich.console import RenderableType

from qbwk_jax.numerics.tails import Tail
from qbwk_jax.quantum.faults import qpu_record
from qbwk_jax.reports.text import REGRET_TITLES, literal, regret_cells, table, with_error
from qbwk_jax.studies.crossover import Crossing, Crossover
from qbwk_jax.studies.statistics import Mean, regret_record


def crossover_record(result: Crossover) -> dict[str, Any]:
    means = {name: Mean.of(regrets, axis=1) for name, regrets in result.regrets.items()}
    tails = {name: [Tail.of(row).record() for row in rows] for name, rows in result.regrets.items()}
    return {
        "horizons": result.horizons,
        "seeds": result.seeds,
        "batch": result.batch,
        "qpu": result.qpu and qpu_record(result.qpu),
        "regret": {name: mean.value.tolist() for name, mean in means.items()},
        "regret_se": {name: mean.se.tolist() for name, mean in means.items()},
        **{
            key: {name: [tail[key] for tail in by_horizon] for name, by_horizon in tails.items()}
            for key in ("regret_median", "regret_worst", "heavy_tail")
        },
        "best_classical": result.best_classical,
        "crossings": [
            dataclasses.asdict(c) | {"verdict": verdict(c, result.horizons)}
            for c in result.crossings
        ],
        "hardware": list(hardware_needs(result)),
    }


def verdict(crossing: Crossing, horizons: list[int]) -> str:
    if crossing.horizon is None or crossing.low is None:
        return f"not up to T = {horizons[-1]:,}"
    if crossing.high == horizons[0]:
        return f"T = {horizons[0]:,} or less"
    low, middle, high = (
        f"{float(f'{x:.2g}'):,.0f}" if x else "beyond"
        for x in (crossing.low, crossing.horizon, crossing.high)
    )
    return f"T ≈ {middle} ({low} to {high})"


def hardware_needs(result: Crossover) -> Iterator[str]:
    """For each win on ideal hardware, the worst hardware before the first that loses it."""
    for ideal in result.crossings:
        if ideal.horizon is None or ideal.noise is not None or ideal.max_run is not None:
            continue
        same = [c for c in result.crossings if (c.policy, c.rival) == (ideal.policy, ideal.rival)]
        for field, wording, sign in (
            ("noise", f"{'an assumed' if result.qpu else 'a'} noise rate of {{:g}} per query", 1),
            ("max_run", "circuits capped at {:,} queries", -1),
        ):
            tried = sorted(
                (sign * getattr(c, field), c.horizon is not None)
                for c in same
                if getattr(c, field) is not None
            )
            lost = next((index for index, (_, wins) in enumerate(tried) if not wins), len(tried))
            parts = [f"still wins with {wording.format(sign * tried[lost - 1][0])}"] if lost else []
            parts += (
                [f"has no clear win with {wording.format(sign * tried[lost][0])}"]
                if lost < len(tried)
                else []
            )
            if parts:
                yield (
                    f"Against {ideal.rival} at T = {result.horizons[-1]:,}, {ideal.policy} "
                    f"{', but '.join(parts)}."
                )


def crossover_tables(result: Crossover, unit: str) -> Iterator[RenderableType]:
    longest = result.horizons[-1]
    yield literal(
        f"{result.seeds:,} seeds, T from {result.horizons[0]:,} to {longest:,}. The best "
        f"classical policy there is {result.best_classical[-1]}.",
        "bold",
    )
    usual = "ideal hardware" if result.qpu is None else "the given QPU"
    if result.batch is not None:
        yield literal(f"Every run is in blocks, with batch = {result.batch:g}.")
    yield table(
        ("policy", *REGRET_TITLES),
        ((name, *regret_cells(regret_record(rows[-1]))) for name, rows in result.regrets.items()),
        f"At T = {longest:,}, on {usual}",
    )
    levels = dict.fromkeys((c.noise, c.max_run) for c in result.crossings)
    for noise, cap in levels:
        title = (
            f"{'Assumed noise' if result.qpu else 'Noise'} rate {noise:g}"
            if noise is not None
            else f"Circuits capped at {cap:,}"
            if cap is not None
            else usual[0].upper() + usual[1:]
        )
        rows = (
            (c.policy, c.rival, verdict(c, result.horizons), with_error(c.saving, c.saving_se))
            for c in result.crossings
            if (c.noise, c.max_run) == (noise, cap)
        )
        yield table(
            (
                "policy",
                "against",
                "wins from (last clear loss to first clear win)",
                f"{unit} gained at T",
            ),
            rows,
            title,
            names=3,
        )
    yield from map(literal, hardware_needs(result))
    yield literal("The quantum policies are simulated.", "dim")
