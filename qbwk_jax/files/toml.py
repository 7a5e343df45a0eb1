"""TOML as it is typed by hand, and checks on its tables."""

import contextlib
import re
import tomllib
from collections.abc import Collection, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from qbwk_jax.base.errors import InputError, unknown_name
from qbwk_jax.files.text import decode, read_bytes

_COUNT = re.compile(
    r"^([ \t]*(?:horizon|seeds)[ \t]*=[ \t]*)(\d{1,3}(?:,\d{3})+)(?=[ \t]*(?:#|$))", re.MULTILINE
)
_COUNTS = re.compile(r"^[ \t]*horizons[ \t]*=[ \t]*\[[^\]]*\]", re.MULTILINE)
# In a list, commas group thousands only where a group starts with 0, which TOML would reject.
_GROUPED = re.compile(r"(?<![\w.])\d{1,3}(?:,\d{3})*,0\d\d(?:,\d{3})*(?![\w.])")
_LOSS = re.compile(
    r"(=[ \t]*)(?:[\u2212\u2013](\d[\d_.]*)|\((\d[\d_.]*)\))(?=[ \t]*(?:[,}#eE]|$))", re.M
)


def read_toml(path: Path, encoding: str | None = None) -> dict[str, Any]:
    """Floats are Decimals, so that a name such as 39.90 keeps its spelling."""
    text = decode(read_bytes(path), str(path), encoding)
    text = _COUNT.sub(lambda match: match[1] + match[2].replace(",", "_"), text)
    text = _COUNTS.sub(
        lambda match: _GROUPED.sub(lambda number: number[0].replace(",", "_"), match[0]), text
    )
    with contextlib.suppress(ValueError, RecursionError):
        return tomllib.loads(text, parse_float=Decimal)
    text = _LOSS.sub(lambda match: f"{match[1]}-{match[2] or match[3]}", text)
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        raise InputError(
            f"{path} is not valid TOML: {error}{f': {line[:80]}' if line else ''}.{_hint(line)}"
        ) from None


def _hint(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return ' Use straight quotes (") in place of curly ones.'
    if "\xa0" in line:
        return " It holds a no-break space."
    if re.search(r"\d,\d|\d ?%|= *\.\d", line):
        return " Write numbers in the form 0.25."
    return (
        " Text needs quotes, and so does a key that is not plain ASCII."
        if re.search(r"= *[^\W\d]|= *0\d|[^\x00-\x7f]", line)
        else ""
    )


def table(
    value: Any,
    where: str,
    allowed: Collection[str] | None = None,
    needed: Collection[str] = (),
    kind: str = "key",
) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{where} must be a table of keys and values, but it is {value!r}.")
    for key in value:
        if allowed is not None and key not in allowed:
            raise unknown_name(kind, key, allowed, where)
    for key in needed:
        if key not in value:
            raise InputError(f"{where}: '{key}' is missing.")
    return value


def entries(value: Any, where: str) -> list[Any]:
    if not isinstance(value, list | tuple) or not value:
        raise InputError(f"{where} must be a list with at least one entry, but it is {value!r}.")
    return list(value)


def real(value: Any, where: str) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        raise InputError(f"{where} must be a number without quotes, but it is {value!r}.")
    return float(Decimal(value))


def amount(
    value: Any, where: str, *, positive: bool = False, most: float = 1e30, hint: str = ""
) -> float:
    """A number of at least 0, or above 0."""
    number = real(value, where)
    if not (0 < number <= most if positive else 0 <= number <= most):
        rule = ("above 0" if positive else "at least 0") + (
            f" and at most {most:g}" if not number <= most else ""
        )
        raise InputError(f"{where} must be {rule}, but it is {value}.{hint}")
    return number


def plain_floats(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: plain_floats(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_floats(item) for item in value]
    return float(value) if isinstance(value, Decimal) else value
