"""Finding the header among title rows, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from qbwk_jax.base.errors import InputError, unknown_name

SEARCHED_ROWS = 100
ARM, CONTEXT = "{arm}", "{context}"
SLOT = re.compile(r"\{(?:arm|context)\}")  # Where a name stands in those of a wide table's columns.
Row = Sequence[object]


class Layout(NamedTuple):
    """Where a table has what is wanted."""

    header: list[str]
    names: int | None  # The column of arm names.
    numbers: list[list[int]]  # For each wanted number its column or, if wide, one for each group.
    groups: list[str] | None = None  # The arms or the contexts that a wide table has columns for.
    contexts: tuple[int, ...] = ()  # The columns whose cells together name a row's context.

    @property
    def worded(self) -> list[int]:
        """The columns whose cells are names, even if they look like numbers."""
        return [index for index in (self.names, *self.contexts) if index is not None]

    @property
    def indices(self) -> list[int]:
        """The columns to read. The first is among them, since a row of totals is labelled there."""
        wanted = [index for columns in self.numbers for index in columns]
        return list(dict.fromkeys([self.names or 0, *wanted, *self.worded, 0]))


class Wanted(NamedTuple):
    """The columns as the user named them."""

    arm: str | None
    numbers: tuple[str, ...]
    contexts: tuple[str, ...] = ()

    @property
    def slot(self) -> str | None:
        """What a wide table has a column for."""
        return next((found[0] for name in self.numbers if (found := SLOT.search(name))), None)

    @property
    def names_arms(self) -> bool:
        """Whether the table itself does, and not the name of its file or sheet."""
        return self.arm is not None or self.slot == ARM

    @property
    def columns(self) -> list[str]:
        """Those that have a name to look for."""
        return [name for name in (self.arm, *self.numbers, *self.contexts) if name]

    def fit(self, row: Row) -> tuple[int, int]:
        """How many of the names a row has, and then how like a header it is."""
        cells = [str(cell).strip() for cell in row if cell is not None and plain(cell)]
        names = {plain(name) for name in self.columns if not SLOT.search(name)}
        found = len(names.intersection(map(plain, cells)))
        if self.slot is None:
            return found, 0 if found == len(names) else len(cells)
        worded = [cell for cell in cells if re.search(r"[^\W\d]", cell)]
        if self.slot == CONTEXT and self.arm:  # The header is known, so contexts may be numbers.
            worded = cells if found == len(names) else worded
        matches = [len(groups_in(worded, name)) for name in set(self.numbers) if self.slot in name]
        return found + sum(map(bool, matches)), sum(matches) * 2 + (len(cells) > 1)

    def is_met(self, fit: tuple[int, int]) -> bool:
        return fit[0] >= len({plain(name) for name in self.columns})

    def best_header(self, rows: Sequence[Row]) -> tuple[tuple[int, int], int]:
        """How well the likeliest header fits, and its index."""
        fits = [self.fit(row) for row in rows]
        return (max(fits), fits.index(max(fits))) if fits else ((0, 0), 0)


def plain(name: object) -> str:
    """A name without its case and spacing."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def spelled(header: Row) -> list[str]:
    return ["" if cell is None else str(cell).strip() for cell in header]


def groups_in(header: Sequence[str], pattern: str) -> list[tuple[str, int]]:
    """The arm's or the context's name in each column that matches, and that column."""
    before, after = (
        r"[\s_\-]+".join(map(re.escape, re.split(r"[\s_\-]+", part)))
        for part in SLOT.split(unicodedata.normalize("NFC", pattern), maxsplit=1)
    )
    shape = re.compile(f"{before}(.+?){after}", re.IGNORECASE | re.DOTALL)
    found = (shape.fullmatch(unicodedata.normalize("NFC", cell).strip("\ufeff")) for cell in header)
    return [(match[1].strip(), index) for index, match in enumerate(found) if match]


def position(header: Sequence[str], name: str, where: str) -> int:
    # Spreadsheets pad a header with empty cells, which are no columns.
    header = header[: max((i + 1 for i, cell in enumerate(header) if cell), default=0)]
    matches = [i for i, cell in enumerate(header) if cell == name] or [
        i for i, cell in enumerate(header) if plain(cell) == plain(name)
    ]
    if not matches:
        error = unknown_name("column", name, filter(None, header), where)
        if header.count("") == 1:
            error = InputError(f"{error} Column {header.index('') + 1} has no name: give it as ''.")
        raise error
    if len(matches) > 1:
        raise repeated(where, matches[0], matches[1], name)
    return matches[0]


def repeated(where: str, first: int, second: int, name: str) -> InputError:
    return InputError(
        f"{where}: columns {first + 1} and {second + 1} are both called '{name}'. Rename one."
    )
