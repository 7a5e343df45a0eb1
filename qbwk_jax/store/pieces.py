"""The results of format 2, in pieces of one cell's seeds, and the ledger of what is finished.

The ledger holds a checksum of each piece's finished seeds. A piece only gains seeds, so that
checksum stays right if a kill comes between a piece and the ledger.
"""

import contextlib
import math
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qbwk_jax.store import durable, layout
from qbwk_jax.store.description import CHECKSUM, FILTERS
from qbwk_jax.store.layout import Cell, Damage, Survey, chunk_file

_PAGES = 256  # Of the ledger. Each exists from the start, so that its loss shows.
Columns = dict[str, np.ndarray]


def piece_length(seeds: int, widest: int) -> int:
    """Long, for few files, and yet quick to rewrite whenever it gains seeds."""
    return 2 ** int(np.clip(math.ceil(math.log2(min(seeds, 2**20 / widest))), 10, 14))


class Pieces:
    def __init__(self, folder: Path, sizes: Mapping[str, int], length: int) -> None:
        self.folder, self.sizes, self.length = folder, sizes, length
        self.shape = tuple(sizes[name] for name in layout.CELL)
        self.count = min(math.prod(self.shape), _PAGES)
        self.pages = [
            durable.read_checksummed(folder, f"ledger-{page}") for page in range(self.count)
        ]

    @property
    def ledger_damage(self) -> list[Damage]:
        """Of single copies. `survey` reports a page that has lost both."""
        whole = (page for page in self.pages if page.value is not None)
        return [Damage(*fault) for page in whole for fault in page.faults.items()]

    def survey(self, cell: Cell) -> Survey:
        sound, page = np.zeros(self.sizes["seed"], bool), self.pages[self._page(cell)]
        if page.value is None:
            return Survey(sound, [Damage(*fault, cell) for fault in page.faults.items()])
        damage = []
        for piece, entry in self._entries(cell).items():
            faults = self._checked(cell, int(piece), entry["sums"])[1]
            damage += faults
            window = sound[int(piece) * self.length :][: self.length]
            window[:] = not faults and self._finished(cell, int(piece))[: window.size]
        return Survey(sound, damage)

    def read(self, name: str, cell: Cell, piece: int) -> np.ndarray | Damage:
        """One variable's piece, with NaN for the seeds that are not finished."""
        values, entry = self._blank(name), self._entries(cell).get(str(piece))
        if entry is None or name not in entry["sums"]:
            return values
        file, finished = chunk_file(name, cell, piece), self._finished(cell, piece)
        content = durable.read(self.folder / file)
        with contextlib.suppress(RuntimeError, ValueError):
            stored = _decoded(content or b"").reshape(values.shape)[finished]
            if zlib.crc32(stored.tobytes()) == entry["sums"][name]:
                values[finished] = stored
                return values
        seeds = piece * self.length + entry["seeds"][0], piece * self.length + entry["seeds"][-1]
        return Damage(file, durable.fault(content), cell, seeds)

    def add(self, cell: Cell, start: int, columns: Columns) -> list[Damage]:
        """Store the seeds from `start` on. Returns the damage that it found, and gave up."""
        stop = start + len(columns[layout.MARKER])
        damage: list[Damage] = []
        columns = {name: values for name, values in columns.items() if values.size}
        for piece in range(start // self.length, -(-stop // self.length)):
            stored, faults = self._checked(cell, piece, columns)
            if faults:
                self.drop([(cell, piece)])
                stored, damage = self._checked(cell, piece, columns)[0], damage + faults
            seeds, finished = (
                piece * self.length + np.arange(self.length),
                self._finished(cell, piece),
            )
            new = (seeds >= start) & (seeds < stop) & ~finished
            for name, values in columns.items():
                stored[name][(new, *map(slice, values.shape[1:]))] = values[seeds[new] - start]
            files = {chunk_file(name, cell, piece): _encoded(x) for name, x in stored.items()}
            marker = chunk_file(layout.MARKER, cell, piece)
            last = {marker: files.pop(marker)}
            durable.write(self.folder, files)
            durable.write(self.folder, last)
            finished |= new
            self.pages[self._page(cell)].value.setdefault(_key(cell), {})[str(piece)] = {
                "seeds": np.flatnonzero(np.diff(finished, prepend=False, append=False)).tolist(),
                "sums": {name: zlib.crc32(x[finished].tobytes()) for name, x in stored.items()},
            }
        self._save([self._page(cell)])
        return damage

    def drop(self, pieces: Iterable[tuple[Cell, int]]) -> None:
        """Give up these pieces, and mend the ledger's own files."""
        pages = {index for index, page in enumerate(self.pages) if page.faults}
        for index in pages:
            self.pages[index] = durable.Checksummed(self.pages[index].value or {}, {})
        files = []
        for cell, piece in pieces:
            self._entries(cell).pop(str(piece), None)
            pages.add(self._page(cell))
            files += [
                chunk_file(name, cell, piece) for name in reversed(layout.variables(self.sizes))
            ]
        self._save(pages)
        for file in files:
            (self.folder / file).unlink(missing_ok=True)

    def spanning(self, cell: Cell, seeds: tuple[int, int] | None) -> list[tuple[Cell, int]]:
        start, stop = seeds or (0, self.sizes["seed"])
        return [(cell, piece) for piece in range(start // self.length, -(-stop // self.length))]

    def _checked(
        self, cell: Cell, piece: int, names: Iterable[str]
    ) -> tuple[Columns, list[Damage]]:
        found = {name: self.read(name, cell, piece) for name in names}
        whole = {name: x for name, x in found.items() if isinstance(x, np.ndarray)}
        return whole, [x for x in found.values() if isinstance(x, Damage)]

    def _finished(self, cell: Cell, piece: int) -> np.ndarray:
        edges = self._entries(cell).get(str(piece), {"seeds": []})["seeds"]
        return np.searchsorted(edges, np.arange(self.length), side="right") % 2 == 1

    def _blank(self, name: str) -> np.ndarray:
        shape = (self.length, *(self.sizes[d] for d in layout.variables(self.sizes)[name]))
        return np.full(shape, np.nan, "<f8")

    def _page(self, cell: Cell) -> int:
        return int(np.ravel_multi_index(cell, self.shape)) % self.count

    def _entries(self, cell: Cell) -> dict[str, Any]:
        return (self.pages[self._page(cell)].value or {}).get(_key(cell), {})

    def _save(self, pages: Iterable[int]) -> None:
        files: dict[str, bytes] = {}
        for page in pages:
            files |= durable.checksummed(f"ledger-{page}", self.pages[page].value)
        durable.write(self.folder, files)


def _key(cell: Cell) -> str:
    return ".".join(map(str, cell))


def _encoded(values: np.ndarray) -> bytes:
    content: Any = values
    for codec in (*FILTERS, CHECKSUM):
        content = codec.encode(content)
    return bytes(content)


def _decoded(content: Any) -> np.ndarray:
    for codec in (CHECKSUM, *reversed(FILTERS)):
        content = codec.decode(content)
    return np.frombuffer(content, "<f8")
