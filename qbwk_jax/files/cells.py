"""The wanted columns of a table, as every reader gives them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.files.headers import Layout, Row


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

    def place(self, row: int, column: int | None = None) -> str:
        line = f"{self.where}, {self.noun} {self.lines[row]}"
        return line if column is None else f"{line}, column '{self.layout.header[column]}'"

    def locate(self, number: int, entry: int) -> tuple[str, Any]:
        """The place and cell of an entry of a wanted number. A wide table's arms follow in turn."""
        arm, row = divmod(entry, len(self.lines))
        column = self.layout.numbers[number][arm]
        return self.place(row, column), self.columns[column][row]


def require_size(rows: int, where: str, layout: Layout | None = None) -> None:
    arms = 1 if layout is None else len(layout.numbers[0])
    if rows * arms > limits.LOG_ROWS:
        each = f", counting one for each of its {arms:,} arms" if arms > 1 else ""
        raise InputError(f"{where} has more than the limit of {limits.LOG_ROWS:,} rows{each}.")
