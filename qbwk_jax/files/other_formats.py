"""Formats that people try and that hold no log for us, so that an error can name them."""

import re
from pathlib import Path

from qbwk_jax.base.errors import InputError

_BINARY = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or has a password",
    b"%PDF": "a PDF",
    b"SQLite format 3": "an SQLite database",
    b"ARROW1": "an Arrow or Feather file",
    b"\x93NUMPY": "a NumPy array",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
}
# The first line that is one of these tells the format.
_LINES = {
    "HTML": r"(?i)\s*<(!doctype html|html|table)\b.*",
    "XML": r"\s*<\?xml.*",
    "YAML": r"%YAML.*|---\s*|\s*- [\w ]+:( .*)?|\s+[\w-]+: .+",
    "TOML": r"\[\[?[A-Za-z_][\w.]*\]\]?\s*(#.*)?",
}
_SUFFIXES = {".yaml": "YAML", ".yml": "YAML", ".html": "HTML", ".htm": "HTML", ".xml": "XML"}
_ADVICE = (
    "Save a log as CSV, .xlsx, Parquet, JSON or ARFF, and a problem as TOML in a file that ends in "
    ".toml."
)
HEAD_BYTES, _LINES_READ = 4096, 12


def refuse_binary(path: Path, head: bytes) -> None:
    for mark, name in _BINARY.items():
        if head.startswith(mark):
            raise InputError(f"{path} is {name}. Save it as .xlsx or CSV.")


def refuse_markup(path: Path, head: str) -> None:
    """For a file that has failed as a table: a table's title rows can look like any of these."""
    lines = head.splitlines()[:_LINES_READ]
    found = (name for line in lines for name, shape in _LINES.items() if re.fullmatch(shape, line))
    if name := next(found, _SUFFIXES.get(path.suffix.lower())):
        raise InputError(f"{path} is {name}, which cannot be read as a log. {_ADVICE}") from None
