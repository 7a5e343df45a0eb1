"""Numbers as spreadsheets and people write them."""

import math
import re
import unicodedata
from typing import NamedTuple

from qbwk_jax.base.errors import InputError, whole_number

_TRUTH = dict.fromkeys(
    ("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0
) | dict.fromkeys(("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"), 0.0)
_CURRENCY = (
    r"(?:[A-Z]{0,2}[$¢£¤¥֏؋৳฿៛\u20a0-\u20c0]|USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|INR|BRL|MXN"
    r"|SEK|NOK|DKK|PLN|CZK|HUF|RUB|KRW|HKD|SGD|ZAR|TRY|kr\.?|zł|Kč|Ft|Fr\.|円|元|руб\.?)"
)
_DRESSED = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_CURRENCY})? ?(?P<late_sign>[+-]?)(?P<digits>[\d.,][\d.,' ]*?)"
    rf"(?P<exponent>[eE][+-]?\d+)? ?(?P<percent>%)? ?(?P<after>{_CURRENCY})?(?P<end_sign>-?)"
)
# For each decimal mark: plain digits, groups of three, or the Indian groups of two.
_SHAPES = {
    mark: re.compile(
        rf"(\d*|[1-9]\d{{0,2}}(?:[{other}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})(?:[{mark}](\d*))?"
    )
    for mark, other in ((".", ","), (",", "."))
}
_DURATION = re.compile(
    r"(?P<sign>-?)(?:(?P<days>\d{1,9}) ?d(?:ays?)?,? ?)?(?:(?P<hours>\d{1,9}):)?"
    r"(?P<minutes>\d{1,9}):(?P<seconds>[0-5]\d(?P<fraction>[.,]\d+)?)"
)
_LOOKALIKES = str.maketrans(
    {
        "\u2212": "-",
        "\u2013": "-",
        "\u2019": "'",
        "\u066b": ".",
        "\u066c": "'",
        "\u200e": None,
        "\u200f": None,
        "\u200b": None,
    }
)


class Reading(NamedTuple):
    """A cell's value under each decimal mark, or NaN where it has none."""

    with_point: float
    with_comma: float
    currency: str = ""


_UNREADABLE = Reading(math.nan, math.nan)


def read_number(cell: str) -> Reading:
    text = unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES).strip()
    if text.startswith('="') and text.endswith('"'):
        text = text[2:-1]
    text = text.removeprefix("'")
    if text.casefold() in _TRUTH:
        return Reading(_TRUTH[text.casefold()], _TRUTH[text.casefold()])
    if ":" in text:
        return _duration(text)
    bracketed = text.startswith("(") and text.endswith(")")
    parts = _DRESSED.fullmatch(" ".join((text[1:-1] if bracketed else text).split()))
    if parts is None:
        return _UNREADABLE
    sign = "-" if bracketed or "-" in parts["sign"] + parts["late_sign"] + parts["end_sign"] else ""
    values = []
    for shape in _SHAPES.values():
        digits = shape.fullmatch(parts["digits"])
        if digits is None or not (digits[1] or digits[2]):
            values.append(math.nan)
            continue
        whole = re.sub(r"\D", "", digits[1])
        power = int((parts["exponent"] or "e0")[1:8]) - (2 if parts["percent"] else 0)
        values.append(float(f"{sign}{whole or 0}.{digits[2] or 0}e{power}"))
    return Reading(values[0], values[1], parts["before"] or parts["after"] or "")


def _duration(text: str) -> Reading:
    """In seconds. Two parts are minutes and seconds only if the second one has a fraction."""
    parts = _DURATION.fullmatch(text)
    if parts is None or not (parts["hours"] or parts["fraction"]):
        return _UNREADABLE
    minutes = (int(parts["days"] or 0) * 24 + int(parts["hours"] or 0)) * 60 + int(parts["minutes"])
    seconds = (minutes * 60 + float(parts["seconds"].replace(",", "."))) * (
        -1 if parts["sign"] else 1
    )
    return Reading(seconds, seconds)


def why_unreadable(cell: str) -> str:
    if parts := re.fullmatch(r"(\d+):([0-5]\d)", cell.strip()):
        return (
            f"is ambiguous: it could be minutes and seconds, 0:{parts[1]:0>2}:{parts[2]}, or hours "
            f"and minutes, {parts[0]}:00. Write durations in one of those forms"
        )
    return "is not a number"


def read_count(name: str, value: object, least: int, most: int) -> int:
    """A whole number that may be typed as 1e6, 1_000_000 or 1,000,000."""
    if not isinstance(value, str):
        return whole_number(name, value, least, most)
    text = value.strip()
    if re.fullmatch(r"\d{1,3}([, ]\d{3})+|\d+(_\d+)*", text):
        return whole_number(name, int(re.sub(r"\D", "", text)[:30]), least, most)
    # 1.000 could be one or a thousand, so a point is taken only with an exponent or as ".0".
    if re.fullmatch(r"-?\d+((\.\d+)?[eE]\+?\d{1,2}|\.0)?", text):
        return whole_number(name, float(text), least, most)
    raise InputError(
        f"{name} must be a whole number, such as 1e6, 1_000_000 or 1,000,000, but it is '{value}'."
    )
