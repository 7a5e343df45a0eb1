"""What a store of any format offers to its readers and to its writer."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from qbwk_jax.files.grids import Grid
from qbwk_jax.store.description import Labels
from qbwk_jax.store.layout import Cell, Damage, Survey

_SHOWN = 5


class Contents(Protocol):
    folder: Path
    attributes: dict[str, Any]
    length: int  # The seeds in a piece.

    def labels(self) -> Labels:
        """The coordinates, the names and the optima."""

    def problem(self, index: int) -> dict[str, np.ndarray]:
        """The arrays that define an instance."""

    def own_damage(self) -> list[Damage]:
        """Of the files that hold no result."""

    def survey(self, cell: Cell) -> Survey: ...

    def read(self, name: str, cell: Cell, pieces: range) -> np.ndarray:
        """One variable of these pieces' seeds. Raises `OSError` if that is not whole."""

    def add(self, cell: Cell, start: int, columns: dict[str, np.ndarray]) -> list[Damage]:
        """Store the seeds from `start` on. Returns any damage that it came across."""

    def drop(self, losses: Sequence[tuple[Cell, tuple[int, int] | None]]) -> None:
        """Give up the pieces with these seeds, or with None all of a cell."""

    def describe(self, grid: Grid, changes: Mapping[str, Any], optima: bool = False) -> None:
        """Change attributes, `seeds` among them, and with `optima` solve the problems again."""


def cells(contents: Contents) -> Iterator[Cell]:
    grid = json.loads(contents.attributes["grid"])
    instances, policies, horizons = (
        len(grid[key]) for key in ("instances", "policies", "horizons")
    )
    return itertools.product(range(instances), range(policies), range(horizons))


def in_words(contents: Contents, damage: Sequence[Damage]) -> list[str]:
    grid, lines = json.loads(contents.attributes["grid"]), []
    for file, fault, cell, seeds in damage:
        lost = "it holds no result"
        if cell is not None:
            which = "all seeds" if seeds is None else f"seeds {seeds[0]:,} to {seeds[1] - 1:,}"
            instance, policy = grid["instances"][cell[0]], grid["policies"][cell[1]]
            horizon = grid["horizons"][cell[2]]
            lost = f"{which} of {policy['label']} on {instance['label']} at T = {horizon:,}"
        lines.append(f"{file} is {fault} ({lost})")
    return lines


def in_short(contents: Contents, damage: Sequence[Damage]) -> str:
    more = f", and {len(damage) - _SHOWN:,} more" if len(damage) > _SHOWN else ""
    return f"In {contents.folder}, {'; '.join(in_words(contents, damage[:_SHOWN]))}{more}."
