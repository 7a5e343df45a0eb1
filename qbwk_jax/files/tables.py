"""The wanted columns of a table, from any of the formats that logs come in."""

import array
import csv
import dataclasses
import io
import itertools
import json
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.headers import SEARCHED_ROWS, best_header, plain, positions
from qbwk_jax.files.text import decode, read_bytes

_DELIMITERS = ",;\t|"


@dataclasses.dataclass
class Cells:
    """Each wanted column's cells: text as typed, or numbers where the format has them."""

    where: str
    columns: list[Any]
    lines: Sequence[int]
    noun: str = "line"
    delimiter: str | None = None
    all_text: bool = False
    faults: dict[int, str] = dataclasses.field(default_factory=dict)  # Of whole rows.


def read_cells(
    source: Path | pd.DataFrame, wanted: Sequence[str], encoding: str | None, sheet: str | None
) -> Cells:
    """The first wanted column holds names, and the others numbers."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, wanted, "the DataFrame")
    data, where = read_bytes(source), str(source)
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return _from_parquet(data, wanted, where)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, wanted, where, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{where} is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
        )
    text = decode(data, where, encoding, wanted)
    del data
    if not text.strip():
        raise InputError(f"{where} is empty.")
    if re.match(r"\s*((#|//|```).*\n\s*){0,20}(\[\s*)?\{", text):
        return _from_json(text, wanted, where)
    return _from_delimited(text, wanted, where)


def _require_size(rows: int, where: str) -> None:
    if rows > limits.LOG_ROWS:
        raise InputError(f"{where} has more than the limit of {limits.LOG_ROWS:,} rows.")


def _lines(text: str) -> Iterator[str]:
    """The lines in batches: a StringIO would hold four bytes for every character."""
    start = 0
    while start < len(text):
        stop = text.find("\n", start + 2**20) + 1 or len(text)
        yield from io.StringIO(text[start:stop], newline="\n")
        start = stop


def _from_delimited(text: str, wanted: Sequence[str], where: str) -> Cells:
    """The delimiter is the one under which some row holds the wanted names."""
    _require_size(text.count("\n") - SEARCHED_ROWS, where)

    def reader(delimiter: str) -> Any:
        return csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)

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


def _from_json(text: str, wanted: Sequence[str], where: str) -> Cells:
    """JSON Lines, or one array of records. Decimals keep the spelling of an arm such as 39.90."""
    _require_size(text.count("\n") - 1, where)
    decoder, is_array = json.JSONDecoder(parse_float=Decimal), text.lstrip().startswith("[")
    lines = array.array("l")
    cells = Cells(where, [[] for _ in wanted], lines, "record" if is_array else "line")

    def records() -> Iterator[tuple[int, Any]]:
        for number, line in enumerate([text] if is_array else _lines(text), 1):
            try:
                if is_array:
                    yield from enumerate(decoder.decode(line), 1)
                elif stripped := line.strip():
                    record, end = decoder.raw_decode(stripped)
                    yield number, record if end == len(stripped) else None
            except (ValueError, RecursionError) as error:
                if is_array:
                    raise InputError(f"{where} is not valid JSON: {error}.") from None
                yield number, None

    seen: dict[str, None] = {}
    keys_of: dict[tuple[str, ...], list[str | None]] = {}
    for number, record in records():
        if not isinstance(record, dict):
            cells.faults[len(lines)], record = "it is not one JSON object", {}  # noqa: PLW2901
        if (keys := keys_of.get(names := tuple(record))) is None:
            seen.update(dict.fromkeys(names))
            present = {plain(name) for name in names}
            keys = keys_of[names] = [
                names[positions(names, [w], where)[0]] if plain(w) in present else None
                for w in wanted
            ]
        lines.append(number)
        cells.columns[0].append(record.get(keys[0]))
        for column, key in zip(cells.columns[1:], keys[1:], strict=True):
            value = record.get(key)
            column.append(float(value) if type(value) is Decimal else value)
    if seen or not cells.faults:
        positions(list({plain(name): name for name in seen}.values()), wanted, where)
    return cells


def _from_frame(frame: pd.DataFrame, wanted: Sequence[str], where: str) -> Cells:
    _require_size(len(frame), where)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    chosen = [frame.iloc[:, index] for index in positions(list(frame.columns), wanted, where)]
    filled = frame.notna().any(axis=1).to_numpy()
    columns = [
        column.to_numpy(float, na_value=np.nan) if index and column.dtype.kind in "biuf"
        else column.to_numpy() if column.dtype == np.float32
        else column.astype(object).where(column.notna(), None).to_numpy()
        for index, column in enumerate(chosen)
    ]  # fmt: skip
    return Cells(
        where, [column[filled] for column in columns], (np.flatnonzero(filled) + 1).tolist(), "row"
    )


def _from_parquet(data: bytes, wanted: Sequence[str], where: str) -> Cells:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        _require_size(file.metadata.num_rows, where)
        names = file.schema_arrow.names
        chosen = [names[index] for index in positions(names, wanted, where)]
        frame = file.read(columns=list(dict.fromkeys(chosen))).to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{where} is not a readable Parquet file: {error}") from None
    # The columns that were not read may hold data, so no row counts as empty.
    return _from_frame(frame.assign(**{"\0": 0}), chosen, where)


def _from_workbook(data: bytes, wanted: Sequence[str], where: str, sheet: str | None) -> Cells:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError(
            f"{where} is a zip file, but not a readable .xlsx workbook. Save it as .xlsx or CSV."
        ) from None
    pages: dict[str, Any] = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in pages:
        raise unknown_name("sheet", sheet, pages, where)
    heads = {}
    for title in pages if sheet is None else [sheet]:
        pages[
            title
        ].reset_dimensions()  # Some writers record a wrong size, which would cut rows off.
        heads[title] = list(
            itertools.islice(pages[title].iter_rows(values_only=True), SEARCHED_ROWS)
        )
    fits = {title: best_header(rows, wanted) for title, rows in heads.items()}
    if (
        len(
            whole := [
                title for title, fit in fits.items() if fit[0][0] == len(set(map(plain, wanted)))
            ]
        )
        > 1
    ):
        raise InputError(
            f"{where}: the sheets {', '.join(whole)} all have these columns. Choose one with "
            "--sheet."
        )
    title = max(fits, key=lambda title: fits[title][0])
    if not heads[title]:
        raise InputError(f"{where} is empty.")
    start, where = fits[title][1], f"{where}, sheet {title}"
    return _sheet_cells(
        itertools.islice(pages[title].iter_rows(), start + 1, None),
        start + 2,
        positions(heads[title][start], wanted, where),
        where,
    )


def _sheet_cells(rows: Iterable[Any], first_row: int, indices: list[int], where: str) -> Cells:
    lines: list[int] = []
    cells = Cells(where, [[] for _ in indices], lines, "row")
    for number, row in enumerate(rows, first_row):
        if all(cell.value is None or not str(cell.value).strip() for cell in row):
            continue
        lines.append(number)
        for position, (column, index) in enumerate(zip(cells.columns, indices, strict=True)):
            column.append(
                None
                if index >= len(row)
                else row[index].value
                if position
                else _as_shown(row[index])
            )
    return cells


def _as_shown(cell: Any) -> Any:
    """A numeric name with the zeros that its format shows: 007, 39.90."""
    if type(cell.value) not in (int, float) or not (
        shape := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format)
    ):
        return cell.value
    shown = f"{cell.value:0{len(shape[0])}.{len(shape[2] or '')}f}"
    return shown if float(shown) == cell.value else cell.value  # Rounding must not merge two arms.
