"""The wanted columns of a table, as every reader gives them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from qbwk_jax.base import limits
from qbwk_jax.base.errors import InputError


@dataclasses.dataclass
class Cells:
    """Each wanted column's cells: text as typed, or numbers where the format has them."""

    where: str
    columns: list[Any]
    lines: Sequence[int]
    noun: str = "line"
    delimiter: str | None = None
    all_text: bool = False
    faults: dict[int, str] = dataclasses.field(default_factory=dict)  # Of whole rows.


def require_size(rows: int, where: str) -> None:
    if rows > limits.LOG_ROWS:
        raise InputError(f"{where} has more than the limit of {limits.LOG_ROWS:,} rows.")
