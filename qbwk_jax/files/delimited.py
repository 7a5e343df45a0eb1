"""Tables in CSV and its relatives."""

import array
import csv
import itertools
from typing import Any

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import NO_NAME, Cells, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, Wanted
from qbwk_jax.files.layouts import layout_of
from qbwk_jax.files.text import split_lines

_DELIMITERS = ",;\t|"


def from_delimited(text: str, wanted: Wanted, where: str) -> Cells:
    """The delimiter is the one under which some row holds the wanted names."""
    require_size(text.count("\n") - SEARCHED_ROWS, where)

    def reader(delimiter: str) -> Any:
        return csv.reader(split_lines(text), delimiter=delimiter, skipinitialspace=True)

    rows, last_line = reader(","), 0
    try:
        heads = {mark: list(itertools.islice(reader(mark), SEARCHED_ROWS)) for mark in _DELIMITERS}
        fits = {mark: wanted.best_header(head) for mark, head in heads.items()}
        # One wanted name fits under any delimiter if it stands alone, and 0,5 is then a number.
        delimiter = max(
            fits, key=lambda mark: (fits[mark][0], _is_even(heads[mark][fits[mark][1] :]))
        )
        rows, start = reader(delimiter), fits[delimiter][1]
        header = next(itertools.islice(rows, start, None))
        layout = layout_of(header, wanted, where)
        require_size(text.count("\n") - SEARCHED_ROWS, where, layout)
        indices, first_rows = layout.indices, heads[delimiter][start + 1 :]
        width = max(index for index, cell in enumerate(header) if cell.strip()) + 1
        lines, last_line = array.array("l"), rows.line_num
        columns: dict[int, list[str]] = {index: [] for index in indices}
        cells = Cells(where, layout, columns, lines, first_rows, "line", delimiter, all_text=True)
        targets = [(column.append, index) for index, column in columns.items()]
        for row in rows:
            first_line, last_line = last_line + 1, rows.line_num
            if (
                len(row) != width
                or first_line != last_line
                or row[indices[0]].strip() in NO_NAME
                or row == header
            ):
                if not "".join(row).strip() or row == header:
                    continue
                if fault := _row_fault(row, width, delimiter, last_line - first_line):
                    cells.faults[len(lines)] = fault
                row.extend([""] * (width - len(row)))
                if layout.names is not None and row[layout.names].strip() in NO_NAME:
                    cells.note_nameless(len(lines), row)
            lines.append(first_line)
            for append, index in targets:
                append(row[index])
    except csv.Error as error:
        raise InputError(f"{where}, line {last_line + 1}: {error}. Is a quote left open?") from None
    return cells


def _is_even(rows: list[list[str]]) -> bool:
    return all(len(row) <= len(rows[0]) for row in rows)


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
