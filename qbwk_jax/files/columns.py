"""Turning columns of cells into names and numbers, without guessing."""

import math
import numbers
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.numbers import read_number

_PLAIN = r"(?:[0-9]+(?:M[0-9]*)?|M[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_THOUSAND_OR_ONE = r"[1-9][0-9]{0,2}M[0-9]{3}"


class _Readings(NamedTuple):
    """A column's values under each decimal mark."""

    by_mark: dict[str, np.ndarray]
    currencies: dict[str, int]  # The first row of each.

    def only(self, mark: str) -> np.ndarray:
        """The rows that can be read only with `mark`."""
        other = "," if mark == "." else "."
        return ~np.isnan(self.by_mark[mark]) & np.isnan(self.by_mark[other])


def arm_names(column: Sequence[Any]) -> tuple[np.ndarray, list[str]]:
    """Each row's arm, or -1 where it has none, and the names in order of first appearance."""
    spelled: dict[Any, int] = {}
    names: dict[str, int] = {"": -1}
    codes = np.empty(len(column), np.int64)
    for row, cell in enumerate(column):
        key = cell if type(cell) is str else _spelling(cell)
        if (code := spelled.get(key)) is None:
            name = (
                unicodedata.normalize("NFC", key).replace("\xa0", " ").strip().strip("\ufeff\u200b")
            )
            name = name[2:-1] if name.startswith('="') and name.endswith('"') else name
            code = spelled[key] = names.setdefault(name, len(names) - 1)
        codes[row] = code
    return codes, list(names)[1:]


def _spelling(cell: Any) -> str:
    if cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell)):
        return ""
    return (
        str(int(cell))
        if isinstance(cell, float | np.floating) and float(cell).is_integer()
        else str(cell)
    )


def number_columns(cells: Cells, headers: Sequence[str], decimal: str | None) -> np.ndarray:
    """The values of every column but the first, with NaN where a cell cannot be read."""
    readings = [_read(column, cells.all_text) for column in cells.columns[1:]]
    in_file = {mark for reading in readings for mark in ".," if reading.only(mark).any()}
    values = []
    for header, column, reading in zip(headers[1:], cells.columns[1:], readings, strict=True):

        def at(row: int, header: str = header, column: Any = column) -> str:
            return (
                f"{cells.where}, {cells.noun} {cells.lines[row]}, column '{header}': "
                f"'{column[row]}'"
            )

        if len(reading.currencies) > 1:
            (first, _), (second, row) = list(reading.currencies.items())[:2]
            raise InputError(
                f"{at(row)} is in {second}, but earlier rows are in {first}. Convert the column "
                "to one currency."
            )
        own = {mark for mark in ".," if reading.only(mark).any()}
        if decimal is None and len(own) > 1:
            rare, usual = sorted(".,", key=lambda mark: reading.only(mark).sum())
            raise InputError(
                f"{at(int(reading.only(rare).argmax()))} has the decimal mark '{rare}', and other "
                f"rows have '{usual}'. "
                "Make the column uniform, or choose one with --decimal."
            )
        marks = {decimal} if decimal else own or in_file
        point, comma = reading.by_mark["."], reading.by_mark[","]
        unclear = np.flatnonzero(~np.isnan(point) & ~np.isnan(comma) & (point != comma))
        if len(marks) != 1 and unclear.size:
            # Where commas part the fields, 1.234 is a decimal. Anywhere else it may be a thousand.
            unclear = (
                unclear[point[unclear] > comma[unclear]] if cells.delimiter == "," else unclear
            )
            if unclear.size:
                row = int(unclear[0])
                raise InputError(
                    f"{at(row)} could be {point[row]:g} or {comma[row]:g}. Give --decimal . or "
                    "--decimal , to settle it."
                )
        values.append(comma if marks == {","} else point)
    return np.stack(values)


def _read(column: Any, all_text: bool) -> _Readings:
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return _Readings({".": column, ",": column}, {})
    by_mark = {mark: np.full(len(column), np.nan) for mark in ".,"}
    rest: Any = range(len(column))
    if all_text and len(column) > 1000:
        rest = _read_plain(column, by_mark)
    currencies: dict[str, int] = {}
    known: dict[str, Any] = {}
    point, comma = by_mark["."], by_mark[","]
    for row in rest:
        cell = column[row]
        if isinstance(cell, str):
            reading = known.get(cell) or known.setdefault(cell, read_number(cell))
            point[row], comma[row], currency = reading
            if currency:
                currencies.setdefault(currency, row)
        elif isinstance(cell, float | numbers.Real | Decimal | np.bool_):
            point[row] = comma[row] = float(cell) if abs(cell) < 1e300 else math.nan  # type: ignore[operator]
    return _Readings(by_mark, currencies)


def _read_plain(column: list[str], by_mark: dict[str, np.ndarray]) -> list[int]:
    """Read the undressed numbers of a long column at once, and return the rows that are left."""
    text, left = pd.Series(column, dtype="string[pyarrow]"), np.ones(len(column), bool)
    for mark, values in by_mark.items():
        other, escaped = by_mark["," if mark == "." else "."], re.escape(mark)
        rows = text.str.fullmatch(_PLAIN.replace("M", escaped)).to_numpy(bool)
        values[rows] = (
            text[rows]
            .str.replace(mark, ".", regex=False)
            .astype("float64[pyarrow]")
            .to_numpy(float)
        )
        grouped = text.str.fullmatch(_THOUSAND_OR_ONE.replace("M", escaped)).to_numpy(bool)
        other[grouped] = np.round(values[grouped] * 1000)
        left &= ~rows
    return np.flatnonzero(left).tolist()
