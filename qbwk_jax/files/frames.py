"""Tables in a DataFrame or a Parquet file."""

import numpy as np
import pandas as pd

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import NO_NAME, Cells, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, Layout, Wanted
from qbwk_jax.files.layouts import layout_of


def from_frame(frame: pd.DataFrame, wanted: Wanted, where: str) -> Cells:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    elif wanted.arm == "" and "" not in frame.columns and frame.index.nlevels == 1:
        frame = frame.rename_axis("").reset_index()
    layout = layout_of(list(frame.columns), wanted, where)
    require_size(len(frame), where, layout)
    filled = frame.notna().any(axis=1).to_numpy()
    columns = {
        index: _cells(frame.iloc[:, index], index, layout)[filled] for index in layout.indices
    }
    rows = np.flatnonzero(filled)
    cells = Cells(where, layout, columns, (rows + 1).tolist(), _head(frame), "row")
    for row in _nameless(cells):
        cells.note_nameless(row, frame.iloc[rows[row]])
    return cells


def _nameless(cells: Cells) -> list[int]:
    """The first and last rows without an arm. Reading all of a frame's rows would be slow."""
    if cells.layout.names is None:
        return []
    names = pd.Series(cells.columns[cells.layout.names])
    rows = np.flatnonzero(names.isna() | names.isin(NO_NAME)).tolist()
    return rows[:SEARCHED_ROWS] + rows[SEARCHED_ROWS:][-SEARCHED_ROWS:]


def from_parquet(data: bytes, wanted: Wanted, where: str) -> Cells:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        names, size = file.schema_arrow.names, file.metadata.num_rows
        layout = layout_of(names, wanted, where)
        require_size(size, where, layout)
        frame = file.read([names[i] for i in layout.indices]).to_pandas(ignore_metadata=True)
        head = next(file.iter_batches(SEARCHED_ROWS), None)
        first_rows = [] if head is None else _head(head.to_pandas(ignore_metadata=True))
        # The columns that were not read may hold data, so no row counts as empty.
        columns = {index: _cells(frame[names[index]], index, layout) for index in layout.indices}
        cells = Cells(where, layout, columns, range(1, size + 1), first_rows, "row")
        if rows := _nameless(cells):
            for row, record in zip(rows, file.read().take(rows).to_pylist(), strict=True):
                cells.note_nameless(row, record.values())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{where} is not a readable Parquet file: {error}") from None
    return cells


def _head(frame: pd.DataFrame) -> list[list[object]]:
    return frame.head(SEARCHED_ROWS).to_numpy(object).tolist()


def _cells(column: pd.Series, index: int, layout: Layout) -> np.ndarray:
    if index not in layout.worded and column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype == np.float32:  # As objects, names such as 39.9 would gain digits.
        return column.to_numpy()
    return column.astype(object).where(column.notna(), None).to_numpy()
