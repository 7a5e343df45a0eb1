"""Numbers as spreadsheets and people write them."""

import math
import re
import unicodedata
from typing import NamedTuple

from qbwk_jax.base.errors import InputError, whole_number

_TRUTH = dict.fromkeys(
    ("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "sí"), 1.0
) | dict.fromkeys(("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"), 0.0)
# ISO 4217, less the codes that are also English words.
_CODES = """AED AFN AMD AOA ARS AUD AZN BAM BDT BGN BHD BOB BRL BWP BYN CAD CDF CHF CLP CNY COP CRC
    CZK DKK DOP DZD EGP ETB EUR GBP GEL GHS GTQ HKD HNL HRK HUF IDR ILS INR IQD IRR ISK JMD JOD JPY
    KES KGS KHR KRW KWD KZT LAK LBP LKR LYD MAD MDL MKD MMK MNT MOP MUR MXN MYR MZN NAD NGN NIO NOK
    NPR NZD OMR PAB PEN PHP PKR PLN PYG QAR RMB RON RSD RUB RWF SAR SDG SEK SGD THB TJS TND TRY TTD
    TWD TZS UAH UGX USD UYU UZS VES VND XAF XOF YER ZAR ZMW"""
_ABBREVIATIONS = """Rp RP Rs RM S/ Bs Gs KSh Ksh TSh USh Tk Br Dh Dhs DH TL FCFA CFA kr Kr zł Kč Ft
    Fr SFr lei kn din đ 円 元 원 บาท руб грн лв дин ден ر.س د.إ ج.م"""
_CURRENCY = (
    r"(?:[A-Z]{0,3}[$¢£¤¥֏؋৳฿៛\u20a0-\u20c0]|"
    + "|".join([*_CODES.split(), *(rf"{re.escape(word)}\.?" for word in _ABBREVIATIONS.split())])
    + ")"
)
# Their unit is so small that three digits after a mark are thousands.
WHOLE_CURRENCIES = frozenset("Rp Rp. RP IDR ₫ đ VND ₩ 원 KRW CLP COP Gs Gs. ₲ PYG IRR UZS".split())  # noqa: SIM905
_DRESSED = re.compile(
    rf"(?P<sign>[+-]?) ?(?P<before>{_CURRENCY}|R)? ?(?P<late_sign>[+-]?)"
    r"(?P<digits>[\d.,][\d.,' ]*?)(?P<exponent>[eE][+-]?\d+)?"
    rf" ?(?P<percent>%)? ?(?P<after>{_CURRENCY})?(?P<end_sign>-?)"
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
    text = re.sub(r"(?<=\d[.,])-{1,2}(?= ?[^\d\s]*$)", "", text)  # 400,- has no cents, and no sign.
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


def require_mark(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not '{decimal}'.")
