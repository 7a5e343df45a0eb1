"""A problem from a log with one row for each pull."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError, InputWarning
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.columns import arm_names, number_columns
from qbwk_jax.files.headers import plain
from qbwk_jax.files.tables import read_cells
from qbwk_jax.problems.problem import Problem, relabelled

_FEW_ROWS = 10
_OUTLIER_FACTOR = 20
_TOTAL = re.compile(
    r"(grand|sub)?(totals?|totale|sum|summe|somme|gesamt|gesamtergebnis|итого|合計|合计|总计)(:.*)?"
)


def read_log(
    source: Path | pd.DataFrame,
    arm: str,
    reward: str,
    budget: Mapping[str, float],
    *,
    skip_bad_rows: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Problem:
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not '{decimal}'.")
    headers = [arm, reward, *budget]
    cells = read_cells(source, headers, encoding, sheet)
    if not cells.lines:
        raise InputError(f"{cells.where} has a header but no rows.")
    (codes, names), values = arm_names(cells.columns[0]), number_columns(cells, headers, decimal)
    keep = ~_totals_row(cells, codes, names, values)
    bad = keep & ((codes < 0) | ~((values >= 0) & (values < 1e30)).all(axis=0))
    bad[list(cells.faults)] = True
    if bad.any():
        cause = _cause(cells, headers, int(bad.argmax()), codes, values)
        if not (keep & ~bad).any():
            raise InputError(f"{cause}. No row can be used.")
        if not skip_bad_rows:
            raise InputError(
                f"{cause}. Correct it, or give --skip-bad-rows to leave out such rows "
                f"({bad.sum():,} of {bad.size:,})."
            )
        _warn(f"Skipped {bad.sum():,} of {bad.size:,} rows. The first: {cause}.")
        keep &= ~bad
        for lost in sorted(
            set(codes[bad & (codes >= 0)].tolist()) - set(np.unique(codes[keep]).tolist())
        )[:5]:
            _warn(
                f"{cells.where}: every row of the arm '{names[lost]}' was skipped, so the arm is "
                "gone."
            )
    used, codes = np.unique(codes[keep], return_inverse=True)
    names, values = [names[index] for index in used], values[:, keep]
    if len(names) > limits.ARMS:
        raise InputError(
            f"{cells.where}: the column '{arm}' has {len(names):,} different arms, and the limit "
            f"is {limits.ARMS:,}."
        )
    _warn_about_arms(cells.where, names, np.bincount(codes))
    _warn_about_outliers(cells, headers[1:], values, np.flatnonzero(keep))
    # The horizon's own row is called "time".
    resources = [f"{name} (column)" if name == "time" else name for name in budget]
    problem = Problem.log(
        codes, values[0], values[1:], list(budget.values()), arms=names, resources=resources
    )
    return relabelled(problem, reward=reward)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=5)


def _cause(
    cells: Cells, headers: Sequence[str], row: int, codes: np.ndarray, values: np.ndarray
) -> str:
    place = f"{cells.where}, {cells.noun} {cells.lines[row]}"
    if row in cells.faults:
        return f"{place}: {cells.faults[row]}"
    if codes[row] < 0:
        return f"{place}, column '{headers[0]}': the arm is missing"
    index = int(np.argmin((values[:, row] >= 0) & (values[:, row] < 1e30)))
    cell, value = cells.columns[index + 1][row], values[index, row]
    if cell is None or not str(cell).strip() or (isinstance(cell, float) and np.isnan(cell)):
        return f"{place}, column '{headers[index + 1]}': the value is missing"
    fault = (
        "is not a number"
        if np.isnan(value)
        else "is negative, and rewards and costs may not be"
        if value < 0
        else "is too large"
    )
    return f"{place}, column '{headers[index + 1]}': '{str(cell)[:40]}' {fault}"


def _totals_row(
    cells: Cells, codes: np.ndarray, names: list[str], values: np.ndarray
) -> np.ndarray:
    """A first or last row that is named as a total, or not at all, and that adds up the others."""
    totals = np.zeros(codes.size, bool)
    sums = np.nansum(np.where(np.isfinite(values), values, 0.0), axis=1)
    for row in {0, codes.size - 1} if codes.size > 2 else ():
        given = np.isfinite(values[:, row])
        adds_up = (values[given, row] > 0).any() and np.allclose(
            2 * values[given, row], sums[given], rtol=2e-3, atol=0
        )
        place = f"{cells.where}, {cells.noun} {cells.lines[row]}"
        if adds_up and (codes[row] < 0 or _TOTAL.fullmatch(plain(names[codes[row]]))):
            totals[row] = True
            _warn(f"{place} is a totals row, and was left out.")
        elif adds_up and (codes == codes[row]).sum() == 1:
            _warn(
                f"{place} adds up the other rows. It was read as an arm: delete it if it is a "
                "totals row."
            )
    return totals


def _warn_about_arms(where: str, names: list[str], counts: np.ndarray) -> None:
    if few := [
        f"'{name}' ({count})"
        for name, count in zip(names, counts, strict=True)
        if count < _FEW_ROWS
    ]:
        more = f" and {len(few) - 5} more" if len(few) > 5 else ""
        _warn(
            f"{where}: these arms have very few rows, which stand for their whole distribution: "
            f"{', '.join(few[:5])}{more}."
        )
    first_spelling: dict[str, str] = {}
    for name in names:
        if _TOTAL.fullmatch(plain(name)):
            _warn(f"{where}: '{name}' was read as an arm. Delete it if it is a totals row.")
        if (other := first_spelling.setdefault(" ".join(name.casefold().split()), name)) != name:
            _warn(
                f"{where}: '{other}' and '{name}' differ only in case or spacing, and were read "
                "as two arms."
            )


def _warn_about_outliers(
    cells: Cells, headers: Sequence[str], values: np.ndarray, rows: np.ndarray
) -> None:
    for header, column in zip(headers, values, strict=True):
        positive = column[column > 0]
        if positive.size < 5:
            continue
        usual = np.quantile(positive, 0.99, method="lower")
        if positive.max() > _OUTLIER_FACTOR * usual:
            _warn(
                f"{cells.where}, {cells.noun} {cells.lines[rows[column.argmax()]]}, column "
                f"'{header}': {positive.max():g} is an "
                f"outlier, {positive.max() / usual:,.0f} times the usual top of {usual:g}. It "
                "sets the scale, and so widens every interval."
            )
