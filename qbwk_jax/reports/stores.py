"""What `qbwk report` shows and exports."""

import csv
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from rich.console import RenderableType

from qbwk_jax.base.errors import unknown_name
from qbwk_jax.reports.text import (
    HEAVY_TAIL,
    REGRET_TITLES,
    literal,
    number,
    regret_cells,
    table,
    with_error,
)
from qbwk_jax.store.layout import CELL, VARIABLES
from qbwk_jax.store.results import Verdict
from qbwk_jax.studies.statistics import Mean, regret_record

_SCALARS = [name for name, extra in VARIABLES.items() if not extra]


def _cells(results: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    for labels in itertools.product(*(results[name].values.tolist() for name in CELL)):
        place = dict(zip(CELL, labels, strict=True))
        cell = results.sel(place)
        yield place, cell.isel(seed=slice(int(cell["finished_seeds"])))


def store_record(results: xr.Dataset, baseline: str | None = None) -> dict[str, Any]:
    """Each finished cell's means, and the differences of policies on the same seeds."""
    policies = results["policy"].values.tolist()
    if baseline is not None and baseline not in policies:
        raise unknown_name("policy", baseline, policies)
    cells, unfinished, regrets = [], [], {}
    for place, cell in _cells(results):
        if not cell["complete"]:
            unfinished.append(place)
        if not cell.sizes["seed"]:
            continue
        regrets[tuple(place.values())] = cell["regret"].values
        means = {name: float(cell[name].values.mean()) for name in _SCALARS}
        opt = float(cell["opt_per_round"]) * place["horizon"]
        summary = regret_record(cell["regret"].values)
        # The tail comes last, since programs may read an exported file's columns by their place.
        first_figures = {key: summary[key] for key in ("regret", "regret_se")}
        cells.append(
            place | {"seeds": cell.sizes["seed"], "opt": opt} | first_figures | means | summary
        )
    pairs = (
        list(itertools.combinations(policies, 2))
        if baseline is None
        else [(p, baseline) for p in policies if p != baseline]
    )
    differences = []
    for instance, horizon, pair in itertools.product(
        results["instance"].values.tolist(), results["horizon"].values.tolist(), pairs
    ):
        first, second = (regrets.get((instance, policy, horizon)) for policy in pair)
        if first is not None and second is not None:
            value, se = map(float, Mean.of(first[: second.size] - second[: first.size]))
            differences.append(
                {
                    "instance": instance,
                    "horizon": horizon,
                    "policy": pair[0],
                    "minus": pair[1],
                    "difference": value,
                    "difference_se": se,
                }
            )
    return {
        "seeds": results.sizes["seed"],
        "cells": cells,
        "differences": differences,
        "unfinished": unfinished,
    }


def store_tables(record: dict[str, Any], with_differences: bool = True) -> Iterator[RenderableType]:
    rows = (
        (
            c["instance"],
            c["policy"],
            f"{c['horizon']:,}",
            *regret_cells(c),
            number(c["opt"], 6),
            f"{c['seeds']:,}",
        )
        for c in record["cells"]
    )
    yield table(
        ("instance", "policy", "T", *REGRET_TITLES, "OPT", "seeds"),
        rows,
        "Means ± one standard error",
        names=2,
    )
    if any(cell["heavy_tail"] for cell in record["cells"]):
        yield literal(HEAVY_TAIL)
    if with_differences and record["differences"]:
        differences = (
            (
                d["instance"],
                d["policy"],
                d["minus"],
                f"{d['horizon']:,}",
                with_error(d["difference"], d["difference_se"]),
            )
            for d in record["differences"]
        )
        yield table(
            ("instance", "policy", "minus", "T", "regret"),
            differences,
            "Paired differences, on the same seeds",
            names=3,
        )
    if record["unfinished"]:
        rows_left = (
            (c["instance"], c["policy"], f"{c['horizon']:,}") for c in record["unfinished"]
        )
        yield table(
            ("instance", "policy", "T"), rows_left, f"Short of {record['seeds']:,} seeds", names=2
        )
        yield literal("Run the same sweep command again to finish them.")


def verdict_lines(verdict: Verdict, folder: Path) -> Iterator[RenderableType]:
    yield from map(literal, verdict.damage)
    if not verdict.restorable:
        return
    runs = f"{verdict.sound_runs:,} of {verdict.wanted_runs:,} runs are finished and whole."
    yield literal(f"{folder} is {'damaged' if verdict.damage else 'sound'}: {runs}")
    if verdict.damage:
        yield literal("Run the same sweep command again to restore it.")
    if verdict.format == 1:
        yield literal("It has format 1, which has no checksums, so a flipped bit can pass unseen.")


def seed_rows(results: xr.Dataset) -> Iterator[dict[str, Any]]:
    for place, cell in _cells(results):
        columns = (cell[name].values.tolist() for name in _SCALARS)
        for seed, values in enumerate(zip(*columns, strict=True)):
            yield place | {"seed": seed} | dict(zip(_SCALARS, values, strict=True))


def write_csv(rows: Iterable[dict[str, Any]], path: Path) -> None:
    """UTF-8 with a byte-order mark, which spreadsheets need in order to read other scripts."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.writer(file)
        for index, row in enumerate(rows):
            if index == 0:
                writer.writerow(row)
            writer.writerow(map(_field, row.values()))


def _field(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula; an apostrophe keeps it text."""
    if isinstance(value, str):
        return (
            f"'{value}"
            if value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
            else value
        )
    return "" if math.isnan(value) else value
