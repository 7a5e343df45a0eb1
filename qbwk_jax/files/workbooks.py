"""Tables in an xlsx workbook."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.headers import SEARCHED_ROWS, best_header, plain, positions


def from_workbook(data: bytes, wanted: Sequence[str], where: str, sheet: str | None) -> Cells:
    import openpyxl

    try:
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError):
        raise InputError(
            f"{where} is a zip file, but not a readable .xlsx workbook. Save it as .xlsx or CSV."
        ) from None
    pages: dict[str, Any] = {page.title: page for page in book.worksheets}
    if sheet is not None and sheet not in pages:
        raise unknown_name("sheet", sheet, pages, where)
    heads = {}
    for title in pages if sheet is None else [sheet]:
        pages[
            title
        ].reset_dimensions()  # Some writers record a wrong size, which would cut rows off.
        heads[title] = list(
            itertools.islice(pages[title].iter_rows(values_only=True), SEARCHED_ROWS)
        )
    fits = {title: best_header(rows, wanted) for title, rows in heads.items()}
    if (
        len(
            whole := [
                title for title, fit in fits.items() if fit[0][0] == len(set(map(plain, wanted)))
            ]
        )
        > 1
    ):
        raise InputError(
            f"{where}: the sheets {', '.join(whole)} all have these columns. Choose one with "
            "--sheet."
        )
    title = max(fits, key=lambda title: fits[title][0])
    if not heads[title]:
        raise InputError(f"{where} is empty.")
    start, where = fits[title][1], f"{where}, sheet {title}"
    return _sheet_cells(
        itertools.islice(pages[title].iter_rows(), start + 1, None),
        start + 2,
        positions(heads[title][start], wanted, where),
        where,
    )


def _sheet_cells(rows: Iterable[Any], first_row: int, indices: list[int], where: str) -> Cells:
    lines: list[int] = []
    cells = Cells(where, [[] for _ in indices], lines, "row")
    for number, row in enumerate(rows, first_row):
        if all(cell.value is None or not str(cell.value).strip() for cell in row):
            continue
        lines.append(number)
        for position, (column, index) in enumerate(zip(cells.columns, indices, strict=True)):
            column.append(
                None
                if index >= len(row)
                else row[index].value
                if position
                else _as_shown(row[index])
            )
    return cells


def _as_shown(cell: Any) -> Any:
    """A numeric name with the zeros that its format shows: 007, 39.90."""
    if type(cell.value) not in (int, float) or not (
        shape := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format)
    ):
        return cell.value
    shown = f"{cell.value:0{len(shape[0])}.{len(shape[2] or '')}f}"
    return shown if float(shown) == cell.value else cell.value  # Rounding must not merge two arms.
