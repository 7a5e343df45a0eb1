"""Objects as text that shows their numbers, in a terminal and in a notebook."""

import dataclasses
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from qbwk_jax.base.errors import concrete

_WIDTH, _MOST_ENTRIES, _MOST_ROWS = 96, 60, 24


def shown(value: Any) -> str:
    """A traced array has no numbers yet, and shows its shape."""
    if eqx.is_array(value) and not jax.dtypes.issubdtype(value.dtype, jax.dtypes.extended):
        known = concrete(value)
        return eqx.tree_pformat(value) if known is None else _array(known)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return call(type(value).__name__, value._asdict())
    if isinstance(value, dict):
        return _bracketed("{", [f"{key!r}: {shown(part)}" for key, part in value.items()], "}")
    return repr(value)


def number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def to_the_error(value: float, error: float) -> str:
    """`value`, rounded to the error's second digit."""
    if not (math.isfinite(error) and error > 0):
        return number(value)
    return f"{value:,.{min(max(1 - math.floor(math.log10(error)), 0), 9)}f}"


def span(lower: float, upper: float, error: float) -> str:
    ends = (to_the_error(end, error) for end in (lower, upper))
    return " to ".join(ends) if lower <= upper else "n/a"


def of_fields(module: Any) -> str:
    """Those that are None are left out."""
    names = {own.metadata.get("title", own.name): own.name for own in dataclasses.fields(module)}
    values = {title: getattr(module, name, None) for title, name in names.items()}
    return call(type(module).__name__, {n: v for n, v in values.items() if v is not None})


def call(name: str, fields: Mapping[str, Any]) -> str:
    return _bracketed(f"{name}(", [f"{key}={shown(value)}" for key, value in fields.items()], ")")


def grid(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """A table whose first column has names. A long one keeps its first rows."""
    cells = [[_cell(entry) for entry in row] for row in (header, *rows[:_MOST_ROWS])]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    more = [f"... and {len(rows) - _MOST_ROWS:,} more"] if len(rows) > _MOST_ROWS else []
    return "\n".join([line.rstrip() for line in lines] + more)


def _cell(entry: Any) -> str:
    if isinstance(entry, str):
        return entry if entry.isprintable() else repr(entry)
    return f"{float(entry):.6g}"


def _array(values: np.ndarray) -> str:
    text = np.array2string(
        values,
        max_line_width=_WIDTH,
        separator=", ",
        threshold=_MOST_ENTRIES,
        formatter={"float_kind": lambda x: f"{x + 0:.6g}"},
    )
    return text if values.size <= _MOST_ENTRIES else f"{text} of shape {values.shape}"


def _bracketed(opening: str, parts: Sequence[str], closing: str) -> str:
    line = ", ".join(parts)
    if len(opening) + len(line) < _WIDTH and "\n" not in line:
        return opening + line + closing
    return "\n".join([opening, textwrap.indent(",\n".join(parts), "  "), closing])
