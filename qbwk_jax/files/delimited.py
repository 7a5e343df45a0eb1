"""Tables in CSV and its relatives."""

import array
import csv
import itertools
from collections.abc import Sequence
from typing import Any

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, best_header, positions
from qbwk_jax.files.text import split_lines

_DELIMITERS = ",;\t|"


def from_delimited(text: str, wanted: Sequence[str], where: str) -> Cells:
    """The delimiter is the one under which some row holds the wanted names."""
    require_size(text.count("\n") - SEARCHED_ROWS, where)

    def reader(delimiter: str) -> Any:
        return csv.reader(split_lines(text), delimiter=delimiter, skipinitialspace=True)

    rows, last_line = reader(","), 0
    try:
        heads = {mark: list(itertools.islice(reader(mark), SEARCHED_ROWS)) for mark in _DELIMITERS}
        delimiter = max(heads, key=lambda mark: best_header(heads[mark], wanted)[0])
        rows = reader(delimiter)
        header = next(itertools.islice(rows, best_header(heads[delimiter], wanted)[1], None))
        indices = positions(header, wanted, where)
        width = max(index for index, cell in enumerate(header) if cell.strip()) + 1
        lines, last_line = array.array("l"), rows.line_num
        cells = Cells(where, [[] for _ in indices], lines, delimiter=delimiter, all_text=True)
        targets = [
            (column.append, index) for column, index in zip(cells.columns, indices, strict=True)
        ]
        for row in rows:
            first_line, last_line = last_line + 1, rows.line_num
            if (
                len(row) != width
                or first_line != last_line
                or not row[indices[0]].strip()
                or row == header
            ):
                if not "".join(row).strip() or row == header:
                    continue
                if fault := _row_fault(row, width, delimiter, last_line - first_line):
                    cells.faults[len(lines)] = fault
                row.extend([""] * (width - len(row)))
            lines.append(first_line)
            for append, index in targets:
                append(row[index])
    except csv.Error as error:
        raise InputError(f"{where}, line {last_line + 1}: {error}. Is a quote left open?") from None
    return cells


def _row_fault(row: list[str], width: int, delimiter: str, line_breaks: int) -> str | None:
    if "".join(row[width:]).strip():
        return (
            f"it has {len(row)} fields, and the header has {width}. A value with a '{delimiter}' "
            "in it needs quotes"
        )
    # An open quote swallows the following rows into one field, which would lose them silently.
    inner = [line for cell in row for line in cell.split("\n")[1:]]
    if line_breaks and sum(line.count(delimiter) == width - 1 for line in inner) > line_breaks / 2:
        return f"a quote is left open, and takes in the next {line_breaks} lines"
    return None
