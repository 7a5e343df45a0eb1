"""Rows that cannot be used: why, and whether leaving them out would bias the result."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cautions import warn
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.numbers import why_unreadable
from qbwk_jax.problems.problem import NO_REFUNDS

# Such a cell says something of its value: it is a loss, a bound, a failure, or in other units.
_INFORMATIVE = re.compile(r"\d|inf|∞|time.?out|mem.?out|crash|fail|error|none|nil|free", re.I)
_EXAMINED = 10_000


class Entries(NamedTuple):
    """A table's rows or, if it is wide, those of each arm in turn."""

    cells: Cells
    codes: np.ndarray  # The arm, or -1.
    names: Sequence[str]
    values: np.ndarray  # The reward, each cost, and then the trials if there are any.
    has_trials: bool


def usable(entries: Entries, data: np.ndarray, skip_bad_rows: bool) -> np.ndarray:
    """Those of the `data` that are sound. Any other is an error, unless it may be skipped."""
    cells, codes, names, values, has_trials = entries
    wrong = _wrong(values, has_trials)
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
    if not skip_bad_rows:
        advice = (
            f"Correct such rows ({share}): the others alone would give a biased result."
            if biased
            else f"Correct it or, if such rows ({share}) are otherwise like the others, give "
            "--skip-bad-rows to leave them out."
        )
        raise InputError(f"{cause}. {advice}")
    warn(f"Skipped {share} rows{', which biases the result' * biased}. Among them: {cause}.")
    for lost in np.setdiff1d(codes[bad & (codes >= 0)], codes[keep])[:5]:
        warn(
            f"{cells.where}: every row of the arm '{names[lost]}' was skipped, so the arm is gone."
        )
    return keep


def _wrong(values: np.ndarray, has_trials: bool) -> np.ndarray:
    wrong = ~(np.abs(values) < 1e30)
    wrong[1:] |= values[1:] < 0
    if has_trials:
        wrong[-1] |= (values[-1] == 0) | (np.floor(values[-1]) != values[-1])
    return wrong


def _idle(entries: Entries) -> np.ndarray:
    """No trials and no totals."""
    idle = ((entries.values == 0) | np.isnan(entries.values)).all(axis=0)
    for number, entry in np.argwhere(np.isnan(entries.values) & idle):
        idle[entry] &= _is_empty(entries.cells.locate(number, entry)[1], "-–—")
    return idle


def _is_empty(cell: Any, fillers: str = "") -> bool:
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
    if _is_empty(cell, "-–—"):
        head = entries.values[number, :_EXAMINED]
        # Where a column never says 0, it may well leave its zeros empty.
        if number == 0 and not (head == 0).any():
            return f"{place}: the value is missing. If that means 0, write 0", True
        return f"{place}: the value is missing", False
    if np.isnan(value):
        return f"{shown} {why_unreadable(str(cell))}", bool(_INFORMATIVE.search(str(cell)))
    if not abs(value) < 1e30:
        return f"{shown} is too large", True
    if is_trials and value == 0:
        return f"{place}: it has totals but no trials. Add them to another row of its arm", True
    if is_trials:
        return f"{shown} is not a whole number of trials", True
    return f"{shown} is negative. {NO_REFUNDS}. Count a refund in the reward", True
