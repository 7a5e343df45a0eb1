"""Tables in JSON Lines, or as a JSON array of records."""

import array
import itertools
import json
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import Cells, is_no_name, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, Wanted, plain, position
from qbwk_jax.files.layouts import layout_of
from qbwk_jax.files.text import split_lines

_FAULT = "it is not one JSON object"


def from_json(text: str, wanted: Wanted, where: str) -> Cells:
    """JSON Lines, or one array of records. Decimals keep the spelling of an arm such as 39.90."""
    require_size(text.count("\n") - 1, where)
    is_array = text.lstrip().startswith("[")
    noun, listed = ("record", list(_array(text, where))) if is_array else ("line", None)

    def records() -> Iterable[tuple[int, Any]]:
        return _lines(text) if listed is None else listed

    head = list(itertools.islice(records(), SEARCHED_ROWS))
    header = _keys(head)
    if wanted.slot or not wanted.is_met(wanted.fit(header)):  # A key may first come late.
        header = _keys(records())
    if not header and (number := next((n for n, record in head if record is None), None)):
        raise InputError(f"{where}, {noun} {number}: {_FAULT}. No row can be used.")
    layout, lines = layout_of(header, wanted, where), array.array("l")
    first_rows = [[record.get(key) for key in header] for _, record in head if record]
    columns: dict[int, list[Any]] = {index: [] for index in layout.indices}
    cells = Cells(where, layout, columns, lines, first_rows, noun)
    keys_of: dict[tuple[str, ...], list[str | None]] = {}
    for number, found in records():
        if found is None:
            cells.faults[len(lines)] = _FAULT
        record = found or {}
        if (keys := keys_of.get(names := tuple(record))) is None:
            present = {plain(name) for name in names}
            keys = keys_of[names] = [
                key if key in record
                else names[position(names, key, where)] if plain(key) in present
                else None
                for key in (header[index] for index in columns)
            ]  # fmt: skip
        for (index, column), key in zip(columns.items(), keys, strict=True):
            value = record.get(key)
            is_number = type(value) is Decimal and index not in layout.worded
            column.append(float(value) if is_number else value)  # type: ignore[arg-type]
        if layout.names is not None and is_no_name(columns[layout.names][-1]):
            cells.note_nameless(len(lines), record.values())
        lines.append(number)
    require_size(len(lines), where, layout)
    return cells


def _keys(records: Iterable[tuple[int, Any]]) -> list[str]:
    """Keys of different records that differ only in their spelling are one column."""
    keys: dict[str, None] = {}
    for names in dict.fromkeys(tuple(record or ()) for _, record in records):
        known = {plain(key) for key in keys}
        keys.update(dict.fromkeys(name for name in names if plain(name) not in known))
    return list(keys)


def _array(text: str, where: str) -> Iterator[tuple[int, Any]]:
    try:
        records = json.loads(text, parse_float=Decimal)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{where} is not valid JSON: {error}.") from None
    for number, record in enumerate(records, 1):
        yield number, record if isinstance(record, dict) else None


def _lines(text: str) -> Iterator[tuple[int, Any]]:
    decoder = json.JSONDecoder(parse_float=Decimal)
    for number, line in enumerate(split_lines(text), 1):
        if stripped := line.strip():
            try:
                record, end = decoder.raw_decode(stripped)
            except (ValueError, RecursionError):
                record, end = None, 0
            yield number, record if end == len(stripped) and isinstance(record, dict) else None
