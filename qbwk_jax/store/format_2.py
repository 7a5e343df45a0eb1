"""Format 2: a checked record of the grid, checked pieces, and a description for plain xarray."""

import json
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from qbwk_jax.files.grids import Grid
from qbwk_jax.store import description, durable, layout
from qbwk_jax.store.layout import Cell, Damage, Survey
from qbwk_jax.store.legacy.corrections import CORRECTIONS
from qbwk_jax.store.pieces import Pieces, piece_length
from qbwk_jax.sweeps.versions import versions

RECORD = "record"


class Format2:
    """Reads only the record and the pieces. The description follows from them and the grid."""

    def __init__(self, folder: Path, record: durable.Checksummed) -> None:
        self.folder, self.record, self.faults = folder, record.value, record.faults
        self.attributes: dict[str, Any] = self.record["attributes"]
        self.length: int = self.record["piece"]
        self.pieces = Pieces(folder, description.sizes(self.labels()), self.length)
        self.files: dict[str, bytes] = {}

    @staticmethod
    def create(folder: Path, grid: Grid, attributes: Mapping[str, Any]) -> "Format2":
        """The record is written last; without it, a rerun starts this over."""
        problems = grid.instances.values()
        widest = max(len(p.arms) + len(p.resources) for p in problems)
        widest *= max(len(p.contexts) or 1 for p in problems)
        record = {
            "attributes": {
                "qbwk_format_version": 2,
                "grid": json.dumps(layout.identity(grid)),
                "rounded_grid": json.dumps(layout.identity(grid, rounded=True)),
                "float": versions()["float"],
                "corrections": len(CORRECTIONS),
                "seeds": grid.seeds,
                "seed_counts": [grid.seeds],
                **attributes,
            },
            "optima": description.optima(grid),
            "piece": piece_length(grid.seeds, widest),
        }
        store = Format2(folder, durable.Checksummed(record, {}))
        store.drop([])
        store.describe(grid, {})
        return store

    def labels(self) -> description.Labels:
        return description.labels(self.attributes, self.record["optima"])

    def problem(self, index: int) -> dict[str, np.ndarray]:
        group = zarr.open_group(self.folder, path=f"problems/{index}", mode="r", zarr_format=2)
        return {name: np.asarray(array[...]) for name, array in group.arrays()}

    def own_damage(self) -> list[Damage]:
        damage = [Damage(*fault) for fault in self.faults.items()] + self.pieces.ledger_damage
        for file, checksum in self.record["files"].items():
            content = durable.read(self.folder / file)
            if content is None or zlib.crc32(content) != checksum:
                damage.append(Damage(file, durable.fault(content)))
        return damage

    def survey(self, cell: Cell) -> Survey:
        return self.pieces.survey(cell)

    def read(self, name: str, cell: Cell, pieces: range) -> np.ndarray:
        parts = [self.pieces.read(name, cell, piece) for piece in pieces]
        for part in parts:
            if isinstance(part, Damage):
                raise OSError(f"{self.folder / part.file} is {part.fault} since it was opened")
        return np.concatenate(parts)  # type: ignore[arg-type]

    def add(self, cell: Cell, start: int, columns: dict[str, np.ndarray]) -> list[Damage]:
        return self.pieces.add(cell, start, columns)

    def drop(self, losses: Sequence[tuple[Cell, tuple[int, int] | None]]) -> None:
        self.pieces.drop(piece for loss in losses for piece in self.pieces.spanning(*loss))

    def describe(self, grid: Grid, changes: Mapping[str, Any], optima: bool = False) -> None:
        if optima or changes.get("seeds", self.attributes["seeds"]) != self.attributes["seeds"]:
            self.files = {}
        self.attributes |= changes
        if optima:
            self.record["optima"] = description.optima(grid)
        small = self.labels()
        self.pieces.sizes = description.sizes(small)
        self.files = self.files or description.files(small, grid, self.length)
        files = description.with_attributes(self.files, self.attributes)
        stale = {name: x for name, x in files.items() if durable.read(self.folder / name) != x}
        durable.write(self.folder, stale)
        self.record["files"] = {name: zlib.crc32(content) for name, content in files.items()}
        durable.write(self.folder, durable.checksummed(RECORD, self.record))
        self.faults = {}
