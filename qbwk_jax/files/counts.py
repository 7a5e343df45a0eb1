"""A table of counts from shots: how many queries, how many shots, and how many read 1."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.columns import arm_names, number_columns
from qbwk_jax.files.headers import Wanted, plain
from qbwk_jax.files.numbers import require_mark
from qbwk_jax.files.summary_rows import summary_rows
from qbwk_jax.files.tables import read_tables
from qbwk_jax.files.text import is_pipe, is_there, path_of

_RUN = "run"
_MOST_SHOTS = 1e15


class Counts(NamedTuple):
    queries: np.ndarray
    shots: np.ndarray
    ones: np.ndarray

    def pooled(self) -> "Counts":
        """One row for each length, the shortest first."""
        lengths, index = np.unique(self.queries, return_inverse=True)
        return Counts(lengths, np.bincount(index, self.shots), np.bincount(index, self.ones))


class Columns(NamedTuple):
    """Their names. A shot's length is in queries or, if `in_iterates`, in Grover iterates."""

    length: str
    shots: str
    ones: str
    in_iterates: bool

    @staticmethod
    def of(queries: str | None, iterates: str | None, shots: str, ones: str) -> "Columns":
        if queries is not None and iterates is not None:
            raise InputError("A shot's length is given by --queries or by --iterates, not by both.")
        length = "queries" if queries is None else queries
        names = length if iterates is None else iterates, shots, ones
        for name in names:
            if not isinstance(name, str):
                raise InputError(f"The name of a column must be text, but one is {name!r}.")
            if [*map(plain, names)].count(plain(name)) > 1:
                raise InputError(f"The column '{name}' is given for two of the counts.")
        return Columns(*names, iterates is not None)


def read_counts(
    source: Any,
    columns: Columns,
    runs: Sequence[str],
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Counts:
    """The rows of these `runs`, where a column of that name holds several."""
    require_mark(decimal)
    try:
        tables = read_tables(_table(source), Wanted(None, columns[:3]), encoding, sheet)
    except InputError as error:
        if "unknown column" not in str(error):
            raise
        raise InputError(
            f"Counts need the columns queries, shots and ones. {error} Give other names with "
            "--queries or --iterates, --shots and --ones."
        ) from None
    if len(tables) > 1:
        names = ", ".join(str(table.sheet) for table in tables)
        raise InputError(f"Several sheets hold counts: {names}. Choose one with --sheet.")
    cells, codes, labels = tables[0], None, list[str]()
    if runs or _RUN in map(plain, cells.layout.header):
        if isinstance(source, str | os.PathLike) and is_pipe(path_of(source)):
            raise InputError("A pipe can be read only once. Save it, or drop the column 'run'.")
        cells = read_tables(_table(source), Wanted(_RUN, columns[:3]), encoding, cells.sheet)[0]
        codes, labels = arm_names(cells.columns[cells.layout.names or 0])
    if not cells.lines:
        raise InputError(f"{cells.where} has a header but no rows.")
    values, headers = number_columns(cells, decimal, {}, has_trials=True), cells.repeated_headers()
    values[:, headers] = np.nan
    kept = ~summary_rows(cells, codes, labels, values)
    kept[headers] = False
    kept &= [not str(cell).startswith("```") for cell in cells.columns[0]]  # As pasted from a chat.
    if codes is not None:
        kept &= _of_runs(cells.where, codes, labels, kept, runs)
    _require_sound(cells, values, kept, columns.in_iterates)
    if columns.in_iterates:
        values[0] = 2 * values[0] + 1
    counts = Counts(*values[:, kept & (values[1] > 0)])
    if not counts.shots.size:
        raise InputError(f"{cells.where} has no row with any shots.")
    if np.unique(counts.queries).size > limits.LENGTHS:
        raise InputError(f"{cells.where} has more than the limit of {limits.LENGTHS:,} lengths.")
    return counts


def _table(source: Any) -> Path | pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, Mapping):
        try:
            return pd.DataFrame({name: np.atleast_1d(column) for name, column in source.items()})
        except ValueError:
            raise InputError("The columns of counts must be lists of one length.") from None
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Counts come as a path, a DataFrame or a dict of lists, not {type(source).__name__}."
        )
    if not is_there(path := path_of(source)):
        raise InputError(f"There is no file {path}.")
    return path


def _of_runs(
    where: str, codes: np.ndarray, labels: list[str], kept: np.ndarray, runs: Sequence[str]
) -> np.ndarray:
    present = [labels[code] for code in np.unique(codes[kept]) if code >= 0]
    for run in runs:
        if run not in present:
            raise unknown_name("run", run, present, where)
    if not runs and len(present) > 1:
        raise InputError(
            f"{where} holds {len(present)} runs, which may be of different oracles: "
            f"{', '.join(present[:20])}. Choose with --run NAME, which can be repeated."
        )
    return np.isin(codes, [labels.index(run) for run in runs]) if runs else kept


def _require_sound(cells: Cells, values: np.ndarray, kept: np.ndarray, in_iterates: bool) -> None:
    for row, fault in cells.faults.items():
        if kept[row]:
            raise InputError(f"{cells.place(row)}: {fault}.")
    queries, shots, ones = values
    queries, most = (
        (2 * queries + 1, (limits.SHOT_QUERIES - 1) // 2)
        if in_iterates
        else (queries, limits.SHOT_QUERIES)
    )
    even = "is even, and a shot of k Grover iterates has 2k + 1 queries. For k, give --iterates"
    with np.errstate(invalid="ignore"):
        whole = (values >= 0) & (values % 1 == 0) & (values <= _MOST_SHOTS)
        rules = [
            *((number, whole[number], "is not a whole number from 0 up") for number in range(3)),
            (0, queries % 2 == 1, even),
            (0, queries <= limits.SHOT_QUERIES, f"is above the limit of {most:,}"),
            (2, ones <= shots, "is more than the row's shots"),
        ]
    broken = np.array([kept & ~holds for _, holds, _ in rules])
    if broken.any():
        row = int(broken.any(axis=0).argmax())
        number, _, fault = rules[int(broken[:, row].argmax())]
        place, cell = cells.locate(number, row)
        is_empty = pd.isna(cell) or not str(cell).strip()
        shown = f"{cell:g}" if isinstance(cell, float) else cell
        raise InputError(f"{place} is empty." if is_empty else f"{place}: '{shown}' {fault}.")
