"""One entry point for catalog names, TOML files and logs."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.problem_files import read_problem
from qbwk_jax.files.toml import amount, table
from qbwk_jax.problems.catalog import CATALOG, from_catalog
from qbwk_jax.problems.problem import Problem

if TYPE_CHECKING:
    import pandas as pd


def load(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    arm: str | None = None,
    reward: str | None = None,
    budget: Mapping[str, float] | None = None,
    skip_bad_rows: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Problem:
    """A problem from the catalog, from a TOML file, or from a log with one row for each pull.

    Args:
        source: a catalog name, a path, or a pandas DataFrame. A log may be CSV, TSV, xlsx,
            Parquet or JSON Lines.
        arm: a log's column of arm names.
        reward: a log's column of rewards.
        budget: for each of a log's cost columns, the budget for one round.
        skip_bad_rows: leave out, and count in a warning, rows with a missing or unreadable value.
        decimal: the decimal mark, `"."` or `","`, where the file leaves it open.
        encoding: of a text file that is neither UTF-8 nor UTF-16.
        sheet: of a workbook in which several have the columns.

    Returns:
        The problem, in the file's own units and names.

    Example:
        >>> qb.load("pricing").resources
        ('stock',)
    """
    words = {"arm": arm, "reward": reward, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    for name, word in words.items():
        if not isinstance(word, str | None):
            raise InputError(f"{name} must be text, but it is {word!r}.")
    text = os.fspath(source) if isinstance(source, str | os.PathLike) else ""
    is_named = isinstance(source, str) and source in CATALOG
    if is_named or text.lower().endswith(".toml"):
        if arm is not None or reward is not None or budget:
            raise InputError(
                f"--arm, --reward and --budget are for logs, and '{text}' is a whole problem."
            )
        return from_catalog(text) if is_named else read_problem(Path(text), encoding)
    import pandas as pd  # Only a log should wait the second that this takes.

    from qbwk_jax.files.logs import read_log

    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"A catalog name, a path or a DataFrame is needed, not {type(source).__name__}."
        )
    log = source if isinstance(source, pd.DataFrame) else Path(source)
    if isinstance(log, Path) and not os.path.exists(log):
        if log.suffix or len(log.parts) > 1:
            raise InputError(f"There is no file {log}.")
        raise unknown_name("catalog problem", str(source), CATALOG)
    if arm is None or reward is None:
        raise InputError(
            "A log needs --arm COLUMN and --reward COLUMN, and --budget COLUMN=AMOUNT for each "
            "resource. A problem file must end in .toml."
        )
    rates = {
        name: amount(_python(rate), f"The budget of '{name}'", positive=True, most=math.inf)
        for name, rate in table(budget or {}, "budget").items()
    }
    return read_log(
        log,
        arm,
        reward,
        rates,
        skip_bad_rows=skip_bad_rows,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )


def _python(number: object) -> object:
    return number.item() if hasattr(number, "item") else number
