"""A bare `{arm}` or `{context}` matches every column, also those that name or describe a row."""

import dataclasses
import re

import numpy as np

from qbwk_jax.base.errors import InputError
from qbwk_jax.files import cautions
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.headers import CONTEXT

_ROW_NAME = re.compile(r"(.* )?(id|index)|unnamed.*|task|instance|problem|row|run|seed|day|date")
_OVER_CONTEXTS = re.compile(rf"(grand )?({cautions.TOTAL})|average|avg|mean|overall|all|rank")


def without_row_names(cells: Cells, number: int, slot: str) -> Cells:
    layout, groups = cells.layout, cells.layout.groups or []

    def is_group(index: int) -> bool:
        name = cautions.words(layout.header[index])
        if _ROW_NAME.fullmatch(name) or (slot == CONTEXT and _OVER_CONTEXTS.fullmatch(name)):
            return False
        numbers = cautions.first_numbers(cells, index, 10)
        blank = not any(index < len(row) and row[index] for row in cells.first_rows[:10])
        numbered = index == 0 and numbers.size > 2 and (np.diff(numbers) == 1).all()
        return bool(blank or np.isfinite(numbers).any()) and not numbered

    kept = [place for place, index in enumerate(layout.numbers[number]) if is_group(index)]
    if not kept:
        raise InputError(f"{cells.where} has no column of numbers for '{slot}' to match.")
    if left := [f"'{groups[place]}'" for place in sorted({*range(len(groups))} - {*kept})]:
        cautions.warn(
            f"{cells.where}: these columns were not read as {slot[1:-1]}s: {', '.join(left[:9])}."
        )
    numbers = [[row[place] for place in kept] for row in layout.numbers]
    narrower = layout._replace(numbers=numbers, groups=[groups[place] for place in kept])
    return dataclasses.replace(cells, layout=narrower)
