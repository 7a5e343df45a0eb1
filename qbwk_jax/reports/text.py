"""Numbers and tables for a terminal. Users' names are never read as markup."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from qbwk_jax.base.display import number, span, to_the_error

PAIRED = "Paired differences, on the same seeds"
DIFFERENCE_TITLES = ("regret", "95% interval")
REGRET_TITLES = ("regret", "median", "worst seed")
HEAVY_TAIL = "* A few seeds carry this mean, so its standard error cannot be trusted."


def literal(text: str, style: str = "") -> Text:
    """`text` as it is, with control characters shown and not obeyed."""
    return Text(
        re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text), style=style
    )


def with_error(value: float, error: float) -> str:
    return to_the_error(value, error) + ("" if error == 0 else f" ± {to_the_error(error, error)}")


def difference_cells(record: Mapping[str, Any]) -> tuple[str, str]:
    """Under `DIFFERENCE_TITLES`."""
    error = record["difference_se"]
    return with_error(record["difference"], error), span(record["lower"], record["upper"], error)


def regret_cells(record: Mapping[str, Any]) -> tuple[str, ...]:
    """Under `REGRET_TITLES`. A star marks a mean that a few seeds carry."""
    mean = with_error(record["regret"], record["regret_se"]) + "*" * record["heavy_tail"]
    return mean, number(record["regret_median"]), number(record["regret_worst"])


def violation_table(records: Sequence[Mapping[str, Any]], *place: str) -> Iterator[Table | Text]:
    """To stand beneath the regrets, where any has an average or a floor."""
    rows = [
        (*(f"{own[key]:,}" if key == "horizon" else own[key] for key in place), name, number(mean))
        for own in records
        for name, mean in own.get("violation", {}).items()
    ]
    if rows:
        yield table((*place, "limit", "mean violation"), rows, names=len(place) + 1)
        yield literal(
            "A violation is the total by which a run missed an average or a floor. It can buy "
            "reward, so read it with the regret."
        )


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
