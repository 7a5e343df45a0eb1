"""A bare `{arm}` matches every column, also those that name or describe a row."""

import dataclasses
import re

import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.files import cautions
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.headers import ARM

_ROW_NAME = re.compile(r"(.* )?(id|index)|unnamed.*|task|instance|problem|row|run|seed|day|date")


def without_row_names(cells: Cells, number: int) -> Cells:
    layout, arms = cells.layout, cells.layout.arms or []

    def is_arm(index: int) -> bool:
        if _ROW_NAME.fullmatch(cautions.words(layout.header[index])):
            return False
        numbers = cautions.first_numbers(cells, index, 10)
        blank = not any(index < len(row) and row[index] for row in cells.first_rows[:10])
        numbered = index == 0 and numbers.size > 2 and (np.diff(numbers) == 1).all()
        return (blank or np.isfinite(numbers).any()) and not numbered

    kept = [place for place, index in enumerate(layout.numbers[number]) if is_arm(index)]
    if not kept:
        raise InputError(f"{cells.where} has no column of numbers for '{ARM}' to match.")
    if left := [f"'{arms[place]}'" for place in sorted({*range(len(arms))} - {*kept})]:
        cautions.warn(f"{cells.where}: these columns were not read as arms: {', '.join(left[:9])}.")
    numbers = [[row[place] for place in kept] for row in layout.numbers]
    narrower = layout._replace(numbers=numbers, arms=[arms[place] for place in kept])
    return dataclasses.replace(cells, layout=narrower)
