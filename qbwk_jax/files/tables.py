"""Telling a table's format from its content."""

import re
from pathlib import Path

import pandas as pd

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.arff import from_arff, is_arff
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.delimited import from_delimited
from qbwk_jax.files.frames import from_frame, from_parquet
from qbwk_jax.files.headers import ARM, Wanted
from qbwk_jax.files.json_records import from_json
from qbwk_jax.files.text import decode, read_bytes
from qbwk_jax.files.workbooks import from_workbook


def read_cells(
    source: Path | pd.DataFrame, wanted: Wanted, encoding: str | None, sheet: str | None
) -> Cells:
    if isinstance(source, pd.DataFrame):
        return from_frame(source, wanted, "the DataFrame")
    data, where = read_bytes(source), str(source)
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return from_parquet(data, wanted, where)
    if data.startswith(b"PK\x03\x04"):
        return from_workbook(data, wanted, where, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{where} is an old .xls workbook, or has a password. Save it as .xlsx or CSV."
        )
    text = decode(data, where, encoding, [name.replace(ARM, "") for name in wanted.columns])
    del data
    if not text.strip():
        raise InputError(f"{where} is empty.")
    if re.match(r"\s*((#|//|```).*\n\s*){0,20}(\[\s*)?\{", text):
        return from_json(text, wanted, where)
    return (from_arff if is_arff(text) else from_delimited)(text, wanted, where)
