"""What `qbwk report` shows and exports."""

import collections
import csv
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import xarray as xr
from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.base.errors import unknown_name
from qbwk_jax.problems.kinds import SOFT
from qbwk_jax.reports.text import (
    DIFFERENCE_TITLES,
    HEAVY_TAIL,
    PAIRED,
    REGRET_TITLES,
    difference_cells,
    literal,
    regret_cells,
    table,
    violation_table,
)
from qbwk_jax.store.layout import CELL, VARIABLES
from qbwk_jax.store.results import Verdict
from qbwk_jax.studies.statistics import differences, regret_record, violation_record, violations

_SCALARS = [name for name, extra in VARIABLES.items() if not extra]


def _cells(results: xr.Dataset) -> Iterator[tuple[dict[str, Any], xr.Dataset]]:
    for labels in itertools.product(*(results[name].values.tolist() for name in CELL)):
        place = dict(zip(CELL, labels, strict=True))
        cell = results.sel(place)
        yield place, cell.isel(seed=slice(int(cell["finished_seeds"])))


def violation_of(cell: xr.Dataset) -> dict[str, Any]:
    if "violation" not in cell:
        return {}
    names, kinds = (cell[f"{part}_name"].values.tolist() for part in ("resource", "limit"))
    return violation_record(names, kinds, cell["violation"].dropna("seed", how="all").values)


def cell_rows(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """With a column for each limit that any cell can miss."""
    blank = dict.fromkeys((name for own in cells for name in violations(own)), math.nan)
    plain = ({key: x for key, x in own.items() if key != "violation"} for own in cells)
    return [row | blank | violations(own) for row, own in zip(plain, cells, strict=True)]


def store_record(results: xr.Dataset, baseline: str | None = None) -> dict[str, Any]:
    """Each finished cell's means, and the differences of policies on the same seeds."""
    policies = results["policy"].values.tolist()
    if baseline is not None and baseline not in policies:
        raise unknown_name("policy", baseline, policies)
    cells, unfinished = [], []
    regrets: dict[tuple[str, int], dict[str, Any]] = collections.defaultdict(dict)
    for place, cell in _cells(results):
        if not cell["complete"]:
            unfinished.append(place)
        if not cell.sizes["seed"]:
            continue
        regrets[place["instance"], place["horizon"]][place["policy"]] = cell["regret"].values
        means = {name: float(cell[name].values.mean()) for name in _SCALARS}
        opt = float(cell["opt_per_round"]) * place["horizon"]
        summary = regret_record(cell["regret"].values)
        # The tail comes last, since programs may read an exported file's columns by their place.
        first_figures = {key: summary[key] for key in ("regret", "regret_se")}
        cells.append(
            place
            | {"seeds": cell.sizes["seed"], "opt": opt}
            | first_figures
            | means
            | summary
            | violation_of(cell)
        )
    places = itertools.product(*(results[name].values.tolist() for name in ("instance", "horizon")))
    paired = [
        {"instance": instance, "horizon": horizon} | pair
        for instance, horizon in places
        for pair in differences(regrets[instance, horizon], baseline)
    ]
    return {
        "seeds": results.sizes["seed"],
        "cells": cells,
        "differences": paired,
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
    yield from violation_table(record["cells"], "instance", "policy", "horizon")
    if any(cell["heavy_tail"] for cell in record["cells"]):
        yield literal(HEAVY_TAIL)
    if with_differences and record["differences"]:
        pairs = (
            (d["instance"], d["policy"], d["minus"], f"{d['horizon']:,}", *difference_cells(d))
            for d in record["differences"]
        )
        yield table(("instance", "policy", "minus", "T", *DIFFERENCE_TITLES), pairs, PAIRED, 3)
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
    soft = results["limit_name"].isin(SOFT).values if "violation" in results else False
    limits = dict.fromkeys(results["resource_name"].values[soft].ravel())
    for place, cell in _cells(results):
        columns = {name: cell[name].values.tolist() for name in _SCALARS}
        for name in limits:
            own = cell["violation"].where(cell["resource_name"] == name)
            columns[f"violation of {name}"] = own.sum("resource", min_count=1).values.tolist()
        for seed, values in enumerate(zip(*columns.values(), strict=True)):
            yield place | {"seed": seed} | dict(zip(columns, values, strict=True))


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
