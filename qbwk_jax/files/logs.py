"""A problem from tables: long or wide, of pulls or of totals, in one file or several."""

import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError
from qbwk_jax.files import cautions
from qbwk_jax.files.bad_rows import Entries, usable, with_blanks
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.columns import arm_names, number_columns
from qbwk_jax.files.contexts import paired, with_held_out
from qbwk_jax.files.headers import ARM, Wanted
from qbwk_jax.files.layouts import wide_advice
from qbwk_jax.files.row_names import without_row_names
from qbwk_jax.files.summary_rows import summary_rows
from qbwk_jax.files.tables import may_hold_sheets, read_tables
from qbwk_jax.files.totals import pooled
from qbwk_jax.problems.problem import Problem, relabelled

Source = Path | pd.DataFrame
NEEDS_COLUMNS = (
    "A log needs --arm COLUMN and --reward COLUMN, and --budget COLUMN=AMOUNT for each resource. "
    "If it has a column for each arm, leave out --arm and put {arm} where the names stand, as in "
    "--reward 'score_{arm}'. A problem file must end in .toml."
)


class Reading(NamedTuple):
    """How to read each file."""

    wanted: Wanted
    has_trials: bool
    skip_bad_rows: bool
    decimal: str | None
    encoding: str | None
    sheet: str | None
    blank: float | None
    means: frozenset[int]  # Of the wanted numbers, those that are said to be a row's mean.
    totals: frozenset[int]  # And those that are said to be its total.


class _Part(NamedTuple):
    """The usable rows of one file."""

    where: str
    names: list[str]
    codes: np.ndarray
    values: np.ndarray
    advice: str  # For when its arms have few rows.
    contexts: tuple[list[str], np.ndarray] | None  # Their names, and each row's code.


def read_logs(sources: Sequence[Source], reading: Reading, budget: Mapping[str, float]) -> Problem:
    wanted, currencies = reading.wanted, dict[int, tuple[str, str]]()
    parts = [_read(cells, reading, name, currencies) for cells, name in _tables(sources, reading)]
    where = parts[0].where + (f" and {len(parts) - 1} more" if len(parts) > 1 else "")
    arms, codes = _merged([(part.names, part.codes) for part in parts])
    if len(arms) > limits.ARMS:
        raise InputError(
            f"{where}: the column '{wanted.arm}' has {len(arms):,} different arms, and the limit "
            f"is {limits.ARMS:,}.{parts[0].advice}"
        )
    values = np.concatenate([part.values for part in parts], axis=1)
    require_size(codes.size, where)
    pulls = np.bincount(codes, values[-1] if reading.has_trials else None)
    cautions.warn_about_few_rows(where, arms, pulls, parts[0].advice)
    cautions.warn_about_names(where, arms)
    reward, *costs = [_label(name) for name in wanted.numbers[: 1 + len(budget)]]
    # The horizon's own row is called "time".
    resources = [f"{name} (column)" if name == "time" else name or "cost" for name in costs]
    rates, reward = list(budget.values()), reward or "reward"
    trials, pairs, places = values[-1] if reading.has_trials else None, codes, None
    given: dict[str, Any] = {}
    if wanted.context is not None:
        contexts, places = _merged([part.contexts for part in parts if part.contexts])
        pairs, chances = paired(where, wanted.context, (contexts, places), (arms, codes), trials)
        given = {"contexts": contexts, "context_chances": chances}
    if reading.has_trials:
        columns = [reward, *resources]
        problem = pooled(
            where, columns, pairs, values, rates, arms, resources, reading.means, given
        )
    else:
        given |= {"context": places, "arms": arms, "resources": resources}
        problem = Problem.log(codes, values[0], values[1:], rates, **given)
    if wanted.context is not None:
        problem = with_held_out(where, problem, np.bincount(pairs, trials))
    return relabelled(problem, reward=reward)


def _merged(parts: Sequence[tuple[list[str], np.ndarray]]) -> tuple[list[str], np.ndarray]:
    """The names in all files, and each row's code among them."""
    names = list(dict.fromkeys(name for own, _ in parts for name in own))
    index = {name: code for code, name in enumerate(names)}
    return names, np.concatenate([np.array([index[n] for n in own])[codes] for own, codes in parts])


