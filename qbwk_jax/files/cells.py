"""The wanted columns of a table, as every reader gives them."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.files.headers import Layout, Row, plain

NO_NAME = ("", "-", "--", "—")
_MOST_NAMELESS = 10_000


def is_no_name(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip() in NO_NAME)


@dataclasses.dataclass
class Cells:
    """Text as typed, or numbers where the format has them."""

    where: str
    layout: Layout
    columns: dict[int, Any]  # By their place in the header.
    lines: Sequence[int]
    first_rows: Sequence[Row]  # With all their columns.
    noun: str = "line"
    delimiter: str | None = None
    all_text: bool = False
    faults: dict[int, str] = dataclasses.field(default_factory=dict)  # Of whole rows.
    sheet: str | None = None
    # The text in any column of a row without an arm, since a totals row may be labelled anywhere.
    nameless: dict[int, list[str]] = dataclasses.field(default_factory=dict)

    def note_nameless(self, row: int, cells: Iterable[Any]) -> None:
        if len(self.nameless) < _MOST_NAMELESS:
            self.nameless[row] = [cell for cell in cells if isinstance(cell, str)]

    def closing_fence(self) -> list[int]:
        """The last row, if it ends a block of code, as where a table was pasted from a chat."""
        last = len(self.lines) - 1
        return [last] * any(str(column[last]).strip() == "```" for column in self.columns.values())

    def repeated_headers(self) -> list[int]:
        """The rows in which the header comes again, as where files were joined."""
        header, wanted = self.layout.header, [columns[0] for columns in self.layout.numbers]
        first = self.columns[wanted[0]]
        if isinstance(first, np.ndarray) and first.dtype.kind == "f":
            return []
        # Most cells are numbers, which end in a digit where few headers do.
        ending = header[wanted[0]][-1:]
        endings = (ending.lower(), ending.upper(), " ")
        rows = (
            row for row, cell in enumerate(first) if type(cell) is str and cell.endswith(endings)
        )
        wanted += [] if self.layout.names is None else [self.layout.names]
        return [
            row
            for row in rows
            if all(plain(self.columns[i][row] or "") == plain(header[i]) for i in wanted)
        ]

    def place(self, row: int, column: int | None = None) -> str:
        line = f"{self.where}, {self.noun} {self.lines[row]}"
        return line if column is None else f"{line}, column '{self.layout.header[column]}'"

    def locate(self, number: int, entry: int) -> tuple[str, Any]:
        """The place and cell of an entry of a wanted number. A wide table's groups come in turn."""
        group, row = divmod(entry, len(self.lines))
        column = self.layout.numbers[number][group]
        return self.place(row, column), self.columns[column][row]


def require_size(rows: int, where: str, layout: Layout | None = None) -> None:
    groups = 1 if layout is None else len(layout.numbers[0])
    if rows * groups > limits.LOG_ROWS:
        each = f", counting one for each of its {groups:,} arms or contexts" if groups > 1 else ""
        raise InputError(f"{where} has more than the limit of {limits.LOG_ROWS:,} rows{each}.")
