"""Telling a table's format from its content."""

import contextlib
import re
from pathlib import Path

import pandas as pd

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.arff import from_arff, is_arff
from qbwk_jax.files.cells import Cells
from qbwk_jax.files.delimited import from_delimited
from qbwk_jax.files.frames import from_frame, from_parquet
from qbwk_jax.files.headers import SLOT, Wanted
from qbwk_jax.files.json_records import from_json
from qbwk_jax.files.other_formats import HEAD_BYTES, refuse_binary, refuse_markup
from qbwk_jax.files.text import decode, is_pipe, read_bytes
from qbwk_jax.files.workbooks import from_workbook

_ZIP = b"PK\x03\x04"


def read_tables(
    source: Path | pd.DataFrame, wanted: Wanted, encoding: str | None, sheet: str | None
) -> list[Cells]:
    """The file's one table or, where no column names the arms, each of a workbook's."""
    if isinstance(source, pd.DataFrame):
        return [from_frame(source, wanted, "the DataFrame")]
    data, where = read_bytes(source), str(source)
    if data.startswith(b"PAR1") and data.endswith(b"PAR1"):
        return [from_parquet(data, wanted, where)]
    if data.startswith(_ZIP):
        return from_workbook(data, wanted, where, sheet)
    refuse_binary(source, data)
    text = decode(data, where, encoding, [SLOT.sub("", name) for name in wanted.columns])
    del data
    if not text.strip():
        raise InputError(f"{where} is empty.")
    if re.match(r"\s*((#|//|```).*\n\s*){0,20}(\[\s*)?\{", text):
        return [from_json(text, wanted, where)]
    try:
        return [(from_arff if is_arff(text) else from_delimited)(text, wanted, where)]
    except InputError:
        refuse_markup(source, text[:HEAD_BYTES])
        raise


def may_hold_sheets(source: Path | pd.DataFrame) -> bool:
    """Whether it may be a workbook. A file in a format that we do not read is refused."""
    if isinstance(source, pd.DataFrame) or is_pipe(source):
        return isinstance(source, Path)
    with contextlib.suppress(OSError), source.open("rb") as file:
        refuse_binary(source, head := file.read(HEAD_BYTES))
        if head.startswith((_ZIP, b"\x1f\x8b")):
            return True
        refuse_markup(source, head.decode("utf-8-sig", "replace"))
    return False
