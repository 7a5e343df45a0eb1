"""Tables in an xlsx workbook."""

import io
import itertools
import re
import zipfile
from collections.abc import Iterable
from typing import Any

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, Layout, Row, Wanted
from qbwk_jax.files.layouts import layout_of


def from_workbook(data: bytes, wanted: Wanted, where: str, sheet: str | None) -> Cells:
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
    heads: dict[str, list[Row]] = {}
    for title in pages if sheet is None else [sheet]:
        # Some writers record a wrong size, which would cut rows off.
        pages[title].reset_dimensions()
        heads[title] = list(
            itertools.islice(pages[title].iter_rows(values_only=True), SEARCHED_ROWS)
        )
    fits = {title: wanted.best_header(rows) for title, rows in heads.items()}
    if len(whole := [title for title, fit in fits.items() if wanted.is_met(fit[0])]) > 1:
        raise InputError(
            f"{where}: the sheets {', '.join(whole)} all have these columns. Choose one with "
            "--sheet."
        )
    title = max(fits, key=lambda title: fits[title][0])
    if not heads[title]:
        raise InputError(f"{where} is empty.")
    start, where = fits[title][1], f"{where}, sheet {title}"
    layout = layout_of(heads[title][start], wanted, where)
    rows = enumerate(itertools.islice(pages[title].iter_rows(), start + 1, None), start + 2)
    return _sheet_cells(rows, layout, heads[title][start + 1 :], where)


def _sheet_cells(
    rows: Iterable[tuple[int, Any]], layout: Layout, first_rows: list[Row], where: str
) -> Cells:
    lines: list[int] = []
    columns: dict[int, list[Any]] = {index: [] for index in layout.indices}
    for number, row in rows:
        if all(cell.value is None or not str(cell.value).strip() for cell in row):
            continue
        lines.append(number)
        for index, column in columns.items():
            if index >= len(row):
                column.append(None)
            else:
                column.append(_as_shown(row[index]) if index == layout.names else row[index].value)
    require_size(len(lines), where, layout)
    return Cells(where, layout, columns, lines, first_rows, "row")


def _as_shown(cell: Any) -> Any:
    """A numeric name with the zeros that its format shows: 007, 39.90."""
    if type(cell.value) not in (int, float) or not (
        shape := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format)
    ):
        return cell.value
    shown = f"{cell.value:0{len(shape[0])}.{len(shape[2] or '')}f}"
    return shown if float(shown) == cell.value else cell.value  # Rounding must not merge two arms.
