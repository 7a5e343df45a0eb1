"""The manual's table of the features that work together."""

from experiments.report import Report
from qbwk_jax.base import features


def _cell(feature: str, other: str) -> str:
    if feature == other or {(feature, other), (other, feature)} & features.MOOT:
        return "–"
    return "no" if features.refusal(feature, other) else "yes"


def page_parts() -> dict[str, str]:
    numbers = range(1, len(features.FEATURES) + 1)
    header = ["", *map(str, numbers), *features.WAYS]
    rows = [
        [f"{number}. {own}", *(_cell(own, other) for other in (*features.FEATURES, *features.WAYS))]
        for number, own in zip(numbers, features.FEATURES, strict=True)
    ]
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
    reasons = (f"- {reason}" for reason in dict.fromkeys(features.REFUSALS.values()))
    return {"feature-pairs": "\n".join(lines), "feature-refusals": "\n".join(reasons)}


def run(report: Report) -> None:
    for name, text in page_parts().items():
        report.text(name, text)
