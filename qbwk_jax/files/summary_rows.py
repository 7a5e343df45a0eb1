"""The rows of totals and subtotals that exports put among the data."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qbwk_jax.files.cautions import TOTAL, warn
from qbwk_jax.files.cells import NO_NAME, Cells

_SUMS = rf"(grand|sub)?[ -]?({TOTAL})"
_AVERAGES = r"average|avg|mean|mittelwert|durchschnitt|moyenne|promedio"
_SUSPECT = rf"(?i)^\W*({_SUMS}|{_AVERAGES})([ :(\-].*)?$|.* ({_SUMS}|ergebnis)\W*$"
# No arm is likely to be called this, so such a row need not add up: its export may be filtered.
_TELLING = re.compile(rf"{_SUMS} ?:.*|(grand|sub)[ -]?total\b.*", re.IGNORECASE)
_FEW = 10
_MOST_WORDS = 5


def summary_rows(
    cells: Cells, codes: np.ndarray | None, names: Sequence[str], values: np.ndarray
) -> np.ndarray:
    """Which rows they are. `values` has a row for each column that was read as numbers."""
    size, labels = values.shape[1], _suspects(cells.columns[0]) if cells.layout.names != 0 else {}
    nameless = np.zeros(size, bool)
    if codes is not None:
        nameless = np.isin(codes, [-1, *(i for i, name in enumerate(names) if name in NO_NAME)])
        named = [
            (name, np.flatnonzero(codes == i)) for i, name in enumerate(names) if _is_label(name)
        ]
        aside = [(text, np.array([row])) for row, texts in cells.nameless.items() for text in texts]
        for label, rows in [*named, *(pair for pair in aside if _is_label(pair[0]))]:
            labels[label] = np.union1d(labels.get(label, []), rows).astype(int)
        labels = {
            label: rows
            for label, rows in labels.items()
            if label in names or not _is_about_a_pull(label, rows, codes, nameless, values)
        }
    ordinary, found = ~nameless, np.zeros(size, bool)
    for rows in labels.values():
        ordinary[rows] = False
    if ordinary.all() or not ordinary.any():
        _warn_about_unlabelled(cells, codes, values)
        return found
    sums, means = _agreement(values, ordinary, codes)
    inner = np.flatnonzero(ordinary)
    for label, rows in labels.items():
        at_an_end = (rows < inner[0]) | (rows > inner[-1])
        if _TELLING.fullmatch(label.strip()):
            few = rows.size == 1 or (rows.size < _FEW and at_an_end.all())
            found[rows] |= few or _is_far_above(values, rows, ordinary)
        is_average = re.match(rf"(?i)\W*({_AVERAGES})", label) is not None
        found[rows] |= (means if is_average else sums)[rows].mean() > 0.75
    # Among many rows without an arm, a few would add up by chance.
    unnamed = nameless & ~found
    found |= unnamed & sums & (sums[unnamed].sum() > 0.75 * unnamed.sum() or _ends(size))
    if found.any():
        first, count = int(found.argmax()), int(found.sum())
        label = next((f" ('{label}')" for label, rows in labels.items() if first in rows), "")
        warn(
            f"{cells.place(first)} is a totals row{label}, and was left out"
            + (f", like {count - 1:,} more." if count > 1 else ".")
        )
    for label, rows in labels.items():
        if rows.size < _FEW and not found[rows].any() and label not in names:
            warn(
                f"{cells.place(rows[0])} ('{label}') was read as data. Delete it if it is a total."
            )
    return found


def _ends(size: int) -> np.ndarray:
    return np.isin(np.arange(size), (0, size - 1))


def _suspects(column: Any) -> dict[str, np.ndarray]:
    """The rows of each label that reads like a total."""
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return {}
    text = pd.Series(
        [cell if type(cell) is str else "" for cell in column], dtype="string[pyarrow]"
    )
    chosen = text[text.str.fullmatch(f"(?i:{_SUSPECT.removeprefix('(?i)')})").to_numpy(bool)]
    groups = chosen.groupby(chosen).groups.items()
    return {str(label): np.asarray(rows) for label, rows in groups if _is_label(str(label))}


def _is_label(text: str) -> bool:
    """Whether it reads like the label of a total, and not like a sentence about one."""
    short = len(text.split()) <= _MOST_WORDS or _TELLING.fullmatch(text.strip())
    return bool(re.match(_SUSPECT, text) and short and "?" not in text)


def _is_about_a_pull(
    label: str, rows: np.ndarray, codes: np.ndarray, nameless: np.ndarray, values: np.ndarray
) -> bool:
    """Whether free text, such as a prompt, stands beside an arm and values that other rows have."""
    if re.fullmatch(rf"(?i)\W*({_SUMS}|{_AVERAGES})\W*", label) or nameless[rows].any():
        return False
    others = np.ones(codes.size, bool)
    others[rows] = False
    alike = (np.isin(values[0, row], values[0, others & (codes == codes[row])]) for row in rows)
    return (
        rows.size < _FEW <= others.sum() and all(alike) and not _is_far_above(values, rows, others)
    )


def _is_far_above(values: np.ndarray, rows: np.ndarray, ordinary: np.ndarray) -> bool:
    """Whether each row, in some column, is beyond all ordinary ones, and they are rare."""
    sizes = np.abs(np.nan_to_num(values))
    beyond = (sizes[:, rows] > sizes[:, ordinary].max(axis=1, keepdims=True)).any(axis=0)
    return bool(beyond.all() and 2 * rows.size <= ordinary.sum())


def _agreement(
    values: np.ndarray, ordinary: np.ndarray, codes: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each other row, whether it holds the sums, and whether the means, of some ordinary rows.

    Those are all of them, the unbroken ones just above or below it, or those of its own arm.
    """
    rows, finite = np.flatnonzero(~ordinary), np.isfinite(values) & (np.abs(values) < 1e30)
    kept, own, given = np.where(finite & ordinary, values, 0.0), values[:, rows], finite[:, rows]
    starts = np.cumsum(ordinary & ~np.append(False, ordinary[:-1]))
    groups = [
        (np.zeros_like(starts), np.zeros_like(rows)),
        (starts, starts[rows]),
        (starts, starts[rows] + 1),
    ]
    if codes is not None:
        groups.append((codes + 1, codes[rows] + 1))
    sums, means = np.zeros((2, ordinary.size), bool)
    for member, wanted in groups:
        length = member.max() + 2
        total = np.stack([np.bincount(member, column, length) for column in kept])[:, wanted]
        count = np.bincount(member, ordinary, length)[wanted]
        added = np.isclose(own, total, rtol=2e-3, atol=0)
        averaged = np.isclose(own, total / np.maximum(count, 1), rtol=1e-2, atol=0)
        # A total's row gives the mean of a rate.
        fits = (added | averaged | ~given).all(axis=0) & (added & (total != 0)).any(axis=0)
        sums[rows] |= fits & ((count > 1) | (given.sum(axis=0) > 1) | (np.abs(own) > 1).any(axis=0))
        means[rows] |= (averaged | ~given).all(axis=0) & given.any(axis=0) & (count > 1)
    return sums, means


def _warn_about_unlabelled(cells: Cells, codes: np.ndarray | None, values: np.ndarray) -> None:
    """A first or last row that adds up the others, under a label in some other language."""
    sums = np.where(np.isfinite(values), values, 0.0).sum(axis=1)
    for row in {0, values.shape[1] - 1} if values.shape[1] > 2 else ():
        given = np.isfinite(values[:, row])
        adds_up = np.allclose(2 * values[given, row], sums[given], rtol=2e-3, atol=0)
        alone = values.shape[1] >= _FEW if codes is None else (codes == codes[row]).sum() == 1
        if adds_up and alone and (np.abs(values[given, row]) > (codes is None)).any():
            warn(
                f"{cells.place(row)} adds up the other rows. It was read as "
                f"{'data' if codes is None else 'an arm'}: delete it if it is a totals row."
            )
