"""Numbers and tables for a terminal. Users' names are never read as markup."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

REGRET_TITLES = ("regret", "median", "worst seed")
HEAVY_TAIL = "* A few seeds carry this mean, so its standard error cannot be trusted."


def literal(text: str, style: str = "") -> Text:
    """`text` as it is, with control characters shown and not obeyed."""
    return Text(
        re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text), style=style
    )


def number(value: float, digits: int = 4) -> str:
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else "∞"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:.{digits}g}"


def with_error(value: float, error: float) -> str:
    """Both rounded to the error's second digit."""
    if not (math.isfinite(error) and error > 0):
        return number(value) + ("" if error == 0 else f" ± {number(error)}")
    places = min(max(1 - math.floor(math.log10(error)), 0), 9)
    return f"{value:,.{places}f} ± {error:,.{places}f}"


def regret_cells(record: Mapping[str, Any]) -> tuple[str, ...]:
    """Under `REGRET_TITLES`. A star marks a mean that a few seeds carry."""
    mean = with_error(record["regret"], record["regret_se"]) + "*" * record["heavy_tail"]
    return mean, number(record["regret_median"]), number(record["regret_worst"])


def table(
    headers: Sequence[str], rows: Iterable[Sequence[str]], title: str = "", names: int = 1
) -> Table:
    """The first `names` columns are set left, and the figures right."""
    built = Table(
        title=literal(title, "bold") if title else None,
        box=box.SIMPLE_HEAD,
        title_justify="left",
        pad_edge=False,
    )
    for index, header in enumerate(headers):
        built.add_column(
            literal(header), justify="left" if index < names else "right", overflow="fold"
        )
    for row in rows:
        built.add_row(*map(literal, row))
    return built
