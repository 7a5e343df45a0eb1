"""Rows that cannot be used: why, and whether leaving them out would bias the result."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cautions import warn
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.numbers import why_unreadable
from qbwk_jax.problems.kinds import NO_REFUNDS

# Such a cell says something of its value: it is a loss, a bound, a failure, or in other units.
_INFORMATIVE = re.compile(r"\d|inf|∞|time.?out|mem.?out|crash|fail|error|none|nil|free", re.I)
_EXAMINED = 10_000
_DASHES = "-–—"
_CLEARLY = 2.5  # Standard errors.


class Entries(NamedTuple):
    """A table's rows or, if it is wide, those of each group of columns in turn."""

    cells: Cells
    codes: np.ndarray  # The arm, or -1.
    names: Sequence[str]
    values: np.ndarray  # The reward, each cost, and then the trials if there are any.
    has_trials: bool
    signed: Sequence[int] = (0,)  # The values that may be negative.


def with_blanks(entries: Entries, data: np.ndarray, blank: float) -> Entries:
    """With `blank` in each empty cell of a reward or a cost. A row without trials stays empty."""
    values, outcomes = entries.values.copy(), len(entries.values) - entries.has_trials
    pulled = data & (entries.codes >= 0) & (values[-1] > 0 if entries.has_trials else True)
    for number, entry in np.argwhere(np.isnan(values[:outcomes]) & pulled):
        place, cell = entries.cells.locate(number, entry)
        if is_empty(cell, _DASHES):
            if blank < 0 and number not in entries.signed:
                raise InputError(f"{place} is empty, and --blank is {blank:g}. {NO_REFUNDS}.")
            values[number, entry] = blank
    return entries._replace(values=values)


def usable(entries: Entries, data: np.ndarray, skip_bad_rows: bool) -> np.ndarray:
    """Those of the `data` that are sound. Any other is an error, unless it may be skipped."""
    cells, codes, names, _, has_trials, _ = entries
    wrong = _wrong(entries)
    if has_trials:
        data = data & ~_idle(entries)
    faulty = np.zeros(len(cells.lines), bool)
    faulty[list(cells.faults)] = True
    bad = (data & ((codes < 0) | wrong.any(axis=0))) | np.resize(faulty, data.size)
    keep = data & ~bad
    if not bad.any():
        return keep
    causes = [_cause(entries, wrong, int(entry)) for entry in np.flatnonzero(bad)[:_EXAMINED]]
    cause, biased = max(causes, key=lambda cause: cause[1])
    share = f"{bad.sum():,} of {bad.size:,}"
    if not keep.any():
        raise InputError(f"{cause}. No row can be used.")
    unlike = _unlike_the_others(entries, bad, keep)
    biased |= bool(unlike)
    if not skip_bad_rows:
        advice = (
            f"Correct such rows ({share}): the others alone would give a biased result{unlike}."
            if biased
            else f"Correct it or, if such rows ({share}) are otherwise like the others, give "
            "--skip-bad-rows to leave them out."
        )
        raise InputError(f"{cause}. {advice}")
    warn(
        f"Skipped {share} rows{', which biases the result' * biased}{unlike}. Among them: {cause}."
    )
    for lost in np.setdiff1d(codes[bad & (codes >= 0)], codes[keep])[:5]:
        warn(
            f"{cells.where}: every row of the arm '{names[lost]}' was skipped, so the arm is gone."
        )
    return keep


def _unlike_the_others(entries: Entries, bad: np.ndarray, keep: np.ndarray) -> str:
    """In words, if the values that the bad rows do have differ from those of their arms' others."""
    cells, codes, _, values, has_trials, _ = entries
    with np.errstate(divide="ignore", invalid="ignore"):
        outcomes = values[:-1] / values[-1] if has_trials else values
    for indices, column in zip(cells.layout.numbers, outcomes, strict=False):
        known = (bad | keep) & (codes >= 0) & (np.abs(column) < 1e30)
        arms, own, left_out = codes[known], column[known], bad[known]
        size = np.maximum(np.bincount(arms), 1)
        deviations, drawn = own - (np.bincount(arms, own) / size)[arms], np.bincount(arms, left_out)
        # The variance of their sum, had each arm's bad rows been picked at random.
        scatter = np.bincount(arms, deviations**2) / np.maximum(size - 1, 1)
        variance = (scatter * drawn * (1 - drawn / size)).sum()
        if abs(deviations[left_out].sum()) > _CLEARLY * variance**0.5 > 1e-9 * np.abs(own).max():
            name = cells.layout.header[indices[0]] if len(indices) == 1 else "value"
            return (
                f", since their '{name}' averages {own[left_out].mean():.3g} and that of the "
                f"others {own[~left_out].mean():.3g}"
            )
    return ""


def _wrong(entries: Entries) -> np.ndarray:
    _, codes, _, values, has_trials, signed = entries
    wrong = ~(np.abs(values) < 1e30)
    wrong |= (values < 0) & ~np.isin(np.arange(len(values)), signed)[:, None]
    if has_trials:
        wrong[-1] |= np.floor(values[-1]) != values[-1]
        # Totals can come a day after their trials, but not without any.
        pulled = codes[(values[-1] > 0) & ~wrong.any(axis=0)]
        wrong[-1] |= (values[-1] == 0) & ~np.isin(codes, pulled)
    return wrong


def _idle(entries: Entries) -> np.ndarray:
    """No trials and no totals."""
    idle = ((entries.values == 0) | np.isnan(entries.values)).all(axis=0)
    for number, entry in np.argwhere(np.isnan(entries.values) & idle):
        idle[entry] &= is_empty(entries.cells.locate(number, entry)[1], _DASHES)
    return idle


def is_empty(cell: Any, fillers: str = "") -> bool:
    is_nan = isinstance(cell, float) and np.isnan(cell)
    return cell is None or is_nan or not str(cell).strip().strip(fillers)


def _cause(entries: Entries, wrong: np.ndarray, entry: int) -> tuple[str, bool]:
    """With whether the row is known to differ from the others."""
    cells, row = entries.cells, entry % len(entries.cells.lines)
    if row in cells.faults:
        return f"{cells.place(row)}: {cells.faults[row]}", False
    if entries.codes[entry] < 0:
        return f"{cells.place(row, cells.layout.names)}: the arm is missing", False
    number = int(wrong[:, entry].argmax())
    (place, cell), value = cells.locate(number, entry), entries.values[number, entry]
    shown = f"{place}: '{str(cell)[:40]}'"
    is_trials = entries.has_trials and number == len(wrong) - 1
    if is_empty(cell, _DASHES):
        head = entries.values[number, :_EXAMINED]
        offer = "" if is_trials else ". If an empty cell means 0, give --blank 0"
        # Where a column never says 0, it may well leave its zeros empty.
        return f"{place}: the value is missing{offer}", number == 0 and not (head == 0).any()
    if np.isnan(value):
        return f"{shown} {why_unreadable(str(cell))}", bool(_INFORMATIVE.search(str(cell)))
    if not abs(value) < 1e30:
        return f"{shown} is too large", True
    if is_trials and value == 0:
        return f"{place}: it has totals but no trials, and no other row of its arm has any", True
    if is_trials:
        return f"{shown} is not a whole number of trials", True
    return f"{shown} is negative. {NO_REFUNDS}, or count a refund in the reward", True
