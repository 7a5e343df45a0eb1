"""A log's column of the chances with which its arms were chosen."""

import dataclasses
import re

import numpy as np

from qbwk_jax.files import cautions
from qbwk_jax.files.bad_rows import is_empty
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.numbers import why_unreadable

_CHANCE = r"(p|prob|probs|proba|probability|chance)"
_CHOICE = r"(action|arm|choice|chosen|logging|logged|behaviou?r|selection|assignment|treatment)"
_NAME = re.compile(
    rf".*propensit.*|p ?score|prob|probability|{_CHOICE} {_CHANCE}|{_CHANCE} (of )?{_CHOICE}"
)


def taken_out(cells: Cells, values: np.ndarray, number: int) -> tuple[Cells, np.ndarray, int]:
    """The cells and the values without this wanted number, and its column."""
    numbers = list(cells.layout.numbers)
    (column,) = numbers.pop(number)
    narrower = dataclasses.replace(cells, layout=cells.layout._replace(numbers=numbers))
    return narrower, np.delete(values, number, axis=0), column


def note_impossible(cells: Cells, column: int, chances: np.ndarray, pulled: np.ndarray) -> None:
    """Each of the `pulled` rows without a chance above 0 and at most 1 becomes a bad row."""
    name = f"the propensity, '{cells.layout.header[column]}',"
    for row in np.flatnonzero(pulled & ~((chances > 0) & (chances <= 1))).tolist():
        cell = cells.columns[column][row]
        if is_empty(cell):
            fault = f"{name} is missing"
        elif np.isnan(chances[row]):
            fault = f"{name} is '{str(cell)[:40]}', which {why_unreadable(str(cell))}"
        else:
            fault = f"{name} is {chances[row]:g}, but a chance is above 0 and at most 1"
        cells.faults.setdefault(row, fault)


def warn_if_unused(cells: Cells) -> None:
    layout = cells.layout
    read = {*layout.worded, *(index for indices in layout.numbers for index in indices)}
    for index, header in enumerate(layout.header[:200]):
        if index in read or not _NAME.fullmatch(cautions.words(header)):
            continue
        # The smaller reading, since 0,125 is a chance and no thousands.
        chances = cautions.first_numbers(cells, index, smaller=True)
        if ((chances > 0) & (chances <= 1)).sum() > np.isfinite(chances).sum() / 2:
            return cautions.warn(
                f"{cells.where}: the column '{header}' was not used. If it is the chance with "
                f"which each row's arm was chosen, give --propensity '{header}'. Without that, an "
                "arm that was given the easy cases looks better than it is."
            )
