"""Tables in an xlsx workbook."""

import dataclasses
import io
import itertools
import re
import zipfile
from collections.abc import Iterable
from typing import Any

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.cautions import warn
from qbwk_jax.files.cells import Cells, is_no_name, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, Layout, Row, Wanted
from qbwk_jax.files.layouts import layout_of


def from_workbook(data: bytes, wanted: Wanted, where: str, sheet: str | None) -> list[Cells]:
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
    whole = [title for title, fit in fits.items() if wanted.is_met(fit[0])]
    if len(whole) > 1 and wanted.names_arms:
        raise InputError(
            f"{where}: the sheets {', '.join(whole)} all have these columns. Choose one with "
            "--sheet or, if each sheet is an arm, leave out --arm."
        )
    shown = [title for title in whole if pages[title].sheet_state == "visible"]

    def read(title: str) -> Cells:
        if not heads[title]:
            raise InputError(f"{where} is empty.")
        start, place = fits[title][1], f"{where}, sheet {title}"
        layout = layout_of(heads[title][start], wanted, place)
        rows = enumerate(itertools.islice(pages[title].iter_rows(), start + 1, None), start + 2)
        cells = _sheet_cells(rows, layout, heads[title][start + 1 :], place)
        return dataclasses.replace(cells, sheet=title)

    chosen = shown or whole or [max(fits, key=lambda title: fits[title][0])]
    if len(chosen) > 1 and (others := [f"'{t}'" for t in heads if heads[t] and t not in chosen]):
        warn(
            f"{where}: each sheet was read as an arm, except those that are hidden or lack the "
            f"columns: {', '.join(others)}."
        )
    return [read(title) for title in chosen]


def _sheet_cells(
    rows: Iterable[tuple[int, Any]], layout: Layout, first_rows: list[Row], where: str
) -> Cells:
    lines: list[int] = []
    columns: dict[int, list[Any]] = {index: [] for index in layout.indices}
    cells = Cells(where, layout, columns, lines, first_rows, "row")
    for number, row in rows:
        if all(cell.value is None or not str(cell.value).strip() for cell in row):
            continue
        for index, column in columns.items():
            if index >= len(row):
                column.append(None)
            else:
                column.append(_as_shown(row[index]) if index in layout.worded else row[index].value)
        if layout.names is not None and is_no_name(columns[layout.names][-1]):
            cells.note_nameless(len(lines), [cell.value for cell in row])
        lines.append(number)
    require_size(len(lines), where, layout)
    return cells


def _as_shown(cell: Any) -> Any:
    """A numeric name with the zeros that its format shows: 007, 39.90."""
    if type(cell.value) not in (int, float) or not (
        shape := re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format)
    ):
        return cell.value
    shown = f"{cell.value:0{len(shape[0])}.{len(shape[2] or '')}f}"
    return shown if float(shown) == cell.value else cell.value  # Rounding must not merge two arms.
