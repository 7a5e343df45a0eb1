"""What `qbwk sensitivity` and `qbwk tune` show."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import RenderableType

from qbwk_jax.base.display import number
from qbwk_jax.problems.problem import Problem, pair_names
from qbwk_jax.reports.text import literal, table, with_error
from qbwk_jax.sensitivity.tuning import Tuning
from qbwk_jax.studies.influence import Ranking

_SHOWN = 30
VOID = (
    "Warning: these settings void the theorem's guarantee. Its proof needs intervals of full width "
    "and the paper's step, so the gain is measured only for the problems and horizon tuned on."
)


def ranking_record(ranking: Ranking, policy: str) -> dict[str, Any]:
    rows = [
        dataclasses.asdict(row) | {"label": row.label, "significant": row.significant}
        for row in ranking.parameters
    ]
    figures = {name: value for name, value in vars(ranking).items() if name != "tail"}
    tail = {} if ranking.tail is None else ranking.tail.record()
    return {"policy": policy, **figures, **tail, "parameters": rows}


def ranking_tables(ranking: Ranking, policy: str, unit: str) -> Iterator[RenderableType]:
    regret = with_error(ranking.regret, ranking.regret_se)
    if (tail := ranking.tail) is not None:
        regret += f" (median {number(tail.median)}, worst seed {number(tail.worst)})"
    yield literal(
        f"{policy} at T = {ranking.horizon:,}, {ranking.seeds:,} seeds: regret {regret}, in units "
        f"of {unit}.",
        "bold",
    )
    rows = (
        (
            p.label,
            number(p.value),
            with_error(p.regret * p.value / 100, p.se * p.value / 100)
            + (" " if p.significant else "?"),
            number(p.reward * p.value / 100, 3),
            p.method,
        )
        for p in ranking.parameters[:_SHOWN]
    )
    yield table(("1% more of", "now", "moves regret by", "reward by", "method"), rows)
    if len(ranking.parameters) > _SHOWN:
        yield literal(f"--json has {len(ranking.parameters) - _SHOWN:,} more.")
    yield literal(
        "? marks what cannot be told from zero (two standard errors). An error takes in "
        "smoothing's bias, and an infinite one marks a slope that is not to be trusted."
    )
    if ranking.reweighted:
        yield literal(
            "A mean is moved by reweighting the arm's outcomes, so the means that are correlated "
            "with it move too."
        )
    if ranking.degenerate:
        yield literal(
            "The LP is degenerate, so OPT has a kink here: a step up and a step down have "
            "different slopes."
        )


def tuning_record(tuning: Tuning, moved_problem: bool) -> dict[str, Any]:
    record = {
        **{
            key: getattr(tuning, key)
            for key in (
                "settings",
                "initial_settings",
                "before",
                "after",
                "change",
                "change_se",
                "history",
                "method",
                "voids_guarantee",
            )
        },
        "gain": -tuning.change / abs(tuning.before)
        if tuning.before and not moved_problem
        else None,
        "notes": [VOID] if tuning.voids_guarantee else [],
    }
    for moment, tail in zip(("before", "after"), tuning.tails or (), strict=False):
        record[f"{moment}_tail"] = tail.record()
    return record | ({"means": _means(tuning.problem)} if moved_problem else {})


def _means(problem: Problem) -> dict[str, Any]:
    columns = zip(pair_names(problem), np.asarray(problem.outcomes.means()).T.tolist(), strict=True)
    return {
        arm: {"reward": means[0], "cost": dict(zip(problem.resources, means[1:], strict=True))}
        for arm, means in columns
    }


def tuning_tables(
    record: dict[str, Any], original: Problem, figure: str
) -> Iterator[RenderableType]:
    if "means" in record:
        before = _means(original)

        def cells(arm: str) -> list[str]:
            old, new = (
                [means[arm]["reward"], *means[arm]["cost"].values()]
                for means in (before, record["means"])
            )
            return [
                arm,
                *(f"{number(a, 3)} → {number(b, 3)}" for a, b in zip(old, new, strict=True)),
            ]

        yield table(
            ("arm", original.labels.reward, *original.resources), map(cells, pair_names(original))
        )
    elif record["settings"]:
        yield table(
            ("setting", "before", "tuned"),
            (
                (name, number(record["initial_settings"][name]), number(value))
                for name, value in record["settings"].items()
            ),
        )
    gain = "" if record["gain"] is None else f" ({-record['gain']:+.1%})"
    yield literal(
        f"{figure} on fresh seeds, in the exact simulator: {number(record['before'])} → "
        f"{number(record['after'])}, "
        f"a change of {with_error(record['change'], record['change_se'])}{gain}.",
        "bold",
    )
    if "after_tail" in record:
        median, worst = (
            " → ".join(number(record[tail][key]) for tail in ("before_tail", "after_tail"))
            for key in ("regret_median", "regret_worst")
        )
        yield literal(f"The median: {median}. The worst seed: {worst}.")
    yield from (literal(note, "yellow") for note in record["notes"])
