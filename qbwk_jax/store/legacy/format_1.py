"""Format 1: a Zarr group without checksums. It is read and extended as it is, and never made."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from qbwk_jax.files.grids import Grid
from qbwk_jax.problems.analysis import FLOORS
from qbwk_jax.store import description, durable, layout
from qbwk_jax.store.layout import Cell, Damage, Survey, chunk_file

_NEVER_NAN = ("pulls", "reward", "rounds", *layout.LEDGER)


class Format1:
    """A writer changes the consolidated metadata last, so readers go by that."""

    def __init__(self, folder: Path, writing: bool) -> None:
        self.folder = folder
        self.group: Any = zarr.open_group(
            folder, mode="r+" if writing else "r", zarr_format=2, use_consolidated=not writing
        )
        self.attributes: dict[str, Any] = dict(self.group.attrs)
        self.arrays: dict[str, Any] = {
            name: self.group[name] for name in layout.VARIABLES if name in self.group
        }
        self.length: int = self.arrays[layout.MARKER].chunks[3]

    def labels(self) -> description.Labels:
        stored = [name for name in ("opt_per_round", *FLOORS) if name in self.group]
        return description.labels(self.attributes, {name: self.group[name][...] for name in stored})

    def problem(self, index: int) -> dict[str, np.ndarray]:
        return {name: array[...] for name, array in self.group[f"problems/{index}"].arrays()}

    def own_damage(self) -> list[Damage]:
        return []

    def survey(self, cell: Cell) -> Survey:
        """Finds what cannot be unpacked, and the gaps beside a regret. A flipped bit can pass."""
        sound, damage = np.ones(self.attributes["seeds"], bool), []
        for name in reversed(self.arrays):
            first, broken = self._first_column(name, cell, sound.size)
            if name == layout.MARKER:
                sound = ~np.isnan(first)
            elif name in _NEVER_NAN:
                broken |= set((np.flatnonzero(sound & np.isnan(first)) // self.length).tolist())
            for piece in sorted(broken):
                file, start = chunk_file(name, cell, piece), piece * self.length
                seeds = start, min(start + self.length, sound.size)
                damage.append(
                    Damage(file, durable.fault(durable.read(self.folder / file)), cell, seeds)
                )
                sound[slice(*seeds)] = False
        return Survey(sound, damage)

    def _first_column(self, name: str, cell: Cell, seeds: int) -> tuple[np.ndarray, set[int]]:
        """With the pieces that cannot be unpacked."""
        column, pending = np.full(seeds, np.nan), [range(-(-seeds // self.length))]
        broken: set[int] = set()
        # Blosc trusts its header, and would unpack whatever lies beyond a cut file's end.
        if cut := {piece for piece in pending[0] if self._is_cut(name, cell, piece)}:
            broken, pending = cut, [range(at, at + 1) for at in pending[0] if at not in cut]
        while pending:
            pieces = pending.pop()
            window = slice(pieces.start * self.length, min(pieces.stop * self.length, seeds))
            try:
                column[window] = self.arrays[name][
                    (*cell, window, *[0] * len(layout.VARIABLES[name]))
                ]
            except (RuntimeError, ValueError, SystemError, MemoryError):
                half = len(pieces) // 2
                pending += [pieces[:half], pieces[half:]] if half else []
                broken |= set(() if half else pieces)
        return column, broken

    def _is_cut(self, name: str, cell: Cell, piece: int) -> bool:
        if getattr(self.arrays[name].metadata.compressor, "codec_id", None) != "blosc":
            return False
        packed = durable.read(self.folder / chunk_file(name, cell, piece))
        return packed is not None and int.from_bytes(packed[12:16], "little") != len(packed)

    def read(self, name: str, cell: Cell, pieces: range) -> np.ndarray:
        # Such a store has no run in blocks.
        array = self.arrays.get(name, self.arrays["rounds"])
        values = array[(*cell, slice(pieces.start * self.length, pieces.stop * self.length))]
        if not (self.folder / ".zgroup").exists():
            raise OSError(f"{self.folder} is gone since it was opened")
        return values

    def add(self, cell: Cell, start: int, columns: dict[str, np.ndarray]) -> list[Damage]:
        for name, values in columns.items():
            if values.size and name in self.arrays:
                region = slice(start, start + len(values)), *map(slice, values.shape[1:])
                self.arrays[name][(*cell, *region)] = values
                pieces = range(start // self.length, -(-region[0].stop // self.length))
                durable.sync(self.folder, [chunk_file(name, cell, piece) for piece in pieces])
        return []

    def drop(self, losses: Sequence[tuple[Cell, tuple[int, int] | None]]) -> None:
        for name in reversed(self.arrays):
            for cell, seeds in losses:
                start, stop = seeds or (0, self.arrays[name].shape[3])
                for piece in range(start // self.length, -(-stop // self.length)):
                    (self.folder / chunk_file(name, cell, piece)).unlink(missing_ok=True)

    def describe(self, grid: Grid, changes: Mapping[str, Any], optima: bool = False) -> None:
        if optima:
            for name, values in description.optima(grid).items():
                description.add(self.group, name, ("instance",), values)
            description.add_problems(self.group, grid)
        seeds = changes.get("seeds", self.attributes["seeds"])
        for array in self.arrays.values():
            if array.shape[3] != seeds:
                array.resize((*array.shape[:3], seeds, *array.shape[4:]))
        numbers = self.group["seed"]
        if numbers.shape != (seeds,) or seeds != self.attributes["seeds"]:
            numbers.resize((seeds,))
            numbers.with_config({"write_empty_chunks": True})[:] = np.arange(seeds)
        self.attributes |= changes
        self.group.attrs.put(self.attributes)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at ")
            zarr.consolidate_metadata(self.folder, zarr_format=2)
