"""Turning columns of cells into names and numbers, without guessing."""

import datetime
import itertools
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
from qbwk_jax.files.numbers import WHOLE_CURRENCIES, read_number

_PLAIN = r"-?(?:[0-9]+(?:M[0-9]*)?|M[0-9]+)(?:[eE][+-]?[0-9]{1,3})?"
_THOUSAND_OR_ONE = r"-?[1-9][0-9]{0,2}M[0-9]{3}"
_DAY_ZERO = datetime.datetime(1899, 12, 31)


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


def number_columns(
    cells: Cells, decimal: str | None, currencies: dict[int, tuple[str, str]], has_trials: bool
) -> np.ndarray:
    """Each wanted number's entries, with NaN where a cell cannot be read.

    `currencies` keeps that of each number, and the file that had it, from one file to the next.
    """
    readings = [
        _read(_joined([cells.columns[index] for index in indices]), cells.all_text)
        for indices in cells.layout.numbers
    ]
    in_file = {mark for reading in readings for mark in ".," if reading.only(mark).any()}
    if has_trials and not in_file:  # Trials are whole, so 12,345 of them shows the file's mark.
        whole = {
            mark for mark, trials in readings[-1].by_mark.items() if not (trials % 1 > 0).any()
        }
        in_file = whole if len(whole) == 1 else in_file
    values = []
    for number, reading in enumerate(readings):

        def at(entry: int, number: int = number) -> str:
            return "{}: '{}'".format(*cells.locate(number, entry))

        for currency, row in reading.currencies.items():
            first, file = currencies.setdefault(number, (currency, cells.where))
            if currency != first:
                others = "earlier rows are" if file == cells.where else f"{file} is"
                raise InputError(
                    f"{at(row)} is in {currency}, but {others} in {first}. Convert the column to "
                    "one currency."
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
        if len(marks) != 1 and unclear.size and _are_thousands(reading, unclear):
            marks = {"." if abs(point[unclear[0]]) > abs(comma[unclear[0]]) else ","}
        if len(marks) != 1 and unclear.size:
            # Where commas part the fields, 1.234 is a decimal. Anywhere else it may be a thousand.
            unclear = (
                unclear[np.abs(point[unclear]) > np.abs(comma[unclear])]
                if cells.delimiter == ","
                else unclear
            )
            if unclear.size:
                row = int(unclear[0])
                raise InputError(
                    f"{at(row)} could be {point[row]:g} or {comma[row]:g}. Give --decimal . or "
                    "--decimal , to settle it."
                )
        values.append(comma if marks == {","} else point)
    return np.stack(values)


def _are_thousands(reading: _Readings, rows: np.ndarray) -> bool:
    """Whether these amounts, such as Rp1.500 or $400,000, are money with a mark for thousands."""
    point, comma = (np.abs(values[rows]) for values in reading.by_mark.values())
    if not reading.currencies or 0 < (point > comma).sum() < rows.size:
        return False
    whole = (point > comma).all() and not (comma % 1).any()
    return bool(whole or WHOLE_CURRENCIES.issuperset(reading.currencies))


def _joined(columns: list[Any]) -> Any:
    if len(columns) == 1:
        return columns[0]
    if all(isinstance(column, np.ndarray) and column.dtype.kind == "f" for column in columns):
        return np.concatenate(columns)
    return list(itertools.chain.from_iterable(columns))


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
        elif cell is not None:
            point[row] = comma[row] = _seconds(cell)
    return _Readings(by_mark, currencies)


def _seconds(cell: Any) -> float:
    """A workbook shows a time cell of a day or more as a date in January 1900."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_DAY_ZERO, cell, None)
    if isinstance(cell, datetime.datetime) and cell.year <= 1900 and cell.tzinfo is None:
        cell -= _DAY_ZERO
    return cell.total_seconds() if isinstance(cell, datetime.timedelta) else math.nan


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
