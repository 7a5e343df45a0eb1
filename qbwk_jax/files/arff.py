"""Tables in ARFF, as ASlib and OpenML publish them."""

import array
import re
from collections.abc import Iterator

from qbwk_jax.base.errors import InputError
from qbwk_jax.files.cells import Cells, require_size
from qbwk_jax.files.headers import SEARCHED_ROWS, Row, Wanted
from qbwk_jax.files.layouts import layout_of
from qbwk_jax.files.text import split_lines

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*" """.strip()
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.*)", re.IGNORECASE)
_FIELD = re.compile(rf"""[ ]*((?:\d+ +)?(?:{_QUOTED})|[^,\t%]*)[ ]*([,\t]|%.*|$)""")
_RUN_STATUSES = {"ok", "timeout", "memout", "not_applicable", "crash", "other"}  # ASlib's.


def is_arff(text: str) -> bool:
    return (
        re.search(r"^[ \t]*@attribute\s", text[:100_000], re.IGNORECASE | re.MULTILINE) is not None
    )


def from_arff(text: str, wanted: Wanted, where: str) -> Cells:
    rows = (
        (number, line)
        for number, line in enumerate(map(str.strip, split_lines(text)), 1)
        if line and not line.startswith("%")
    )
    header, classes = _attributes(rows, where)
    layout, lines, first_rows = layout_of(header, wanted, where), array.array("l"), list[Row]()
    require_size(text.count("\n") - len(header) - SEARCHED_ROWS, where, layout)
    columns: dict[int, list[str]] = {index: [] for index in layout.indices}
    cells = Cells(where, layout, columns, lines, first_rows, "line", ",", all_text=True)
    omitted = [names[0] if names else "0" for names in classes]
    for number, line in rows:
        row = _sparse(line, omitted) if line.startswith("{") else _fields(line)
        if len(row) != len(header):
            cells.faults[len(lines)] = f"it has {len(row)} values for {len(header)} attributes"
            row += [""] * len(header)
        lines.append(number)
        if len(first_rows) < SEARCHED_ROWS:
            first_rows.append(row)
        for index, column in columns.items():
            column.append(row[index])
    for index in {index for indices in layout.numbers for index in indices}:
        if "ok" in classes[index] and _RUN_STATUSES.issuperset(classes[index]):
            solved = {status: str(int(status == "ok")) for status in classes[index]}
            columns[index] = [solved.get(cell, cell) for cell in columns[index]]
    return cells


def _attributes(rows: Iterator[tuple[int, str]], where: str) -> tuple[list[str], list[list[str]]]:
    """The names, and the classes of each nominal attribute."""
    header, classes = list[str](), list[list[str]]()
    for number, line in rows:
        if line.lower().startswith("@data"):
            return header, classes
        if declared := _ATTRIBUTE.match(line):
            if declared[2].lower().startswith("relational"):
                raise InputError(f"{where}, line {number}: a relational attribute cannot be read.")
            nominal = re.match(r"\{(.*)\}", declared[2])
            header.append(_unquoted(declared[1]))
            classes.append(_fields(nominal[1]) if nominal else [])
    raise InputError(f"{where} declares ARFF attributes, but has no line @DATA.")


def _split(line: str) -> list[str]:
    if not re.search("['\"%\t]", line):
        return line.split(",")
    fields = []
    for match in _FIELD.finditer(re.sub(r"\t*,\t*", ",", line)):
        fields.append(match[1])
        if match[2] not in (",", "\t"):
            break
    return fields


def _fields(line: str) -> list[str]:
    return [_unquoted(field) for field in _split(line)]


def _sparse(line: str, omitted: list[str]) -> list[str]:
    """A row such as {0 fast, 2 1.5}, or none if it cannot be read."""
    row, inner = list(omitted), re.match(r"\{(.*)\}\s*(%.*)?$", line)
    if inner is None:
        return []
    for field in filter(str.strip, _split(inner[1])):
        index, _, value = field.strip().partition(" ")
        if not index.isdecimal() or int(index) >= len(row):
            return []
        row[int(index)] = _unquoted(value)
    return row


def _unquoted(field: str) -> str:
    text = field.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return re.sub(r"\\(.)", r"\1", text[1:-1])
    return "" if text == "?" else text