def _tables(sources: Sequence[Source], reading: Reading) -> Iterator[tuple[Cells, str | None]]:
    """One file at a time, with the arm's name where a whole file or sheet is one arm."""
    wanted, alone = reading.wanted, len(sources) == 1
    if not wanted.names_arms and alone and not may_hold_sheets(sources[0]):
        raise InputError(NEEDS_COLUMNS)
    stems = [None] * len(sources) if wanted.names_arms else _file_names(sources)
    for source, stem in zip(sources, stems, strict=True):
        tables = read_tables(source, wanted, reading.encoding, reading.sheet)
        if len(tables) > 1:
            yield from ((t, t.sheet if alone else f"{stem}/{t.sheet}") for t in tables)
        elif alone and not wanted.names_arms:
            raise InputError(NEEDS_COLUMNS)
        else:
            yield tables[0], stem


def _label(column: str) -> str:
    return column.replace(ARM, "").strip(" _-.:|/()[]") if ARM in column else column


def _file_names(sources: Sequence[Source]) -> list[str]:
    """Their stems, with as much of their folders as tells them apart."""
    paths = [source.absolute() for source in sources if isinstance(source, Path)]
    if len(paths) < len(sources):
        raise InputError("Several DataFrames need `arm`, since they have no names of their own.")
    bare = [path.with_name(Path(path.name.removesuffix(".gz")).stem) for path in paths]
    for named in ([path.name for path in bare], bare, paths):
        if len(set(named)) == len(paths):
            break
    top = os.path.commonpath([path.parent for path in paths])
    return [name if isinstance(name, str) else name.relative_to(top).as_posix() for name in named]


def _read(
    cells: Cells, reading: Reading, name: str | None, currencies: dict[int, tuple[str, str]]
) -> _Part:
    if not (size := len(cells.lines)):
        raise InputError(f"{cells.where} has a header but no rows.")
    if {column for column in reading.wanted.numbers if ARM in column} == {ARM}:
        cells = without_row_names(cells, reading.wanted.numbers.index(ARM))
    layout, values = (
        cells.layout,
        number_columns(cells, reading.decimal, currencies, reading.has_trials),
    )
    if layout.names is None:
        names = layout.arms or [str(name)]
        codes, own_codes = np.repeat(np.arange(len(names)), size), None
    else:
        codes, names = arm_names(cells.columns[layout.names])
        own_codes = codes
    by_column, headers = values.reshape(-1, size), cells.repeated_headers()
    by_column[:, headers] = np.nan
    data = ~summary_rows(cells, own_codes, names, by_column)
    data[headers] = False
    if layout.contexts is not None:
        places, contexts = arm_names(cells.columns[layout.contexts])
        for row in np.flatnonzero(data & (places < 0) & ~np.isnan(by_column).all(axis=0)).tolist():
            cells.faults.setdefault(
                row, f"the context, '{layout.header[layout.contexts]}', is missing"
            )
    entries = Entries(cells, codes, names, values, reading.has_trials)
    if reading.blank is not None:
        entries = with_blanks(entries, np.resize(data, codes.size), reading.blank)
    keep = usable(entries, np.resize(data, codes.size), reading.skip_bad_rows)
    if layout.contexts is not None:  # Without a context, even `--blank` does not make a row.
        keep &= np.resize(places >= 0, keep.size)
    if not keep.any():
        raise InputError(f"{cells.where} has no row with any trials.")
    if reading.has_trials and not reading.skip_bad_rows:
        for code in np.setdiff1d(codes[np.resize(data, codes.size) & (codes >= 0)], codes[keep])[
            :5
        ]:
            cautions.warn(f"{cells.where}: '{names[code]}' has no trials, so it is not an arm.")
    used, codes = np.unique(codes[keep], return_inverse=True)
    values, advice = entries.values[:, keep], ""
    if reading.has_trials:
        cautions.warn_about_rates(cells, values, reading.means | reading.totals)
    else:
        cautions.warn_about_totals(cells)
        cautions.warn_about_outliers(cells, values, np.flatnonzero(keep))
    if used.size == codes.size and not reading.has_trials:
        advice = wide_advice(layout.header, reading.wanted.numbers[0]) or (
            " If each row holds the totals of many pulls, give --trials COLUMN."
        )
    found = None
    if layout.contexts is not None:
        seen, places = np.unique(np.resize(places, keep.size)[keep], return_inverse=True)
        found = [contexts[code] for code in seen], places
    return _Part(cells.where, [names[code] for code in used], codes, values, advice, found)
