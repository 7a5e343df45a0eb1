"""Regrets and their paired differences as tables for a paper. They need only `booktabs`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qbwk_jax.base.display import to_the_error
from qbwk_jax.studies.statistics import interval, violation_in_words

Record = Mapping[str, Any]
_ESCAPES = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # At the start of a row, these would be read as arguments of the \\ before it.
    "[": "{[}",
    "*": "{*}",
}


def tables(regrets: Sequence[Record], differences: Sequence[Record], place: Sequence[str]) -> str:
    """`place` names the keys that tell a policy's rows apart, such as the instance."""
    rows = [
        [
            *_names(own, [*place, "policy"]),
            *_figures(own["regret"], *interval(own["regret"], own["regret_se"], own["seeds"])),
        ]
        for own in regrets
    ]
    for row, own in zip(rows, regrets, strict=True):
        row[-1] += r"\rlap{$^\dagger$}" * own["heavy_tail"]
    more = ["violation"] * any("violation" in own for own in regrets)
    for row, own in zip(rows, regrets, strict=True):
        row.extend([escaped(violation_in_words(own))] * len(more))
    text = "% These tables need \\usepackage{booktabs}.\n"
    if any(own["heavy_tail"] for own in regrets):
        text += "% A dagger marks a mean that a few seeds carry, whose interval is too narrow.\n"
    text += _tabular([*place, "policy", "regret"], rows, more)
    rows = [
        [
            *_names(own, [*place, "policy", "minus"]),
            *_figures(own["difference"], own["lower"], own["upper"]),
        ]
        for own in differences
    ]
    header = [*place, "policy", "minus", "paired difference"]
    return text + ("\n" + _tabular(header, rows) if rows else "")


def escaped(name: str) -> str:
    text = "".join(_ESCAPES.get(sign, sign if sign.isprintable() else " ") for sign in name)
    return re.sub(r"([-,'])(?=\1)", r"\1{}", text)  # TeX would join these pairs into one sign.


def _names(record: Record, keys: Sequence[str]) -> list[str]:
    values = (record[key] for key in keys)
    return [escaped(x) if isinstance(x, str) else _in_math(f"{x:,}") for x in values]


def _figures(mean: float, lower: float, upper: float) -> list[str]:
    mean_text, *ends = (
        _in_math(to_the_error(x, (upper - lower) / 4)) for x in (mean, lower, upper)
    )
    return [mean_text, "{[}" + ", ".join(ends) + "]" if lower <= upper else "n/a"]


def _in_math(number: str) -> str:
    number = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", number.replace(",", "{,}"))
    return number if number == "n/a" else "$" + number.replace("∞", r"\infty") + "$"


def _tabular(header: Sequence[str], rows: Sequence[Sequence[str]], more: Sequence[str] = ()) -> str:
    lines = [" & ".join(row) + r" \\" for row in ([*header, r"95\% interval", *more], *rows)]
    opening = r"\begin{tabular}{" + "l" * (len(header) - 1) + "rr" + "r" * len(more) + "}"
    body = [r"\toprule", lines[0], r"\midrule", *lines[1:], r"\bottomrule"]
    return "\n".join([opening, *body, r"\end{tabular}", ""])
