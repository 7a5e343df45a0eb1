"""Finding the header among title rows, and the wanted columns in it."""

import re
import unicodedata
from collections.abc import Sequence

from qbwk_jax.base.errors import InputError, unknown_name

SEARCHED_ROWS = 100


def plain(name: object) -> str:
    """A name without its case and spacing."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def best_header(
    rows: Sequence[Sequence[object]], wanted: Sequence[str]
) -> tuple[tuple[int, int], int]:
    """How well the likeliest header fits, and its index: the first with the most wanted names."""
    names = {plain(name) for name in wanted}
    fits = []
    for row in rows:
        cells = [plain(cell) for cell in row if cell is not None and plain(cell)]
        found = len(names.intersection(cells))
        fits.append((found, 0 if found == len(names) else len(cells)))
    return (max(fits), fits.index(max(fits))) if fits else ((0, 0), 0)


def positions(header: Sequence[object], wanted: Sequence[str], where: str) -> list[int]:
    spelled = ["" if cell is None else str(cell).strip() for cell in header]
    found = []
    for name in wanted:
        matches = [i for i, cell in enumerate(spelled) if cell == name] or [
            i for i, cell in enumerate(spelled) if plain(cell) == plain(name)
        ]
        if not matches:
            raise unknown_name("column", name, filter(None, spelled), where)
        if len(matches) > 1:
            raise InputError(
                f"{where}: columns {matches[0] + 1} and {matches[1] + 1} are both called "
                f"'{name}'. Rename one."
            )
        found.append(matches[0])
    return found
