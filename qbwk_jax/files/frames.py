"""Tables in a DataFrame or a Parquet file."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.headers import positions


def from_frame(frame: pd.DataFrame, wanted: Sequence[str], where: str) -> Cells:
    require_size(len(frame), where)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    chosen = [frame.iloc[:, index] for index in positions(list(frame.columns), wanted, where)]
    filled = frame.notna().any(axis=1).to_numpy()
    columns = [
        column.to_numpy(float, na_value=np.nan) if index and column.dtype.kind in "biuf"
        else column.to_numpy() if column.dtype == np.float32
        else column.astype(object).where(column.notna(), None).to_numpy()
        for index, column in enumerate(chosen)
    ]  # fmt: skip
    return Cells(
        where, [column[filled] for column in columns], (np.flatnonzero(filled) + 1).tolist(), "row"
    )


def from_parquet(data: bytes, wanted: Sequence[str], where: str) -> Cells:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        require_size(file.metadata.num_rows, where)
        names = file.schema_arrow.names
        chosen = [names[index] for index in positions(names, wanted, where)]
        frame = file.read(columns=list(dict.fromkeys(chosen))).to_pandas(ignore_metadata=True)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{where} is not a readable Parquet file: {error}") from None
    # The columns that were not read may hold data, so no row counts as empty.
    return from_frame(frame.assign(**{"\0": 0}), chosen, where)
